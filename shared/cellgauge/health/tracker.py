"""Each cell's capacity over its life, from all that tells of it.

The OCV fit and the networks read the same voltages, so one filter that weighed both would count them twice. Where a
pack has both, each has a track of its own, and the answer lies between the two, in a band no narrower than the better.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np
from pydantic import BaseModel, model_validator

from cellgauge.health.card import KINDS
from cellgauge.health.forecast import History
from cellgauge.health.pairing import Pairing
from cellgauge.health.resistance import Resistance
from cellgauge.health.serving import Serving
from cellgauge.health.track import ANCHORS, FIT, NEW_CELLS, TEST, Track
from cellgauge.health.usage import Usage
from cellgauge.messages import CapacityCells, CycleSummary
from cellgauge.numerics.arrays import Flags, Floats, listed

BIAS_MEMORY_CYCLES = 100.0
"""Of a model that was trained on the make. A general one errs by the make itself, and that lasts."""
CORRELATION = 0.3
"""Between the errors of the two tracks."""


@dataclass
class Evidence:
    """What one cycle or test contributed, and why anything else did not."""

    sources: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    model_version: str | None = None
    new_cell: bool = False
    """Whether the learnt cell has changed by enough to be sent to the agent."""
    measured: tuple[Floats, Floats] | None = None
    """Each cell's ampere-hours and their standard deviation, where the OCV fit has counted them. It is a label."""


