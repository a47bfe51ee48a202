"""A Kalman filter for each cell's SOH: predict, gate and update. docs/soh-tracker.md gives its F, Q, H and R.

The states are SOH, its rate of change, and the networks' bias. Networks err on one cell in much the same way every
cycle, so averaging their predictions would only look more certain. Measurements reveal the bias, and without them it
stays in the band.

The constants were set by hand, with the first three rows of the unseen cells in docs/health-accuracy.md in view: the
NASA cells at 24 C, the CALCE cells and the LFP cells.
"""

from typing import Any, Self

import numpy as np
from pydantic import BaseModel

from cellgauge.health import ocv_fit
from cellgauge.health.stored import STORED_SPELLING
from cellgauge.numerics.arrays import Flags, Floats

SOH, RATE, BIAS, STATES = range(4)
"""The indices of the states, and their number. Each is a share of the rating; the rate is per equivalent full cycle."""
SOH_LIMITS = (0.05, 2)
"""The estimate is kept within these, and a measurement outside them is ignored."""

PRIOR_SOH = 1.0
"""The SOH of a cell of which nothing is known."""
PRIOR_STD = 0.15
"""The prior's standard deviation. Prediction never widens the band beyond it."""
SENSOR_GAIN_STD = 0.005
"""The current sensor's assumed gain error, which no number of cycles averages out."""

# Process noise
SOH_WALK_PER_ROOT_CYCLE = 0.005
"""The standard deviation of SOH's random walk over one equivalent full cycle."""
SOH_WALK_PER_ROOT_DAY = 0.002
"""The standard deviation of SOH's random walk over one day, for calendar ageing."""
RATE_STD = 0.005
"""The stationary standard deviation of the rate, in SOH per equivalent full cycle."""
RATE_MEMORY_CYCLES = 30.0
"""The rate's correlation length, in equivalent full cycles."""
BIAS_MEMORY_SOH = 0.3
"""The change of SOH over which the bias decays by 1/e: a bias belongs to a stage of life."""

# The networks' measurement noise
EXPECTED_BIAS_FORGETTING = 0.9
"""The forgetting factor, per prediction, of the mean of the bias that the networks state."""
EXCESS_BIAS_FACTOR = 60.0
"""The factor on the variance of a cycle's bias beyond the expected. It is taken as noise, but does not average out."""

# The gate
GATE_STDS = 3.0
"""An innovation of more standard deviations is an outlier, and barely counts."""
OUTLIERS_BELIEVED = 3
"""The number of outliers in a row, from one source and on one side, that shows that SOH has jumped."""
INNOVATION_FORGETTING = 0.6
"""The forgetting factor, per measurement, of the mean normalised innovation."""
ADAPTATION_GAIN = 4.0
"""How strongly innovations that keep to one side inflate SOH's variance, so that a fast fade is followed."""

# Sources, as they are stored and sent. The networks' sources are the kinds of cycle.
ANCHORS = "anchors"
TEST = "capacity-test"
OCV_FIT = "ocv-fit"
NEW_CELLS = "new-cells"


