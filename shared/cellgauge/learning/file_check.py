"""Whether a pack's OCV curve is that of the laboratory cell file that it was given.

Anchors read SOC from the file's curve and allow it 10 mV, so another make's file gives a wrong SOH in a narrow band.
Here the pack's own curve is fitted as the learner fits it, and the file's is stretched and slid onto it. A make whose
curve is a stretched copy of the file's, over the range that the pack has used, cannot be told from it.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from cellgauge.cell.circuit import Circuit
from cellgauge.cell.makes import LFP_BELOW_V, OCV_SOC, shipped_library
from cellgauge.cell.priors import prior_circuit
from cellgauge.cell.schema import Cell
from cellgauge.learning.cell_fit import seen_curve
from cellgauge.learning.curve_fit import fit_curve
from cellgauge.learning.electrodes import LOST_LITHIUM, templates_of
from cellgauge.learning.learner import INITIAL_CAPACITY, LEAST_BINS, PLACING_V, WORST_RMSE_OF_LOAD, WORST_RMSE_V
from cellgauge.learning.matching import SAME_MAKE, SIZES, Matcher, SeenCurve
from cellgauge.learning.observations import Observations, observe
from cellgauge.learning.placing import place
from cellgauge.learning.window import BIN, bins_of, extended
from cellgauge.messages import CycleSummary
from cellgauge.numerics.arrays import Records
from cellgauge.pack_spec import CURVE_SOC, KnownCurve

RAISE_MISFIT = 3.0
"""A larger misfit, twice in a row, shows another curve. Set by hand, above what the shipped cell files give on
simulated packs of their make and on the measured logs that they were fitted to."""
CLEAR_MISFIT = 2.0
"""A smaller misfit, over the same range of voltage, withdraws the finding. Set by hand, with the same logs in view."""
SAME_RANGE_V = 0.03
"""By how much that range may fall short at each end. Set by hand."""
FIRST_CYCLES = 0.15
"""The equivalent full cycles before the first comparison. Less shows too little of the curve. Set by hand."""
GROWTH = 1.25
"""The curves are compared again once the throughput has grown by this factor, so a long log costs few fits."""
OTHER_MAKE_STD = 0.1
"""The standard deviation of an SOH that was read on another make's curve. It is about the RMS error that the shipped
cell files give on simulated packs of other makes."""


class Comparison(NamedTuple):
    """The file's curve against the pack's, which was seen from `low_v` to `high_v`."""

    misfit: float
    """The variance of the residuals, over that which is expected between cells of one make."""
    low_v: float
    high_v: float

    def covers(self, other: "Comparison") -> bool:
        """Whether this saw all of the curve that `other` did."""
        return self.low_v < other.low_v + SAME_RANGE_V and self.high_v > other.high_v - SAME_RANGE_V


class FileCheck:
    """Compares a cell file's OCV curve with the pack's own, as cycles come. Their summaries should have a record."""

    def __init__(self, cell: Cell, rated_ah: float) -> None:
        self._name, self._rated_ah, self._size = cell.name, rated_ah, cell.capacity_ah / rated_ah
        ocv_v, library = np.interp(OCV_SOC, CURVE_SOC, KnownCurve.of(cell).ocv_v), shipped_library()
        self._lfp = bool(np.median(ocv_v) < LFP_BELOW_V)
        self._prior = prior_circuit("lfp" if self._lfp else "auto", library)
        self._guess = replace(self._prior, ocv_v=ocv_v)
        # Lost lithium bends a curve, and lost material only shrinks it. A cell of the file's make may show either.
        bent = templates_of(ocv_v, self._lfp, library)
        unbent_v = bent.ocv_v[:, [np.abs(LOST_LITHIUM).argmin()] * len(LOST_LITHIUM)]
        self._templates = bent, replace(bent, ocv_v=unbent_v)
        self._window: Records = np.zeros(0, BIN)
        self._last_s: float | None = None
        self._cycles, self._due_cycles, self._suspected = 0.0, FIRST_CYCLES, False
        self.finding: Comparison | None = None
        """The comparison that showed the file to be of another curve, while that holds."""

    @classmethod
    def of(cls, cell: Cell | None, rated_ah: float) -> Self | None:
        """None for a prior or a learnt cell, whose curve gives no anchors."""
        return cls(cell, rated_ah) if cell and not cell.uncertainty else None

    @property
    def cause(self) -> str | None:
        """The finding and its cure in an owner's words, or None."""
        if not self.finding:
            return None
        return (
            f"The pack's voltage curve is not that of {self._name}: its cells are of another make, or far older or"
            " colder than those fitted. Give the chemistry with --cell instead, and the rating with --capacity-ah."
        )

    def add_cycle(self, summary: CycleSummary) -> Comparison | None:
        """Take a cycle, and update `finding`. Returns the comparison, if one was made."""
        bins, self._last_s = bins_of(summary, self._last_s)
        self._window = extended(self._window, bins)
        self._cycles += float(np.abs(bins["charge_ah"]).sum(dtype=float)) / self._rated_ah / 2
        if self._cycles < self._due_cycles:
            return None
        self._due_cycles = GROWTH * self._cycles
        try:
            with np.errstate(all="ignore"):
                observed = observe(self._window, self._rated_ah)
                found = self._compare(observed, self._guess)
                if found and found.misfit > CLEAR_MISFIT:  # the fit may have stopped in a poor local minimum
                    found = min(found, self._compare(observed, self._prior) or found)
        except (np.linalg.LinAlgError, ValueError):  # such as from a stuck sensor, which has its own alert
            return None
        if found:
            self._judge(found)
        return found

    def _judge(self, found: Comparison) -> None:
        """One fit can go astray, as on a lone steady discharge, so the next cycle must confirm a misfit."""
        if self.finding:
            if found.misfit < CLEAR_MISFIT and found.covers(self.finding):
                self.finding = None
        elif found.misfit <= RAISE_MISFIT:
            self._suspected = False
        elif self._suspected:
            self.finding, self._suspected = found, False
        else:
            self._suspected, self._due_cycles = True, self._cycles

    def _compare(self, observed: Observations, guess: Circuit) -> Comparison | None:
        """Fit from `guess` and match, or None if no curve shows. The first pass finds the capacity to start from."""
        if len(observed) < LEAST_BINS:
            return None
        capacity = INITIAL_CAPACITY
        for _ in range(2):
            start, linked = place(observed, guess, capacity, PLACING_V["prior"])
            fit = fit_curve(observed, self._prior, self._lfp, guess, capacity, start, linked)
            seen = seen_curve(fit, self._lfp)[0]
            misfit, capacity = self._best_match(seen, capacity)
        if not fit.rmse_v < WORST_RMSE_V + WORST_RMSE_OF_LOAD * fit.load_v:
            return None
        return Comparison(misfit, float(seen.ocv_v[0]), float(seen.ocv_v[-1]))

    def _best_match(self, seen: SeenCurve, capacity: float) -> tuple[float, float]:
        """The least misfit of the file's curve at any age, and the capacity over the rating that gives it."""
        matcher = Matcher(seen, SAME_MAKE, capacity)
        found = [matcher.candidates(each, self._size, np.zeros(len(SIZES))) for each in self._templates]
        return min((float(each.misfit.min()), float(each.size[each.misfit.argmin()])) for each in found)
