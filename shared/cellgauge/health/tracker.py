"""Each cell's capacity over its life: a Kalman filter that weighs the networks against measured capacities.

Its states are capacity, the rate of fade, and the networks' bias. Networks err on one cell in
much the same way every cycle, so averaging their answers would only look more certain. Measurements reveal the bias,
and without them it stays in the band.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Self

import numpy as np
from pydantic import BaseModel

from cellgauge.health.forecast import History
from cellgauge.health.model import SohModel
from cellgauge.health.pairing import Pairing
from cellgauge.health.resistance import Resistance
from cellgauge.health.usage import Usage
from cellgauge.messages import PLAUSIBLE_SOH, CapacityCells, CycleSummary
from cellgauge.numerics.arrays import Floats, listed

CAPACITY, RATE, BIAS, STATES = range(4)
"""Each is in ampere-hours, and the rate per equivalent full cycle. The constants below are shares of the rating."""
PRIOR_SOH, PRIOR_STD = 1.0, 0.15
WALK_PER_CYCLE, WALK_PER_DAY = 0.005, 0.002
"""How far SOH may move, per square root of an equivalent full cycle and of a day."""
RATE_STD, RATE_MEMORY_CYCLES = 0.005, 30.0
BIAS_MEMORY_CYCLES, BIAS_MEMORY_SOH = 100.0, 0.3
USUAL_KEPT, WORSE_COUNTS = 0.9, 60.0
"""The bias is that of the most telling recent cycles. What a less telling one adds to it does not average out, so it
is taken as noise, counted so many times."""
LEAN_KEPT, LEAN_GAIN = 0.6, 4.0
"""Estimates that keep falling on one side show that SOH is moving faster than that, and the filter speeds up."""
SENSOR_STD = 0.005
"""The current sensor's gain error, which no number of cycles averages out."""
OUTLIER_STDS, OUTLIERS_BELIEVED = 3.0, 3
"""An estimate this far off barely counts, until so many in a row from one source agree that SOH has moved."""
RESULT_STD, HIGHEST_FITTED_SOH = 0.08, 1.15
"""A fit of the OCV curve that is less sure than this says little more than its prior, and is no result. Nor is a
higher one, unless it was counted: a curve that is like no template's is often matched by a far larger one."""
COUNTED_STD = 0.02
"""A fit that is surer than this has counted nearly the whole capacity."""
SURER = (0.3, 0.6)
"""A fit whose band is such a share of the estimate's has seen more, such as a first full charge, and is no stray."""
FITS_AVERAGED, FIRST_CYCLES = 12, (1.5, 4.0)
"""Of fits that are equally sure, about so many are averaged. In the first cycles, each repeats the last's data."""
ANCHORS, TEST, FIT = "anchors", "capacity-test", "ocv-fit"


def is_plausible(soh: float, std: float) -> bool:
    """Of a fit of the OCV curve."""
    return PLAUSIBLE_SOH[0] < soh < (PLAUSIBLE_SOH[1] if std < COUNTED_STD else HIGHEST_FITTED_SOH)


@dataclass
class Evidence:
    """What one cycle or test contributed, and why anything else did not."""

    sources: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    model_version: str | None = None
    new_cell: bool = False
    """Whether the learnt cell has changed by enough to be sent to the agent."""