class Track(BaseModel):
    """One filter for each cell of a pack. Every list has an entry for each cell."""

    model_config = STORED_SPELLING

    state: list[list[float]]
    """x, (cells, STATES)."""
    covariance: list[list[list[float]]]
    """P, (cells, STATES, STATES)."""
    expected_bias: list[tuple[float, float]]
    """The stationary standard deviation of the bias, and the summed weight of the predictions that it rests on."""
    innovation_mean: dict[str, list[float]] = {}
    """By source, the running mean of the normalised innovations. Every source that has been used has a key."""
    outlier_run: dict[str, list[int]] = {}
    """By source, the number of outliers in a row, signed by their side."""

    @classmethod
    def new(cls, cells: int, soh: float = PRIOR_SOH) -> Self:
        """A track with every cell at the prior."""
        covariance = np.diag(np.square([PRIOR_STD, RATE_STD, 0])).tolist()
        return cls(state=[[soh, 0, 0]] * cells, expected_bias=[(0, 0)] * cells, covariance=[covariance] * cells)

    @property
    def soh(self) -> Floats:
        """Each cell's SOH, as a share of the rating."""
        return np.array(self.state)[:, SOH]

    @property
    def soh_std(self) -> Floats:
        """The standard deviation of each cell's SOH, with the current sensor's gain error."""
        return np.sqrt(np.array(self.covariance)[:, SOH, SOH] + SENSOR_GAIN_STD**2)

    @property
    def sources(self) -> set[str]:
        """The sources that have been used. With none, the track is only the prior."""
        return set(self.innovation_mean)

    def predict(self, cycles: float, days: float, bias_decay: float) -> None:
        """The time update, over `cycles` equivalent full cycles and `days` days.

        `bias_decay` is the share of the bias that outlasts the step if SOH stays as it is, and 0 for a new model.
        """
        rate_decay = np.exp(-cycles / RATE_MEMORY_CYCLES)
        transition = np.diag([1, rate_decay, 1])
        transition[SOH, RATE] = RATE_MEMORY_CYCLES * (1 - rate_decay)
        state, covariance = self._arrays()
        state, covariance = state @ transition.T, transition @ covariance @ transition.T
        covariance[:, SOH, SOH] += SOH_WALK_PER_ROOT_CYCLE**2 * cycles + SOH_WALK_PER_ROOT_DAY**2 * days
        covariance[:, RATE, RATE] += (1 - rate_decay**2) * RATE_STD**2
        # However long the gap, no less is known than at the start.
        _scale_soh(covariance, np.minimum(PRIOR_STD / np.sqrt(covariance[:, SOH, SOH]), 1))

        # The bias's entries of F and Q differ from cell to cell, so they are applied apart.
        decay = bias_decay * np.exp(-np.abs(state[:, SOH] - self.soh) / BIAS_MEMORY_SOH)
        self._store(state, covariance)
        self._decay_bias(decay, (1 - decay**2) * np.array(self.expected_bias)[:, 0] ** 2)
        if not bias_decay:
            self.expected_bias = [(std, 0.0) for std, _ in self.expected_bias]

    def update(self, source: str, soh: Floats, std: Floats, *, biased: bool = False) -> bool:
        """The measurement update, behind the gate. Returns whether any cell was measured.

        `soh` and `std` are (cells,), with NaN where there is no measurement. A `biased` source measures SOH plus bias.
        """
        measured = (soh > SOH_LIMITS[0]) & (soh < SOH_LIMITS[1]) & np.isfinite(std)
        if not measured.any():
            return False
        state, covariance = self._arrays()
        observation = np.array([1.0, 0, biased])  # H
        noise_variance = np.where(measured, std, 1) ** 2 + 1e-8  # R
        innovation = np.where(measured, soh - state @ observation, 0)

        normalised = innovation / np.sqrt(covariance @ observation @ observation + noise_variance)
        jumped, adaptation = self._gate(source, measured, normalised)
        lag_variance = adaptation * np.minimum(covariance[:, SOH, SOH], noise_variance)
        covariance[:, SOH, SOH] += np.where(jumped, innovation**2, lag_variance)

        cross_covariance = covariance @ observation  # P H'
        innovation_variance = cross_covariance @ observation + noise_variance  # S
        gate_weight = np.minimum(1, GATE_STDS**2 * innovation_variance / (innovation**2 + 1e-30)) ** 3
        precision = measured / innovation_variance * gate_weight  # the gain K is P H' times this
        state += cross_covariance * (precision * innovation)[:, None]
        covariance -= cross_covariance[:, :, None] * cross_covariance[:, None, :] * precision[:, None, None]
        self._store(state, covariance)
        return True

    def update_biased(self, source: str, soh: Floats, noise_std: Floats, bias_std: Floats) -> bool:
        """`update` for the networks' prediction, whose error is part noise and part bias. The arrays are (cells,)."""
        expected_std = self._update_expected_bias(np.where(np.isnan(soh), np.inf, bias_std))
        noise_variance = noise_std**2 + EXCESS_BIAS_FACTOR * np.maximum(bias_std - expected_std, 0) ** 2
        return self.update(source, soh, np.sqrt(noise_variance), biased=True)

    def blend_fit(self, soh: Floats, std: Floats, cycles: float) -> bool:
        """Move towards an OCV fit, made after `cycles` equivalent full cycles. Returns whether the fit is a result."""
        state, covariance = self._arrays()
        innovation = soh - state[:, SOH]
        if not ocv_fit.is_result(soh, std):
            if not self.sources:  # the prior stays, with a band that covers the fit
                covariance[:, SOH, SOH] = np.maximum(PRIOR_STD**2, innovation**2 + std**2)
                self._store(state, covariance)
            return False
        blend = ocv_fit.blend(innovation, std, np.sqrt(covariance[:, SOH, SOH]), cycles, first=not self.sources)
        state[:, SOH] += blend.gain * innovation
        _scale_soh(covariance, blend.covariance_factor)
        covariance[:, SOH, SOH] = blend.variance
        self.innovation_mean = self.innovation_mean | {OCV_FIT: [0.0] * len(soh)}
        self._store(state, covariance)
        return True

    def assign(self, source: str | None, soh: Floats, variance: Floats) -> None:
        """Give each cell's SOH a mean and a variance, both (cells,), that were worked out from `source`, if from any.

        The rate and the bias follow by their covariances with SOH, as they do in an update.
        """
        state, covariance = self._arrays()
        step = soh - state[:, SOH]
        covariance[:, SOH, SOH] = prior_variance = np.maximum(covariance[:, SOH, SOH] + step**2, variance)
        regression = covariance[:, SOH] / prior_variance[:, None]
        state += regression * step[:, None]
        state[:, SOH] = soh  # exactly, so that equal cells stay equal
        covariance -= regression[:, :, None] * regression[:, None, :] * (prior_variance - variance)[:, None, None]
        if source:
            self.innovation_mean = self.innovation_mean | {source: [0.0] * len(soh)}
        self._store(state, covariance)

    def inflate(self, variance: Floats) -> None:
        """Add `variance`, (cells,), to that of each cell's SOH."""
        state, covariance = self._arrays()
        covariance[:, SOH, SOH] += variance
        self._store(state, covariance)

    def rescaled_to(self, cells: int, rating_ratio: float) -> "Track":
        """The track under a corrected spec. `rating_ratio` is the old rating over the new.

        If the number of cells has changed, every cell starts from the weakest.
        """
        if not self.sources and (rating_ratio != 1 or cells != len(self.state)):
            return Track.new(cells)
        state = (rating_ratio * np.array(self.state)).tolist()
        covariance = (rating_ratio**2 * np.array(self.covariance)).tolist()
        if cells == len(self.state):
            return self.model_copy(update={"state": state, "covariance": covariance})
        weakest = int(self.soh.argmin())
        return Track(
            state=[state[weakest]] * cells,
            covariance=[covariance[weakest]] * cells,
            expected_bias=[(0, 0)] * cells,
            innovation_mean={source: [0.0] * cells for source in self.innovation_mean},
        )

    def with_new_cells(self, new: Flags) -> "Track":
        """The track with the cells that `new`, (cells,), marks back at the prior."""
        prior, zeros = Track.new(len(new)), [0] * len(new)
        if new.all():
            return prior

        def merged(fresh: list[Any], kept: list[Any]) -> list[Any]:
            return [pair[is_new] for *pair, is_new in zip(kept, fresh, new.tolist(), strict=True)]

        return Track(
            state=merged(prior.state, self.state),
            covariance=merged(prior.covariance, self.covariance),
            expected_bias=merged(prior.expected_bias, self.expected_bias),
            innovation_mean={source: merged(zeros, each) for source, each in self.innovation_mean.items()},
            outlier_run={source: merged(zeros, each) for source, each in self.outlier_run.items()},
        )

    def _gate(self, source: str, measured: Flags, normalised: Floats) -> tuple[Flags, Floats]:
        """Record a source's normalised innovations, and judge from its past whether the estimate lags the truth.

        Returns the cells whose SOH has jumped, and the factor by which one-sided innovations inflate SOH's variance.
        """
        run, mean = (
            np.array(kept.get(source, [0] * len(measured))) for kept in (self.outlier_run, self.innovation_mean)
        )
        outlier_side = np.sign(normalised) * (np.abs(normalised) > GATE_STDS)
        run = np.where(measured, np.where(outlier_side * run > 0, run + outlier_side, outlier_side), run)
        jumped = np.abs(run) >= OUTLIERS_BELIEVED

        persistent = np.minimum(np.maximum(mean * np.sign(normalised), 0), np.abs(normalised))
        adaptation = ADAPTATION_GAIN * persistent**2 * (outlier_side == 0)
        clipped = normalised.clip(-GATE_STDS, GATE_STDS)
        mean = np.where(measured, INNOVATION_FORGETTING * mean + (1 - INNOVATION_FORGETTING) * clipped, mean)

        self.outlier_run = self.outlier_run | {source: np.where(jumped, 0, run).astype(int).tolist()}
        self.innovation_mean = self.innovation_mean | {source: np.where(jumped, 0, mean).tolist()}
        return jumped, adaptation

    def _update_expected_bias(self, bias_std: Floats) -> Floats:
        """Average in the bias that the networks state, favouring the smallest, and return the new mean.

        A cycle with a far smaller bias shares only a part of the old one, so the bias state decays.
        """
        old, weight = np.array(self.expected_bias).T
        weight = EXPECTED_BIAS_FORGETTING * weight + bias_std**-4
        new = old + np.nan_to_num(bias_std - old, posinf=0) * bias_std**-4 / np.maximum(weight, 1e-30)
        ratio = np.minimum(new / np.maximum(old, 1e-9), 1)
        decay = np.where(ratio < 0.8, ratio**2, ratio)
        self._decay_bias(decay, np.maximum(new**2 - (decay * old) ** 2, 0))
        self.expected_bias = list(zip(new.tolist(), weight.tolist(), strict=True))
        return new

    def _decay_bias(self, decay: Floats, process_variance: Floats) -> None:
        """A time update of the bias alone, with each cell's own entries of F and Q."""
        diagonal = np.ones((len(decay), STATES))
        diagonal[:, BIAS] = decay
        state, covariance = self._arrays()
        covariance *= diagonal[:, :, None] * diagonal[:, None, :]
        covariance[:, BIAS, BIAS] += process_variance
        self._store(state * diagonal, covariance)

    def _arrays(self) -> tuple[Floats, Floats]:
        return np.array(self.state, float), np.array(self.covariance, float)

    def _store(self, state: Floats, covariance: Floats) -> None:
        state[:, SOH] = state[:, SOH].clip(*SOH_LIMITS)
        self.state, self.covariance = state.tolist(), covariance.tolist()


def _scale_soh(covariance: Floats, factor: Floats) -> None:
    """Multiply SOH's row and column of each cell's covariance by that cell's `factor`, in place."""
    covariance[:, SOH, :] *= factor[:, None]
    covariance[:, :, SOH] *= factor[:, None]
