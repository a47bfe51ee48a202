"""Each cell's SOH over its life, from anchors, capacity tests, the OCV fit and the networks.

The OCV fit and the networks read the same voltages, so one filter that used both would count them twice. Where a pack
has both, each has a track of its own, and the two tracks are fused. docs/soh-tracker.md gives the equations.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np
from pydantic import BaseModel, model_validator

from cellgauge.health.card import KINDS
from cellgauge.health.extremes import Deficit
from cellgauge.health.hidden import HiddenCell
from cellgauge.health.history import History
from cellgauge.health.pairing import Pairing
from cellgauge.health.resistance import Resistance
from cellgauge.health.serving import Serving
from cellgauge.health.track import ANCHORS, NEW_CELLS, OCV_FIT, PRIOR_STD, SENSOR_GAIN_STD, TEST, Track
from cellgauge.health.usage import Usage
from cellgauge.health.weakest import Gaps, Ratios, StringResult, after_test, own_variance, surprise_variance
from cellgauge.messages import CapacityCells, CycleSummary
from cellgauge.numerics.arrays import Flags, Floats, listed
from cellgauge.signals.samples import LOWEST_CELL, MEAN_CELL

BIAS_MEMORY_CYCLES = 100.0
"""The equivalent full cycles over which the bias of a make's own model decays by 1/e. A general model errs by the make
itself, so its bias does not decay with cycles. Set by hand, like the constants of `track`."""
TREND_GAP_DAYS = 60.0
"""After a longer gap in the record, the forecast's history starts again: the fade in it is not that of logged cycles.
It is the gap after which the learner drops its window too."""
FRESH_START_DAYS = 180.0
"""After a longer gap, the earlier estimate is only a starting point, as the prior is. Set by hand."""
TRACK_CORRELATION = 0.3
"""The assumed correlation between the errors of the two tracks. Set by hand, with the left-out makes of
docs/networks.md in view."""


def fuse_tracks(main: Track, networks: Track) -> tuple[Floats, Floats, Floats]:
    """The fused SOH, its standard deviation, and the weight of `networks`. Each is (cells,).

    The weight gives the least variance for correlated errors. The band is never narrower than the better track's, and
    is wider where the tracks differ by more than their bands explain.
    """
    main_std, network_std, difference = main.soh_std, networks.soh_std, networks.soh - main.soh
    covariance = TRACK_CORRELATION * main_std * network_std
    difference_variance = main_std**2 + network_std**2 - 2 * covariance
    weight = ((main_std**2 - covariance) / difference_variance).clip(0, 1)
    unexplained = weight * (1 - weight) * np.maximum(difference**2 - difference_variance, 0)
    return main.soh + weight * difference, np.sqrt(np.minimum(main_std, network_std) ** 2 + unexplained), weight


@dataclass
class Evidence:
    """The sources that one cycle or test contributed, and why the others did not."""

    sources: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """Why a source gave nothing, in the owner's words."""
    model_version: str | None = None
    """The SOH model whose prediction was used, if any was."""
    new_cell: bool = False
    """Whether the learnt cell has changed by enough to be sent to the agent."""
    measured: tuple[Floats, Floats] | None = None
    """Each cell's capacity and its standard deviation in Ah, if the OCV fit counted it. The trainer's label."""


