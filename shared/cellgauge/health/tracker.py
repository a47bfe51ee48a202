"""Each cell's SOH over its life: a Kalman filter that weighs the network against measured capacities.

A network errs on one cell in much the same way every cycle, so averaging its answers would only look more certain.
That bias is the filter's second state. Measurements reveal it, and without them it stays in the band.
"""

from dataclasses import dataclass, field
from typing import Literal, Self

import numpy as np
from pydantic import BaseModel

from cellgauge.arrays import Floats, listed
from cellgauge.health.curves import Curves
from cellgauge.health.model import SohModel
from cellgauge.messages import CapacityCells, CycleSummary

PRIOR_SOH, PRIOR_STD = 1.0, 0.15
WALK_PER_CYCLE, WALK_PER_DAY = 0.005, 0.002
"""How far SOH may move, per square root of an equivalent full cycle and of a day."""
BIAS_MEMORY_CYCLES = 100.0
SENSOR_STD = 0.005
"""The current sensor's gain error, which no number of cycles averages out."""
OUTLIER_STDS, OUTLIERS_BELIEVED = 3.0, 3
"""An estimate this far off barely counts, until so many in a row from one source agree that SOH has moved."""
MIN_HEARD_SHARE = 0.9
ANCHORS, TEST = "anchors", "capacity-test"


@dataclass
class Evidence:
    """What one cycle or test contributed, and why anything else did not."""

    sources: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    model_version: str | None = None


class Tracker(BaseModel):
    """The lists have an entry for each cell. The cloud stores this as JSON."""

    format_version: Literal[1] = 1
    soh: list[float]
    bias: list[float]
    covariance: list[list[list[float]]]
    strays: dict[str, list[int]] = {}
    """By source, the outliers in a row, signed by their side."""
    model_version: str | None = None
    time_s: float | None = None

    @classmethod
    def new(cls, cells: int) -> Self:
        return cls(soh=[PRIOR_SOH] * cells, bias=[0.0] * cells, covariance=[[[PRIOR_STD**2, 0.0], [0.0, 0.0]]] * cells)

    @property
    def soh_std(self) -> Floats:
        return np.sqrt(np.array(self.covariance)[:, 0, 0] + SENSOR_STD**2)

    def capacity(self, rated_ah: float) -> CapacityCells:
        soh = np.array(self.soh)
        return CapacityCells(
            capacity_ah=listed(soh * rated_ah, 9),
            capacity_std_ah=listed(self.soh_std * rated_ah, 9),
            soh=listed(soh, 5),
        )

    def take_cycle(self, summary: CycleSummary, model: SohModel | None) -> Evidence:
        evidence = Evidence()
        self._age(summary, model)
        measured = np.array([summary.cells.measured_ah, summary.cells.measured_std_ah], float) / summary.rated_ah
        if self._weigh(ANCHORS, measured[0], measured[1], biased=False):
            evidence.sources.append(ANCHORS)
        else:
            evidence.notes.append("no capacity was measured between two SOC anchors")
        if model is None:
            evidence.notes.append("there is no network for this cell type")
            return evidence
        curves = Curves.of(summary)
        objections = [
            reason if heard >= MIN_HEARD_SHARE else "the voltage was missing for much of the cycle"
            for reason, heard in zip(model.objections(curves), summary.cells.heard_share, strict=True)
        ]
        believed = np.array(objections) == ""
        for opinion in model.predict(curves) if believed.any() else []:
            if self._weigh(opinion.network.arch, np.where(believed, opinion.soh, np.nan), opinion.std, biased=True):
                evidence.sources.append(opinion.network.arch)
                evidence.model_version = model.card.version
        if not believed.all():
            whom = "" if len(believed) == 1 else f" for {(~believed).sum()} of {len(believed)} cells"
            evidence.notes.append(f"the network abstained{whom}: {max(objections, key=bool)}")
        return evidence

    def take_test(self, soh: Floats, std: Floats) -> Evidence:
        """A capacity test, with NaN for untested cells. It is believed, however far off the estimate was."""
        covariance = np.array(self.covariance)
        covariance[:, 0, 0] += np.nan_to_num(soh - self.soh) ** 2
        self.covariance = covariance.tolist()
        return Evidence([TEST] if self._weigh(TEST, soh, std, biased=False) else [])

    def _age(self, summary: CycleSummary, model: SohModel | None) -> None:
        covariance, cycles = np.array(self.covariance), summary.moved_cycles
        days = 0 if self.time_s is None else max(summary.end_s - self.time_s, 0) / 86400
        walked = WALK_PER_CYCLE**2 * cycles + WALK_PER_DAY**2 * days
        covariance[:, 0, 0] += np.clip(PRIOR_STD**2 - covariance[:, 0, 0], 0, walked)
        version = model.card.version if model else None
        kept = np.exp(-cycles / BIAS_MEMORY_CYCLES) if version == self.model_version else 0.0
        bias_std = max(network.bias_std for network in model.card.networks) if model else 0.0
        covariance *= np.outer([1, kept], [1, kept])
        covariance[:, 1, 1] += (1 - kept**2) * bias_std**2
        self.bias, self.covariance = (kept * np.array(self.bias)).tolist(), covariance.tolist()
        self.model_version, self.time_s = version, summary.end_s

    def _weigh(self, source: str, soh: Floats, std: Floats, *, biased: bool) -> bool:
        """Update the cells for which `soh` is a possible SOH, and say whether there were any."""
        given = (soh > 0.05) & (soh < 2) & np.isfinite(std)
        state, covariance = np.column_stack([self.soh, self.bias]), np.array(self.covariance)
        seen = np.array([1.0, biased])
        innovation, noise = np.where(given, soh - state @ seen, 0), np.where(given, std, 1) ** 2 + 1e-8
        variance = covariance @ seen @ seen + noise
        side = np.sign(innovation) * (innovation**2 > OUTLIER_STDS**2 * variance)
        strays = np.array(self.strays.get(source, [0] * len(soh)))
        strays = np.where(given, np.where(side * strays > 0, strays + side, side), strays)
        moved = np.abs(strays) >= OUTLIERS_BELIEVED
        covariance[moved, 0, 0] += innovation[moved] ** 2
        with_state = covariance @ seen
        variance = with_state @ seen + noise
        precision = given / variance * np.minimum(1, OUTLIER_STDS**2 * variance / (innovation**2 + 1e-30)) ** 3
        state += with_state * (precision * innovation)[:, None]
        covariance -= with_state[:, :, None] * with_state[:, None, :] * precision[:, None, None]
        self.soh, self.bias, self.covariance = (
            state[:, 0].clip(0.05, 2).tolist(),
            state[:, 1].tolist(),
            covariance.tolist(),
        )
        self.strays = self.strays | {source: np.where(moved, 0, strays).astype(int).tolist()}
        return bool(given.any())
