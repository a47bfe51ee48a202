"""A Kalman filter for each cell's SOH. Its states are SOH, the rate of fade, and the networks' bias.

Networks err on one cell in much the same way every cycle, so averaging their answers would only look more certain.
Measurements reveal the bias, and without them it stays in the band.
"""

from typing import Any, Self

import numpy as np
from pydantic import BaseModel

from cellgauge.messages import PLAUSIBLE_SOH
from cellgauge.numerics.arrays import Flags, Floats

SOH, RATE, BIAS, STATES = range(4)
"""Each is a share of the rating, and the rate is per equivalent full cycle."""
PRIOR_SOH, PRIOR_STD = 1.0, 0.15
WALK_PER_CYCLE, WALK_PER_DAY = 0.005, 0.002
"""How far SOH may move, per square root of an equivalent full cycle and of a day."""
RATE_STD, RATE_MEMORY_CYCLES = 0.005, 30.0
BIAS_MEMORY_SOH = 0.3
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
ANCHORS, TEST, FIT, NEW_CELLS = "anchors", "capacity-test", "ocv-fit", "new-cells"


def is_plausible(soh: float, std: float) -> bool:
    """Of a fit of the OCV curve."""
    return PLAUSIBLE_SOH[0] < soh < (PLAUSIBLE_SOH[1] if std < COUNTED_STD else HIGHEST_FITTED_SOH)