class Tracker(BaseModel):
    """All that is known of one battery's health. The cloud and a standalone agent store it as JSON.

    The store also reads the keys `history`, `rated_ah` and `cycles` in SQL.
    """

    format_version: Literal[3] = 3
    rated_ah: float
    main: Track
    """The track of the OCV fit, or of the networks where the cell is not learnt."""
    networks: Track | None = None
    """The networks' own track, where the cell is learnt too. Anchors and tests update both tracks."""
    resistance: Resistance = Resistance()
    history: History = History()
    pairing: Pairing = Pairing()
    usage: Usage = Usage()
    cycles: float = 0.0
    """The equivalent full cycles since tracking began."""
    resumed_cycles: float = 0.0
    """The value of `cycles` when tracking last began afresh, after a long gap."""
    model_version: str | None = None
    """The SOH model to which the bias belongs."""
    time_s: float | None = None
    """The end of the last cycle, in the pack's clock."""
    replaced_s: float | None = None
    """When cells were replaced. It is cleared by the first cycle of the new cells."""
    string_result: StringResult | None = None
    """The last test of the whole string, until cells are replaced."""
    deficit: Deficit | None = None
    """How far the weakest cell is below the mean cell, if the pack has a cell file and reports only its extremes."""
    hidden: HiddenCell | None = None
    """The weakest cell, if no entry follows it and only the pack's band allows for it."""

    @classmethod
    def new(cls, cells: int, rated_ah: float) -> Self:
        """A tracker with every cell at the prior."""
        return cls(rated_ah=rated_ah, main=Track.new(cells))

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any], rated_ah: float) -> Self:
        """Read the `model_dump()` of any version. `rated_ah` is the rating then, which version 1 did not store."""
        if stored.get("format_version", 1) == 1:
            stored = {**stored, "main": stored, "rated_ah": rated_ah, "format_version": 3}
        return cls.model_validate(stored)

    @model_validator(mode="before")
    @classmethod
    def _from_version_2(cls, stored: Any) -> Any:
        """Version 2 had one track, in ampere-hours."""
        if not isinstance(stored, Mapping) or stored.get("format_version") != 2:
            return stored
        main = Track.model_validate(stored)
        main.state = np.divide(main.state, stored["rated_ah"]).tolist()
        main.covariance = np.divide(main.covariance, stored["rated_ah"] ** 2).tolist()
        return {**stored, "main": main, "format_version": 3}

    def rescaled_to(self, cells: int, rated_ah: float) -> "Tracker":
        """The tracker under a corrected number of cells or rating. Measured ampere-hours stay."""
        if self.deficit and cells != len(self.main.state):
            unfollowed = self.model_copy(deep=True)
            unfollowed.follow_extremes(None)
            return unfollowed.rescaled_to(cells, rated_ah)
        rating_ratio = self.rated_ah / rated_ah
        changed: dict[str, Any] = {"rated_ah": rated_ah, "cycles": self.cycles * rating_ratio}
        changed["resumed_cycles"] = self.resumed_cycles * rating_ratio
        changed |= {"history": self.history.rerated(rating_ratio), "main": self.main.rescaled_to(cells, rating_ratio)}
        changed["networks"] = self.networks and self.networks.rescaled_to(cells, rating_ratio)
        changed["string_result"] = self.string_result and self.string_result.rerated(rating_ratio)
        if cells != len(self.main.state):
            changed |= {"resistance": Resistance(), "pairing": Pairing(), "model_version": None}
        return self.model_copy(update=changed)

    @property
    def soh(self) -> Floats:
        """Each cell's SOH, as a share of the rating."""
        return self._fused()[0]

    @property
    def soh_std(self) -> Floats:
        """The standard deviation of each cell's SOH."""
        return self._fused()[1]

    @property
    def hidden_std(self) -> float:
        """The RMS of the SOH that a hidden cell lacks of the least entry's. It is in no entry's standard deviation."""
        if not (self.hidden and self.is_known):
            return 0.0
        return self.hidden.std_ah(float(self.soh.min()) * self.rated_ah) / self.rated_ah

    @property
    def pack_soh_std(self) -> float:
        """The standard deviation of the least SOH as the pack's.

        A hidden cell makes it larger than the weakest entry's, and a test of the string can make it smaller.
        """
        soh, std, _ = self._fused()
        weakest_std = float(np.hypot(std[soh == soh.min()].min(), self.hidden_std))
        return min(weakest_std, self.string_result.std_of(soh.min())) if self.string_result else weakest_std

    @property
    def network_weight(self) -> float | None:
        """The networks' weight in the weakest cell's SOH. None unless two tracks are fused."""
        soh, _, weight = self._fused()
        return None if weight is None else float(weight[soh.argmin()])

    @property
    def sources(self) -> set[str]:
        """Every source that has been used. The networks appear as `charge` and `discharge`."""
        return {source for track in self._tracks for source in track.sources}

    @property
    def is_known(self) -> bool:
        """Whether any source has been used. Until then, SOH is only the prior."""
        return bool(self.sources)

    def capacity(self) -> CapacityCells:
        """Each cell's capacity, SOH and growth of resistance, as they are published."""
        soh, std, _ = self._fused()
        return CapacityCells(
            capacity_ah=listed(soh * self.rated_ah, 9),
            capacity_std_ah=listed(std * self.rated_ah, 9),
            soh=listed(soh, 5),
            resistance_growth=listed(self.resistance.growth(len(soh)), 4),
        )

    def follow_extremes(self, series: int | None) -> None:
        """From now on, give the lowest entry the SOH of the weakest of `series` cells, by its `Deficit`.

        With None, stop doing so. The tracks then go on from what was last given.
        """
        if series:
            self.deficit = (self.deficit or Deficit(series=series)).model_copy(update={"series": series})
        elif self.deficit:
            soh, variance = self.soh, self._variance
            for track in self._tracks if self.is_known else []:
                track.assign(None, soh, variance)
            self.deficit = None

    def allow_for_hidden(self, series: int | None) -> None:
        """From now on, let the pack's band allow for the weakest of `series` cells. With None, stop doing so."""
        if series != (self.hidden and self.hidden.series):
            self.hidden = HiddenCell(series=series) if series else None

    def add_cycle(
        self,
        summary: CycleSummary,
        serving: Serving | None,
        fit: tuple[Floats, Floats] | None = None,
        *,
        anchored: bool = True,
    ) -> Evidence:
        """Predict over one cycle, and update with the OCV fit, the anchors and the networks, in that order.

        `fit` is the learner's SOH and its standard deviation, each (cells,). Unless `anchored`, the capacity that the
        agent measured between anchors is ignored.
        """
        evidence = Evidence()
        if serving:
            self._prepare_for(serving)
        self._predict(summary, serving)
        self.resistance, self.replaced_s = self.resistance.with_cycle(summary), None
        if fit and self.main.blend_fit(*fit, self.cycles - self.resumed_cycles):
            evidence.sources.append(OCV_FIT)
        measured = np.array([summary.cells.measured_ah, summary.cells.measured_std_ah], float) / self.rated_ah
        if anchored and self._update(ANCHORS, measured[0], measured[1]):
            evidence.sources.append(ANCHORS)
        elif anchored:
            evidence.notes.append("no capacity was measured between two SOC anchors")
        self.deficit = self.deficit and self.deficit.with_cycle(summary)
        if serving:
            self._update_from_networks(serving, summary, evidence)
        self.hidden = self.hidden and self.hidden.with_cycle(summary, float(self.soh.min()) * self.rated_ah)
        self.usage = self.usage.with_cycle(summary, self.soh.min())
        return self._record_history(evidence)

    def add_test(self, capacity_ah: Floats, std_ah: float) -> Evidence:
        """Update with a test of single cells, however far off the estimate was. `capacity_ah` is NaN if untested."""
        soh, std = capacity_ah / self.rated_ah, np.full(len(capacity_ah), std_ah / self.rated_ah)
        for track in self._tracks:
            track.inflate(np.nan_to_num(soh - track.soh) ** 2)
        tested = self._update(TEST, soh, std)
        if tested and self.hidden and len(soh) == 1:  # the only entry is the whole string
            self.string_result = StringResult(soh=soh[0], variance=std[0] ** 2)
        return self._record_history(Evidence([TEST] if tested else []))

    def add_string_test(
        self, capacity_ah: float, std_ah: float, ratios: Ratios | None = None, extremes_of: int | None = None
    ) -> Gaps:
        """Update with a test of the whole string, which measures its weakest cell. Returns the gaps that were used.

        `ratios` is the learner's comparison of the cells. `extremes_of` is the number of cells in series, if the pack
        reports only their extremes.
        """
        tested_soh, std = capacity_ah / self.rated_ah, std_ah / self.rated_ah
        soh, variance = self.soh, self._variance
        if ratios and not self.is_known:  # the cells can be compared long before their capacity is known
            soh = tested_soh * ratios[0] + (soh.mean() - tested_soh)
        own = variance if extremes_of else own_variance(soh, variance, ratios)
        gaps = Gaps.of_extremes(soh, LOWEST_CELL, extremes_of) if extremes_of else Gaps.of_cells(soh, own)
        new_soh, new_variance = after_test(soh, variance, own, gaps, tested_soh, std)
        if self.is_known:
            new_variance += surprise_variance(new_soh - soh, variance, gaps.weakest)
        if self.deficit:
            mean_soh, mean_variance = float(soh[MEAN_CELL]), float(variance[MEAN_CELL])
            self.deficit = self.deficit.with_test(1 - tested_soh / mean_soh, (mean_variance + std**2) / mean_soh**2)
            new_soh = self.deficit.entries_above(new_soh[LOWEST_CELL], soh)
        for track in self._tracks:
            track.assign(TEST, new_soh, new_variance)
        self.string_result = StringResult(soh=tested_soh, variance=std**2)
        self._record_history(Evidence([TEST]))
        return gaps

    def replace_cells(self, new: Flags, time_s: float) -> Evidence:
        """Put the cells that `new` marks back at the prior, and start the weakest cell's history again."""
        self.main, self.networks = self.main.with_new_cells(new), self.networks and self.networks.with_new_cells(new)
        self.resistance, self.pairing, self.history = self.resistance.with_new_cells(new), Pairing(), History()
        self.replaced_s, self.string_result, self.deficit = time_s, None, None
        self.hidden = self.hidden and HiddenCell(series=self.hidden.series)
        return self._record_history(Evidence([NEW_CELLS] * self.is_known))

    @property
    def _tracks(self) -> list[Track]:
        return [self.main, self.networks] if self.networks else [self.main]

    @property
    def _variance(self) -> Floats:
        """The variance of each cell's SOH, without the sensor's gain."""
        return np.maximum(self.soh_std**2 - SENSOR_GAIN_STD**2, 1e-8)

    def _fused(self) -> tuple[Floats, Floats, Floats | None]:
        """SOH, its standard deviation, and the weight of the networks' track if it is used. Each is (cells,)."""
        soh, std = self.main.soh, self.main.soh_std
        weight: Floats | None = None
        if self.networks and self.networks.sources.intersection(KINDS):
            soh, std, weight = fuse_tracks(self.main, self.networks)
        if self.deficit and self.is_known:
            soh, std = self.deficit.applied_to(soh, std, self.string_result)
        return soh, std, weight

    def _prepare_for(self, serving: Serving) -> None:
        """Set up the track that the networks update. Its prior is the median SOH of their training cells."""
        prior = Track.new(len(self.main.state), serving.model.card.median_soh)
        if not serving.beside_fit:
            self.main, self.networks = self.main if self.main.sources else prior, None
        elif not (self.networks and self.networks.sources):
            self.networks = self.main.model_copy() if self.main.sources and OCV_FIT not in self.main.sources else prior

    def _predict(self, summary: CycleSummary, serving: Serving | None) -> None:
        """Carry both tracks to the end of a cycle. A bias belongs to one model, and is dropped with it."""
        cycles, version = summary.moved_cycles, serving.model.card.version if serving else None
        days = 0 if self.time_s is None else max(summary.end_s - self.time_s, 0) / 86400
        bias_decay = 1 if serving and serving.model.card.general else np.exp(-cycles / BIAS_MEMORY_CYCLES)
        if version != self.model_version:
            bias_decay, self.pairing = 0, Pairing()
        if days > TREND_GAP_DAYS:
            self.history = History()
        if days > FRESH_START_DAYS:
            self.resumed_cycles = self.cycles
        for track in self._tracks:
            if days > FRESH_START_DAYS:
                track.inflate(np.full(len(track.state), PRIOR_STD**2))
            track.predict(cycles, days, bias_decay)
        self.string_result = self.string_result and self.string_result.aged(cycles, days)
        self.deficit = self.deficit and self.deficit.aged(cycles, days)
        self.hidden = self.hidden and self.hidden.aged(cycles, days)
        self.model_version, self.time_s, self.cycles = version, summary.end_s, self.cycles + cycles

    def _update(self, source: str, soh: Floats, std: Floats) -> bool:
        """Update both tracks with an unbiased measurement. Returns whether any cell was measured."""
        updated = [track.update(source, soh, std) for track in self._tracks]
        return updated[0]

    def _update_from_networks(self, serving: Serving, summary: CycleSummary, evidence: Evidence) -> None:
        """Update the networks' track with their prediction for one cycle, and note the outcome in `evidence`."""
        track, (prediction, revealed_variance) = self._tracks[-1], self.pairing.predict(serving, summary)
        if not track.sources & {ANCHORS, TEST}:
            track.inflate(revealed_variance)
        if track.update_biased(summary.kind, prediction.soh, prediction.noise_std, prediction.bias_std):
            evidence.sources += serving.model.archs
            evidence.model_version = serving.model.card.version
        if reasons := [reason for reason in prediction.abstain_reasons if reason]:
            whom = "" if summary.cell_count == 1 else f" for {len(reasons)} of {summary.cell_count} cells"
            evidence.notes.append(f"the network abstained{whom}: {reasons[0]}")

    def _record_history(self, evidence: Evidence) -> Evidence:
        """Add the weakest cell's SOH to the history, if `evidence` has a source."""
        if evidence.sources and self.time_s is not None:
            self.history = self.history.with_point(self.cycles, self.time_s, self.soh.min(), self.pack_soh_std)
        return evidence