class Tracker(BaseModel):
    """The cloud stores this as JSON."""

    format_version: Literal[3] = 3
    rated_ah: float
    main: Track
    networks: Track | None = None
    """Where the cell is learnt too. Otherwise the networks are weighed in `main`. Anchors and tests go into both."""
    resistance: Resistance = Resistance()
    history: History = History()
    pairing: Pairing = Pairing()
    usage: Usage = Usage()
    cycles: float = 0.0
    """Equivalent full ones, since tracking began."""
    model_version: str | None = None
    time_s: float | None = None
    replaced_s: float | None = None
    """When cells were replaced, until a cycle of the new ones has been taken."""

    @classmethod
    def new(cls, cells: int, rated_ah: float) -> Self:
        return cls(rated_ah=rated_ah, main=Track.new(cells))

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any], rated_ah: float) -> Self:
        """From `model_dump()` of any version. Version 1 did not keep the rating that it had, `rated_ah`."""
        if stored.get("format_version", 1) == 1:
            stored = {**stored, "main": stored, "rated_ah": rated_ah, "format_version": 3}
        return cls.model_validate(stored)

    @model_validator(mode="before")
    @classmethod
    def _from_version_2(cls, stored: Any) -> Any:
        """It had one track, in ampere-hours."""
        if not isinstance(stored, Mapping) or stored.get("format_version") != 2:
            return stored
        main = Track.model_validate(stored)
        main.state = np.divide(main.state, stored["rated_ah"]).tolist()
        main.covariance = np.divide(main.covariance, stored["rated_ah"] ** 2).tolist()
        return {**stored, "main": main, "format_version": 3}

    def fitted_to(self, cells: int, rated_ah: float) -> "Tracker":
        """After the spec was corrected. Measured ampere-hours stay."""
        size = self.rated_ah / rated_ah
        changed: dict[str, Any] = {"rated_ah": rated_ah, "cycles": self.cycles * size}
        changed |= {"history": self.history.rerated(size), "main": self.main.fitted_to(cells, size)}
        changed["networks"] = self.networks and self.networks.fitted_to(cells, size)
        if cells != len(self.main.state):
            changed |= {"resistance": Resistance(), "pairing": Pairing(), "model_version": None}
        return self.model_copy(update=changed)

    @property
    def soh(self) -> Floats:
        return self._fused()[0]

    @property
    def soh_std(self) -> Floats:
        return self._fused()[1]

    @property
    def network_weight(self) -> float | None:
        """The share of the weakest cell's answer that is the networks', where they have spoken beside the OCV fit."""
        soh, _, share = self._fused()
        return None if share is None else float(share[soh.argmin()])

    @property
    def sources(self) -> set[str]:
        """All that have ever been weighed. The networks go by the kind of cycle."""
        return {source for track in self._tracks for source in track.lean}

    @property
    def is_known(self) -> bool:
        """Whether anything has been weighed. Until then the state is only the prior."""
        return bool(self.sources)

    def capacity(self) -> CapacityCells:
        soh, std, _ = self._fused()
        return CapacityCells(
            capacity_ah=listed(soh * self.rated_ah, 9),
            capacity_std_ah=listed(std * self.rated_ah, 9),
            soh=listed(soh, 5),
            resistance_growth=listed(self.resistance.growth(len(soh)), 4),
        )

    def take_cycle(
        self,
        summary: CycleSummary,
        serving: Serving | None,
        fit: tuple[Floats, Floats] | None = None,
        *,
        anchored: bool = True,
    ) -> Evidence:
        """`fit` is the learner's SOH of each cell, and its standard deviation. `anchored` admits the edge's anchors."""
        evidence = Evidence()
        if serving:
            self._prepare_for(serving)
        self._age(summary, serving)
        self.resistance, self.replaced_s = self.resistance.after(summary), None
        if fit and self.main.blend(*fit, self.cycles):
            evidence.sources.append(FIT)
        measured = np.array([summary.cells.measured_ah, summary.cells.measured_std_ah], float) / self.rated_ah
        if anchored and self._measure(ANCHORS, measured[0], measured[1]):
            evidence.sources.append(ANCHORS)
        elif anchored:
            evidence.notes.append("no capacity was measured between two SOC anchors")
        if serving:
            self._ask(serving, summary, evidence)
        self.usage = self.usage.after(summary, self.soh.min())
        return self._remember(evidence)

    def take_test(self, capacity_ah: Floats, std_ah: float) -> Evidence:
        """A capacity test, with NaN for untested cells. It is believed, however far off the estimate was."""
        soh, std = capacity_ah / self.rated_ah, np.full(len(capacity_ah), std_ah / self.rated_ah)
        for track in self._tracks:
            track.loosen(np.nan_to_num(soh - track.soh) ** 2)
        return self._remember(Evidence([TEST] if self._measure(TEST, soh, std) else []))

    def replace_cells(self, new: Flags, time_s: float) -> Evidence:
        """Nothing is known of the new ones. The weakest cell is now another, so the forecast starts again."""
        self.main, self.networks = self.main.renewed(new), self.networks and self.networks.renewed(new)
        self.resistance, self.pairing, self.history = self.resistance.renewed(new), Pairing(), History()
        self.replaced_s = time_s
        return self._remember(Evidence([NEW_CELLS] * self.is_known))

    @property
    def _tracks(self) -> list[Track]:
        return [self.main, self.networks] if self.networks else [self.main]

    def _fused(self) -> tuple[Floats, Floats, Floats | None]:
        """SOH, its standard deviation, and the share of the networks' track."""
        soh, std = self.main.soh, self.main.soh_std
        if not (self.networks and self.networks.lean.keys() & KINDS):
            return soh, std, None
        apart, other_std = self.networks.soh - soh, self.networks.soh_std
        common = CORRELATION * std * other_std
        usual_apart = std**2 + other_std**2 - 2 * common
        share = ((std**2 - common) / usual_apart).clip(0, 1)
        unexplained = share * (1 - share) * np.maximum(apart**2 - usual_apart, 0)
        return soh + share * apart, np.sqrt(np.minimum(std, other_std) ** 2 + unexplained), share

    def _prepare_for(self, serving: Serving) -> None:
        """Until anything is known, the networks' track starts from the cells that they were trained on."""
        prior = Track.new(len(self.main.state), serving.model.card.median_soh)
        if not serving.beside_fit:
            self.main, self.networks = self.main if self.main.lean else prior, None
        elif not (self.networks and self.networks.lean):
            self.networks = self.main.model_copy() if self.main.lean and FIT not in self.main.lean else prior

    def _age(self, summary: CycleSummary, serving: Serving | None) -> None:
        """A bias belongs to one model."""
        cycles, version = summary.moved_cycles, serving.model.card.version if serving else None
        days = 0 if self.time_s is None else max(summary.end_s - self.time_s, 0) / 86400
        bias_kept = 1 if serving and serving.model.card.general else np.exp(-cycles / BIAS_MEMORY_CYCLES)
        if version != self.model_version:
            bias_kept, self.pairing = 0, Pairing()
        for track in self._tracks:
            track.age(cycles, days, bias_kept)
        self.model_version, self.time_s, self.cycles = version, summary.end_s, self.cycles + cycles

    def _measure(self, source: str, soh: Floats, std: Floats) -> bool:
        weighed = [track.weigh(source, soh, std) for track in self._tracks]
        return weighed[0]

    def _ask(self, serving: Serving, summary: CycleSummary, evidence: Evidence) -> None:
        track, (opinion, exposed) = self._tracks[-1], self.pairing.ask(serving, summary)
        if not track.lean.keys() & {ANCHORS, TEST}:
            track.loosen(exposed)
        if track.weigh_biased(summary.kind, opinion.soh, opinion.noise_std, opinion.bias_std):
            evidence.sources += serving.model.archs
            evidence.model_version = serving.model.card.version
        if reasons := [reason for reason in opinion.objections if reason]:
            whom = "" if summary.cell_count == 1 else f" for {len(reasons)} of {summary.cell_count} cells"
            evidence.notes.append(f"the network abstained{whom}: {reasons[0]}")

    def _remember(self, evidence: Evidence) -> Evidence:
        if evidence.sources and self.time_s is not None:
            soh, std, _ = self._fused()
            self.history = self.history.after(self.cycles, self.time_s, soh.min(), std[soh.argmin()])
        return evidence