class Track(BaseModel):
    """The lists have an entry for each cell."""

    state: list[list[float]]
    covariance: list[list[list[float]]]
    usual: list[tuple[float, float]]
    """The bias to expect, as a standard deviation, and the weight of the answers that say so."""
    lean: dict[str, list[float]] = {}
    """By source, the running mean of the innovations, in standard deviations."""
    strays: dict[str, list[int]] = {}
    """By source, the outliers in a row, signed by their side."""

    @classmethod
    def new(cls, cells: int, soh: float = PRIOR_SOH) -> Self:
        covariance = np.diag(np.square([PRIOR_STD, RATE_STD, 0])).tolist()
        return cls(state=[[soh, 0, 0]] * cells, usual=[(0, 0)] * cells, covariance=[covariance] * cells)

    def fitted_to(self, cells: int, size: float) -> "Track":
        """`size` is the old rating over the new. With other cells, each starts from the weakest."""
        if not self.lean and (size != 1 or cells != len(self.state)):
            return Track.new(cells)
        state, covariance = (size * np.array(self.state)).tolist(), (size**2 * np.array(self.covariance)).tolist()
        if cells == len(self.state):
            return self.model_copy(update={"state": state, "covariance": covariance})
        weakest, lean = int(self.soh.argmin()), {source: [0.0] * cells for source in self.lean}
        return Track(
            state=[state[weakest]] * cells, covariance=[covariance[weakest]] * cells, usual=[(0, 0)] * cells, lean=lean
        )

    def renewed(self, new: Flags) -> "Track":
        """With these cells back at the prior."""
        prior = Track.new(len(new))
        if new.all():
            return prior

        def mixed(fresh: list[Any], kept: list[Any]) -> list[Any]:
            return [pair[is_new] for *pair, is_new in zip(kept, fresh, new.tolist(), strict=True)]

        lists = {name: mixed(getattr(prior, name), getattr(self, name)) for name in ("state", "covariance", "usual")}
        lean, strays = (
            {source: mixed([0] * len(new), each) for source, each in kept.items()} for kept in (self.lean, self.strays)
        )
        return Track(**lists, lean=lean, strays=strays)

    @property
    def soh(self) -> Floats:
        return np.array(self.state)[:, SOH]

    @property
    def soh_std(self) -> Floats:
        return np.sqrt(np.array(self.covariance)[:, SOH, SOH] + SENSOR_STD**2)

    def age(self, cycles: float, days: float, bias_kept: float) -> None:
        rate_kept = np.exp(-cycles / RATE_MEMORY_CYCLES)
        moves = np.diag([1, rate_kept, 1])
        moves[SOH, RATE] = RATE_MEMORY_CYCLES * (1 - rate_kept)
        state, covariance = self._arrays()
        state, covariance = state @ moves.T, moves @ covariance @ moves.T
        covariance[:, SOH, SOH] += WALK_PER_CYCLE**2 * cycles + WALK_PER_DAY**2 * days
        # However long the gap, no less is known than at the start.
        narrowed = np.minimum(PRIOR_STD / np.sqrt(covariance[:, SOH, SOH]), 1)[:, None]
        covariance[:, SOH, :] *= narrowed
        covariance[:, :, SOH] *= narrowed
        covariance[:, RATE, RATE] += (1 - rate_kept**2) * RATE_STD**2
        kept = bias_kept * np.exp(-np.abs(state[:, SOH] - self.soh) / BIAS_MEMORY_SOH)  # it belongs to a stage of life
        self._keep(state, covariance)
        self._fade_bias(kept, (1 - kept**2) * np.array(self.usual)[:, 0] ** 2)
        if not bias_kept:
            self.usual = [(std, 0.0) for std, _ in self.usual]

    def loosen(self, variance: Floats) -> None:
        state, covariance = self._arrays()
        covariance[:, SOH, SOH] += variance
        self._keep(state, covariance)

    def blend(self, soh: Floats, std: Floats, cycles: float) -> bool:
        """Move towards a fit, made after so many equivalent full cycles, and say whether it is a result.

        Each fit repeats the last one's error, so the band never gets narrower than the better of the two.
        """
        state, covariance = self._arrays()
        apart, own_std = soh - state[:, SOH], np.sqrt(covariance[:, SOH, SOH])
        if np.median(std) > RESULT_STD or not is_plausible(float(np.median(soh)), float(np.median(std))):
            if not self.lean:  # the prior stays, with a band that covers the fit
                covariance[:, SOH, SOH] = np.maximum(PRIOR_STD**2, apart**2 + std**2)
                self._keep(state, covariance)
            return False
        # A fit that strays may be a stray fit, and counts for less. One that neither band can explain is believed.
        moved = np.abs(apart) > OUTLIER_STDS * np.hypot(std, own_std)
        doubt = np.where(moved, std, np.hypot(std, apart * np.interp(std / own_std, SURER, [0, 1])))
        own_std = np.where(moved, np.abs(apart), own_std)
        doubt = np.where(std < COUNTED_STD, std, doubt)
        averaged = bool(self.lean) * np.interp(cycles, FIRST_CYCLES, [1, FITS_AVERAGED])
        share = 1 / (1 + averaged * (doubt / own_std) ** np.where(std < COUNTED_STD, 4, 2))
        state[:, SOH] += share * apart
        unexplained = np.maximum(apart**2 - std**2, 0)
        blended = (1 - share) * (own_std**2 + share * unexplained) + share * std**2
        variance = np.minimum(blended, std**2 + ((1 - share) * apart) ** 2)  # what the fit alone says of the new mean
        kept = (1 - share) * np.sqrt(np.minimum(variance / blended, 1))
        covariance[:, SOH, :] *= kept[:, None]
        covariance[:, :, SOH] *= kept[:, None]
        covariance[:, SOH, SOH] = variance
        self.lean = self.lean | {FIT: [0.0] * len(soh)}
        self._keep(state, covariance)
        return True

    def weigh_biased(self, source: str, soh: Floats, noise_std: Floats, bias_std: Floats) -> bool:
        """As `weigh`, for the networks' answers."""
        usual = self._expect(np.where(np.isnan(soh), np.inf, bias_std))
        noise = noise_std**2 + WORSE_COUNTS * np.maximum(bias_std - usual, 0) ** 2
        return self.weigh(source, soh, np.sqrt(noise), biased=True)

    def weigh(self, source: str, soh: Floats, std: Floats, *, biased: bool = False) -> bool:
        """Update the cells for which `soh` is a possible SOH, and say whether there were any."""
        given = (soh > 0.05) & (soh < 2) & np.isfinite(std)
        if not given.any():
            return False
        (state, covariance), seen = self._arrays(), np.array([1.0, 0, biased])
        innovation, noise = np.where(given, soh - state @ seen, 0), np.where(given, std, 1) ** 2 + 1e-8
        surprise = innovation / np.sqrt(covariance @ seen @ seen + noise)

        side = np.sign(surprise) * (np.abs(surprise) > OUTLIER_STDS)
        strays, lean = (np.array(kept.get(source, [0] * len(soh))) for kept in (self.strays, self.lean))
        strays = np.where(given, np.where(side * strays > 0, strays + side, side), strays)
        moved = np.abs(strays) >= OUTLIERS_BELIEVED
        speeding = LEAN_GAIN * np.minimum(np.maximum(lean * np.sign(surprise), 0), np.abs(surprise)) ** 2 * (side == 0)
        covariance[:, SOH, SOH] += np.where(moved, innovation**2, speeding * np.minimum(covariance[:, SOH, SOH], noise))
        lean = np.where(given, LEAN_KEPT * lean + (1 - LEAN_KEPT) * surprise.clip(-OUTLIER_STDS, OUTLIER_STDS), lean)
        self.strays = self.strays | {source: np.where(moved, 0, strays).astype(int).tolist()}
        self.lean = self.lean | {source: np.where(moved, 0, lean).tolist()}

        with_state = covariance @ seen
        variance = with_state @ seen + noise
        precision = given / variance * np.minimum(1, OUTLIER_STDS**2 * variance / (innovation**2 + 1e-30)) ** 3
        state += with_state * (precision * innovation)[:, None]
        self._keep(state, covariance - with_state[:, :, None] * with_state[:, None, :] * precision[:, None, None])
        return True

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
        state, covariance = self._arrays()
        covariance *= each[:, :, None] * each[:, None, :]
        covariance[:, BIAS, BIAS] += renewed
        self._keep(state * each, covariance)

    def _arrays(self) -> tuple[Floats, Floats]:
        return np.array(self.state, float), np.array(self.covariance, float)

    def _keep(self, state: Floats, covariance: Floats) -> None:
        state[:, SOH] = state[:, SOH].clip(0.05, 2)
        self.state, self.covariance = state.tolist(), covariance.tolist()
