"""One physical battery's health: a function of its spec, and of its cycles and tests in the order of their time.

Files, a standalone agent and the cloud all go through here.
"""

from collections.abc import Sequence

import numpy as np

from cellgauge.cell.makes import Library, shipped_library
from cellgauge.cell.schema import Cell
from cellgauge.health import basis
from cellgauge.health.correction import under_spec, without_earlier_record
from cellgauge.health.model import SohModel, shipped_general
from cellgauge.health.ocv_fit import COUNTED_STD
from cellgauge.health.serving import GeneralLookup, choose
from cellgauge.health.track import OCV_FIT, TEST
from cellgauge.health.tracker import Evidence, Tracker
from cellgauge.health.weakest import Ratios
from cellgauge.learning.cell_fit import CellFit
from cellgauge.learning.learner import Learner
from cellgauge.messages import CapacityCells, CycleSummary, HealthBasis
from cellgauge.numerics.arrays import Floats
from cellgauge.pack_spec import KnownCurve, PackSpec


class Installation:
    """One battery's learner and SOH tracker.

    To resume, give the `tracker` and `learnt()` of an earlier `Installation`, whose spec may since have been corrected.
    `library` holds the makes behind the learner's prior.
    """

    def __init__(
        self,
        spec: PackSpec,
        tracker: Tracker | None = None,
        learnt: bytes | None = None,
        library: Library | None = None,
    ) -> None:
        self.spec = spec
        self.tracker = (
            tracker.rescaled_to(spec.cells, spec.rated_ah) if tracker else Tracker.new(spec.cells, spec.rated_ah)
        )
        self.learner = Learner(spec, library or shipped_library(), learnt) if spec.is_learnable else None
        self.tracker.allow_for_hidden(self._unfollowed_series)

    def add_cycle(
        self,
        summary: CycleSummary,
        model: SohModel | None = None,
        sibling: KnownCurve | None = None,
        general: GeneralLookup = shipped_general,
        installed_s: float | None = None,
    ) -> Evidence:
        """Update the learnt cell and SOH with one cycle, which may have been summarised under an earlier spec.

        `model` is the SOH model of the pack's make, and `general` finds the general one to use without it. `sibling` is
        the best `make_curve` among the packs of this make. `installed_s` is when this battery replaced another, in the
        summary's clock.
        """
        for since_s in (each for each in (installed_s, self.tracker.replaced_s) if each is not None):
            if summary.start_s < since_s < summary.end_s:
                return Evidence(notes=["it began before a replacement"])
            summary = without_earlier_record(summary, since_s)
        summary = under_spec(summary, self.spec)
        # A summary from before the pack reported extremes has been made into copies of its weakest cell.
        self.tracker.follow_extremes(self._hidden_series if summary.pack_spec.sensed == "extremes" else None)
        if not self.learner:
            serving, notes = choose(self.spec, None, model, general)
            evidence = self.tracker.add_cycle(summary, serving)
            evidence.notes += notes
            return evidence
        refitted, learner_state = self.learner.add_cycle(summary, sibling), self.learner.state
        self.tracker.allow_for_hidden(self._unfollowed_series)
        fit = self.learner.capacity() if refitted or not self.tracker.is_known else None
        serving, notes = choose(self.spec, learner_state, model, general, self.tracker.is_known)
        # A prior's curve is wrong in the same way at every anchor. Agents of release 0.1 measured with it all the same.
        evidence = self.tracker.add_cycle(summary, serving, fit, anchored=self.spec.family is None)
        evidence.notes += notes
        if OCV_FIT not in evidence.sources:
            evidence.notes.insert(0, basis.why_no_fit(learner_state, self.spec, refitted))
        elif fit and refitted and learner_state.cell_fit and _is_counted(learner_state.cell_fit):
            evidence.measured = fit[0] * self.spec.rated_ah, fit[1] * self.spec.rated_ah
        evidence.new_cell = refitted and self.spec.learn
        return evidence

    def add_test(self, capacity_ah: Floats, std_ah: float) -> Evidence:
        """Update with a test of single cells. `capacity_ah` is (cells,), with NaN for an untested cell."""
        if self.learner and np.isfinite(capacity_ah).any():
            self.learner.add_test(capacity_ah, std_ah)
        return self.tracker.add_test(capacity_ah, std_ah)

    def add_string_test(self, capacity_ah: float, std_ah: float) -> Evidence:
        """Update with a test of the whole string, which measures its weakest cell."""
        if self.spec.cells == 1:
            return self.add_test(np.array([capacity_ah]), std_ah)
        ratios = self._ratios()
        extremes_of = self.spec.series if self.spec.sensed == "extremes" else None
        self.tracker.follow_extremes(self._hidden_series)
        gaps = self.tracker.add_string_test(capacity_ah, std_ah, ratios, extremes_of)
        if self.learner and ratios:
            # The curve is the mean cell's. Extremes hide the weakest cell from the fits, so there it is the string's.
            gap_std_ah = 0 if extremes_of else np.sqrt(np.median(gaps.variance)) * self.spec.rated_ah
            self.learner.add_test(capacity_ah * ratios[0] / ratios[0].min(), float(np.hypot(std_ah, gap_std_ah)))
        return Evidence([TEST])

    def replace_cells(self, numbers: Sequence[int], time_s: float) -> Evidence:
        """Record new cells, numbered from 1. Unless every cell is sensed, the whole pack's SOH is found afresh."""
        new = np.isin(np.arange(1, self.spec.cells + 1), numbers) | (self.spec.sensed != "cells")
        if self.learner:
            self.learner.replace_cells(new)
        return self.tracker.replace_cells(new, time_s)

    def capacity(self) -> CapacityCells:
        """Each cell's capacity and SOH. They are only the prior unless `basis().known`."""
        return self.tracker.capacity()

    def basis(self) -> HealthBasis:
        """Whether SOH is known, and what it rests on."""
        return basis.describe(self.tracker, self.learner.state if self.learner else None, self.spec)

    def cell(self) -> Cell | None:
        """The newest learnt cell, if the spec asks for one and anything has been learnt."""
        cell_fit = self.learner.state.cell_fit if self.learner and self.spec.learn else None
        return cell_fit.as_cell(self.spec) if cell_fit else None

    def make_curve(self) -> KnownCurve | None:
        """The best OCV curve that this pack alone has shown, to share with the other packs of its make."""
        return self.learner.state.best_curve if self.learner else None

    def learnt(self) -> bytes | None:
        """The learner's memory, to be stored beside `tracker`."""
        return self.learner.stored() if self.learner else None

    @property
    def _hidden_series(self) -> int | None:
        """The cells in series, if the pack reports extremes and has a cell file on whose curve to read them."""
        return self.spec.series if self.spec.sensed == "extremes" and not self.spec.family else None

    @property
    def _unfollowed_series(self) -> int | None:
        """The cells in series, if the SOH is about the mean cell's and its own band would miss the weakest.

        An oxide that reports extremes is left out: in simulation, its OCV fit's band mostly holds the weakest.
        """
        spec, cell_fit = self.spec, self.learner.state.cell_fit if self.learner else None
        is_learnt_lfp = spec.family is not None and (cell_fit.lfp if cell_fit else spec.family == "lfp")
        is_hidden = spec.sensed == "string" or (spec.sensed == "extremes" and is_learnt_lfp)
        return spec.series if is_hidden and spec.series > 1 else None

    def _ratios(self) -> Ratios | None:
        """The learner's comparison of the cells, less the error that all share just after a replacement."""
        if not self.learner:
            return None
        spread = self.learner.state.spread
        ratio, std = spread.ratios()
        shared_variance = 0 if self.tracker.replaced_s is None else spread.renewal_variance() * ratio**4
        return ratio, np.sqrt(np.maximum(std**2 - shared_variance, 0))


def _is_counted(cell_fit: CellFit) -> bool:
    """Whether the pack itself has been from full to empty, so that its capacity owes nothing to another's curve."""
    return cell_fit.soc_seen[0] == 0 and cell_fit.curve_from != "make" and cell_fit.own_std < COUNTED_STD