class Tracker(BaseModel):
    """The lists have an entry for each cell. The cloud stores this as JSON."""

    format_version: Literal[2] = 2
    rated_ah: float
    state: list[list[float]]
    covariance: list[list[list[float]]]
    usual: list[tuple[float, float]]
    """The bias to expect, as a standard deviation, and the weight of the answers that say so."""
    lean: dict[str, list[float]] = {}
    """By source, the running mean of the innovations, in standard deviations."""
    strays: dict[str, list[int]] = {}
    """By source, the outliers in a row, signed by their side."""
    resistance: Resistance = Resistance()
    history: History = History()
    pairing: Pairing = Pairing()
    usage: Usage = Usage()
    cycles: float = 0.0
    """Equivalent full ones, since tracking began."""
    model_version: str | None = None
    time_s: float | None = None

    @classmethod
    def new(cls, cells: int, rated_ah: float) -> Self:
        covariance = np.diag(np.square(np.multiply([PRIOR_STD, RATE_STD, 0], rated_ah))).tolist()
        state = [[PRIOR_SOH * rated_ah, 0, 0]] * cells
        return cls(rated_ah=rated_ah, state=state, usual=[(0, 0)] * cells, covariance=[covariance] * cells)

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any], rated_ah: float) -> Self:
        """From `model_dump()` of any version. Version 1 counted in shares of the rating that it had, `rated_ah`."""
        if stored.get("format_version", 1) == 1:
            in_ah = {"state": np.multiply(stored["state"], rated_ah).tolist(), "rated_ah": rated_ah}
            in_ah["covariance"] = np.multiply(stored["covariance"], rated_ah**2).tolist()
            stored = {**stored, **in_ah, "format_version": 2}
        return cls.model_validate(stored)

    def fitted_to(self, cells: int, rated_ah: float) -> "Tracker":
        """After the spec was corrected. Measured ampere-hours stay. With other cells, each starts from the weakest."""
        size, fresh = self.rated_ah / rated_ah, Tracker.new(cells, rated_ah)
        kept: dict[str, Any] = {"usage": self.usage, "time_s": self.time_s, "cycles": self.cycles * size}
        kept["history"] = self.history.rerated(size)
        if cells != len(self.state):
            if self.is_known:
                weakest = int(self.soh.argmin())
                fresh.state, fresh.covariance = [self.state[weakest]] * cells, [self.covariance[weakest]] * cells
                fresh.lean = {source: [0.0] * cells for source in self.lean}
            return fresh.model_copy(update=kept)
        prior = {} if self.is_known or size == 1 else {"state": fresh.state, "covariance": fresh.covariance}
        return self.model_copy(update=kept | prior | {"rated_ah": rated_ah})

    @property
    def soh(self) -> Floats:
        return np.array(self.state)[:, CAPACITY] / self.rated_ah

    @property
    def soh_std(self) -> Floats:
        return np.sqrt(np.array(self.covariance)[:, CAPACITY, CAPACITY] / self.rated_ah**2 + SENSOR_STD**2)

    @property
    def is_known(self) -> bool:
        """Whether anything has been weighed. Until then the state is only the prior."""
        return bool(self.lean)

    def capacity(self) -> CapacityCells:
        return CapacityCells(
            capacity_ah=listed(self.soh * self.rated_ah, 9),
            capacity_std_ah=listed(self.soh_std * self.rated_ah, 9),
            soh=listed(self.soh, 5),
            resistance_growth=listed(self.resistance.growth(len(self.state)), 4),
        )

    def take_cycle(
        self,
        summary: CycleSummary,
        model: SohModel | None,
        fit: tuple[Floats, Floats] | None = None,
        *,
        anchored: bool = True,
    ) -> Evidence:
        """`fit` is the learner's SOH of each cell, and its standard deviation. `anchored` admits the edge's anchors."""
        evidence = Evidence()
        if model and not self.is_known:
            self.state = [[model.card.median_soh * self.rated_ah, 0, 0]] * len(self.state)
        self._age(summary, model.card.version if model else None)
        self.resistance = self.resistance.after(summary)
        if fit and self._blend(*fit):
            evidence.sources.append(FIT)
        measured = np.array([summary.cells.measured_ah, summary.cells.measured_std_ah], float) / self.rated_ah
        if anchored and self._weigh(ANCHORS, measured[0], measured[1]):
            evidence.sources.append(ANCHORS)
        elif anchored:
            evidence.notes.append("no capacity was measured between two SOC anchors")
        if model:
            self._ask(model, summary, evidence)
        elif anchored:
            evidence.notes.append("there is no network for this cell type")
        self.usage = self.usage.after(summary, self.soh.min())
        return self._remember(evidence)

    def take_test(self, capacity_ah: Floats, std_ah: float) -> Evidence:
        """A capacity test, with NaN for untested cells. It is believed, however far off the estimate was."""
        soh, std = capacity_ah / self.rated_ah, np.full(len(capacity_ah), std_ah / self.rated_ah)
        self._loosen(np.nan_to_num(soh - self.soh) ** 2)
        return self._remember(Evidence([TEST] if self._weigh(TEST, soh, std) else []))

    def _blend(self, soh: Floats, std: Floats) -> bool:
        """Move towards a fit, and say whether it is a result.

        Each fit repeats the last one's error, so the band never gets narrower than the better of the two.
        """
        state, covariance = self._in_ratings()
        apart, own_std = soh - state[:, CAPACITY], np.sqrt(covariance[:, CAPACITY, CAPACITY])
        if np.median(std) > RESULT_STD or not is_plausible(float(np.median(soh)), float(np.median(std))):
            if not self.is_known:  # the prior stays, with a band that covers the fit
                covariance[:, CAPACITY, CAPACITY] = np.maximum(PRIOR_STD**2, apart**2 + std**2)
                self._keep(state, covariance)
            return False
        # A fit that strays may be a stray fit, and counts for less. One that neither band can explain is believed.
        moved = np.abs(apart) > OUTLIER_STDS * np.hypot(std, own_std)
        doubt = np.where(moved, std, np.hypot(std, apart * np.interp(std / own_std, SURER, [0, 1])))
        own_std = np.where(moved, np.abs(apart), own_std)
        doubt = np.where(std < COUNTED_STD, std, doubt)
        averaged = self.is_known * np.interp(self.cycles, FIRST_CYCLES, [1, FITS_AVERAGED])
        share = 1 / (1 + averaged * (doubt / own_std) ** np.where(std < COUNTED_STD, 4, 2))
        state[:, CAPACITY] += share * apart
        unexplained = np.maximum(apart**2 - std**2, 0)
        blended = (1 - share) * (own_std**2 + share * unexplained) + share * std**2
        variance = np.minimum(blended, std**2 + ((1 - share) * apart) ** 2)  # what the fit alone says of the new mean
        kept = (1 - share) * np.sqrt(np.minimum(variance / blended, 1))
        covariance[:, CAPACITY, :] *= kept[:, None]
        covariance[:, :, CAPACITY] *= kept[:, None]
        covariance[:, CAPACITY, CAPACITY] = variance
        self.lean = self.lean | {FIT: [0.0] * len(soh)}
        self._keep(state, covariance)
        return True

    def _loosen(self, variance: Floats) -> None:
        state, covariance = self._in_ratings()
        covariance[:, CAPACITY, CAPACITY] += variance
        self._keep(state, covariance)

    def _remember(self, evidence: Evidence) -> Evidence:
        if evidence.sources and self.time_s is not None:
            weakest = self.soh.argmin()
            self.history = self.history.after(self.cycles, self.time_s, self.soh[weakest], self.soh_std[weakest])
        return evidence

    def _ask(self, model: SohModel, summary: CycleSummary, evidence: Evidence) -> None:
        opinion, exposed = self.pairing.ask(model, summary)
        if not self.lean.keys() & {ANCHORS, TEST}:
            self._loosen(exposed)
        usual = self._expect(np.where(np.isnan(opinion.soh), np.inf, opinion.bias_std))
        noise = opinion.noise_std**2 + WORSE_COUNTS * np.maximum(opinion.bias_std - usual, 0) ** 2
        if self._weigh(summary.kind, opinion.soh, np.sqrt(noise), biased=True):
            evidence.sources += model.archs
            evidence.model_version = model.card.version
        if reasons := [reason for reason in opinion.objections if reason]:
            whom = "" if summary.cell_count == 1 else f" for {len(reasons)} of {summary.cell_count} cells"
            evidence.notes.append(f"the network abstained{whom}: {reasons[0]}")

    def _expect(self, bias_std: Floats) -> Floats:
        """Follow the size of the bias. A far more telling cycle shares only a part of the old one."""
        old, weight = np.array(self.usual).T
        weight = USUAL_KEPT * weight + bias_std**-4
        new = old + np.nan_to_num(bias_std - old, posinf=0) * bias_std**-4 / np.maximum(weight, 1e-30)
        share = np.minimum(new / np.maximum(old, 1e-9), 1)
        kept = np.where(share < 0.8, share**2, share)
        self._fade_bias(kept, np.maximum(new**2 - (kept * old) ** 2, 0))
        self.usual = list(zip(new.tolist(), weight.tolist(), strict=True))
        return new

    def _fade_bias(self, kept: Floats, renewed: Floats) -> None:
        each = np.ones((len(kept), STATES))
        each[:, BIAS] = kept
        state, covariance = self._in_ratings()
        covariance *= each[:, :, None] * each[:, None, :]
        covariance[:, BIAS, BIAS] += renewed
        self._keep(state * each, covariance)

    def _age(self, summary: CycleSummary, version: str | None) -> None:
        cycles = summary.moved_cycles
        days = 0 if self.time_s is None else max(summary.end_s - self.time_s, 0) / 86400
        rate_kept, bias_kept = np.exp(-cycles / np.array([RATE_MEMORY_CYCLES, BIAS_MEMORY_CYCLES]))
        moves = np.diag([1, rate_kept, 1])
        moves[CAPACITY, RATE] = RATE_MEMORY_CYCLES * (1 - rate_kept)
        state, covariance = self._in_ratings()
        state, covariance = state @ moves.T, moves @ covariance @ moves.T
        covariance[:, CAPACITY, CAPACITY] += WALK_PER_CYCLE**2 * cycles + WALK_PER_DAY**2 * days
        # However long the gap, no less is known than at the start.
        narrowed = np.minimum(PRIOR_STD / np.sqrt(covariance[:, CAPACITY, CAPACITY]), 1)[:, None]
        covariance[:, CAPACITY, :] *= narrowed
        covariance[:, :, CAPACITY] *= narrowed
        covariance[:, RATE, RATE] += (1 - rate_kept**2) * RATE_STD**2
        # A bias belongs to one model, and to one stage of a cell's life.
        kept = (
            bias_kept
            * np.exp(-np.abs(state[:, CAPACITY] - self.soh) / BIAS_MEMORY_SOH)
            * (version == self.model_version)
        )
        self._keep(state, covariance)
        self._fade_bias(kept, (1 - kept**2) * np.array(self.usual)[:, 0] ** 2)
        if version != self.model_version:
            self.usual, self.pairing = [(std, 0.0) for std, _ in self.usual], Pairing()
        self.model_version, self.time_s, self.cycles = version, summary.end_s, self.cycles + cycles

    def _weigh(self, source: str, soh: Floats, std: Floats, *, biased: bool = False) -> bool:
        """Update the cells for which `soh` is a possible SOH, and say whether there were any."""
        given = (soh > 0.05) & (soh < 2) & np.isfinite(std)
        if not given.any():
            return False
        (state, covariance), seen = self._in_ratings(), np.array([1.0, 0, biased])
        innovation, noise = np.where(given, soh - state @ seen, 0), np.where(given, std, 1) ** 2 + 1e-8
        surprise = innovation / np.sqrt(covariance @ seen @ seen + noise)

        side = np.sign(surprise) * (np.abs(surprise) > OUTLIER_STDS)
        strays, lean = (np.array(kept.get(source, [0] * len(soh))) for kept in (self.strays, self.lean))
        strays = np.where(given, np.where(side * strays > 0, strays + side, side), strays)
        moved = np.abs(strays) >= OUTLIERS_BELIEVED
        speeding = LEAN_GAIN * np.minimum(np.maximum(lean * np.sign(surprise), 0), np.abs(surprise)) ** 2 * (side == 0)
        covariance[:, CAPACITY, CAPACITY] += np.where(
            moved, innovation**2, speeding * np.minimum(covariance[:, CAPACITY, CAPACITY], noise)
        )
        lean = np.where(given, LEAN_KEPT * lean + (1 - LEAN_KEPT) * surprise.clip(-OUTLIER_STDS, OUTLIER_STDS), lean)
        self.strays = self.strays | {source: np.where(moved, 0, strays).astype(int).tolist()}
        self.lean = self.lean | {source: np.where(moved, 0, lean).tolist()}

        with_state = covariance @ seen
        variance = with_state @ seen + noise
        precision = given / variance * np.minimum(1, OUTLIER_STDS**2 * variance / (innovation**2 + 1e-30)) ** 3
        state += with_state * (precision * innovation)[:, None]
        self._keep(state, covariance - with_state[:, :, None] * with_state[:, None, :] * precision[:, None, None])
        return True

    def _in_ratings(self) -> tuple[Floats, Floats]:
        """The state and its covariance in shares of the rating, as the constants and the networks have them."""
        return np.array(self.state) / self.rated_ah, np.array(self.covariance) / self.rated_ah**2

    def _keep(self, state: Floats, covariance: Floats) -> None:
        state[:, CAPACITY] = state[:, CAPACITY].clip(0.05, 2)
        self.state, self.covariance = (state * self.rated_ah).tolist(), (covariance * self.rated_ah**2).tolist()
