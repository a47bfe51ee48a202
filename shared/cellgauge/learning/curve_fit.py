"""OCV against counted charge, and the circuit beside it, fitted to a window by Gauss-Newton.

    V = U(x + lead i400) + exp(scale[piece] + growth coldness) sum(R_k(x) i_k) + H h
    x = start[piece] + count - offset hours

Nothing here knows a chemistry's curve, or where empty and full are. What the window cannot tell stays in the
covariance: above all OCV against resistance, where the current was steady.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

from cellgauge.cell.circuit import DIFFUSION_BRANCH, RESISTANCE_SOC, TIME_CONSTANTS_S, Circuit
from cellgauge.learning.landmarks import Landmark, Visits, visits
from cellgauge.learning.observations import Observations
from cellgauge.learning.placing import ocv_at
from cellgauge.numerics.arrays import Flags, Floats, Ints

MOST_KNOTS, CLOSEST_KNOTS, SHAPE_KNOTS = 80, 0.01, 9
BRANCHES, FAST = len(TIME_CONSTANTS_S), 2
"""The first `FAST` branches share one shape over charge, and the slower ones another."""
ROUNDS, SETTLED = 10, 0.002

NOISE_V, NOISE_OF_SLOPE, LEAST_NOISE = 0.003, 0.003, 0.5
NOISE_OF_BRANCH = np.array([0.03, 0.1, 0.1, 0.1, 0.1])
INDEPENDENT_BINS, MOST_INDEPENDENT = 4.0, 150.0
"""The model's error lasts for some bins, and comes back each cycle. So a window counts for no more than this."""
STEP_STD, MOST_STEPS = 0.2, 6.0
"""Likewise for the steps of current, which measure the fastest branches."""
BENDING_V = {True: 0.8, False: 2.5}
"""How fast OCV's slope may change, per root of the charge, for LFP and for the oxides. Knees are outliers from it."""
LEAST_SLOPE_V, RISE_STD_V = ([3.9, 4.1, 4.15], [0.05, 0.15, 0.8]), 0.001
"""An oxide's OCV rises at least so fast at these voltages. On a flat top, a misplaced piece would never come back."""
COMMON_STD, BRANCH_STD = 0.7, np.array([0.4, 0.5, 0.5, 0.45, 0.3])
"""Of the logarithms of resistance. The slowest branch is held tightly, because it trades against capacity."""
SHAPE_STD, SHAPE_SPAN, PIECE_STD = (0.2, 0.4), 0.2, 0.12
GROWTH_STD, LEAD_STD_H, OFFSET_STD = 0.01, 0.008, 0.002
HYSTERESIS_STD_V = 0.003


class Layout(NamedTuple):
    """Where each kind of parameter begins. OCV's knots come first."""

    branch: int
    shape: int
    growth: int
    lead: int
    hysteresis: int
    offset: int
    start: int
    scale: int
    past: int
    size: int

    @classmethod
    def of(cls, knots: int, pieces: int) -> "Layout":
        return cls(*np.cumsum([knots, BRANCHES, 2 * SHAPE_KNOTS, 1, 1, 1, 1, pieces, pieces, pieces]).tolist())


@dataclass(frozen=True)
class CurveFit:
    knots: Floats
    shape_knots: Floats
    layout: Layout
    values: Floats
    covariance: Floats
    """Of OCV and the circuit: the first `layout.start` values."""
    position: Floats
    """Of each bin that the model explains."""
    misfit: Floats
    """Of every bin, over the error that is expected of it."""
    empty: Landmark | None
    full: Landmark | None
    rmse_v: float
    load_v: float
    """The root of its mean square."""

    @property
    def ocv_v(self) -> Floats:
        return self.values[: self.layout.branch]

    def resistance_v(self, at: Floats) -> Floats:
        """For each branch at each position, at 25 Celsius."""
        layout = self.layout
        shapes = self.values[layout.shape : layout.growth].reshape(2, -1)
        fast, slow = (np.interp(at, self.shape_knots, shape) for shape in shapes)
        by_branch = np.where(np.arange(BRANCHES)[:, None] < FAST, fast, slow)
        return np.exp(self.values[layout.branch : layout.shape, None] + by_branch)


def between(knots: Floats, at: Floats) -> tuple[Ints, Floats]:
    """The even knot below each point, and the share of the way to the next. Beyond the ends, it extrapolates."""
    steps = (at - knots[0]) / (knots[1] - knots[0])
    below = np.floor(steps).clip(0, len(knots) - 2).astype(int)
    return below, steps - below


class _Problem:
    def __init__(
        self, seen: Observations, prior: Circuit, lfp: bool, start: Floats, linked: Flags, capacity: float
    ) -> None:
        self.seen, self.start, self.linked, self.lfp = seen, start, linked, lfp
        position = start[seen.piece] + seen.count
        low, high = position.min() - 0.02, position.max() + 0.02
        self.knots = np.linspace(low, high, int(np.clip((high - low) / CLOSEST_KNOTS, 5, MOST_KNOTS)))
        self.shape_knots = np.linspace(low, high, SHAPE_KNOTS)
        self.layout = layout = Layout.of(len(self.knots), len(start))
        self.mean, self.precision = np.zeros(layout.size), np.zeros((layout.size, layout.size))
        self._set_prior(prior, capacity)
        self.share = seen.weight * min(1 / INDEPENDENT_BINS, MOST_INDEPENDENT / seen.weight.sum())
        self.bends = np.diff(np.eye(len(self.knots)), 2, axis=0)
        self.rises = np.diff(np.eye(len(self.knots)), axis=0)

    def _set_prior(self, prior: Circuit, capacity: float) -> None:
        layout, pieces, count = self.layout, self.seen.pieces, len(self.start)
        middle_v = prior.middle_v
        shape = np.interp(self.shape_knots / capacity, RESISTANCE_SOC, np.log(prior.resistance_v[0] / middle_v[0]))
        apart = np.abs(self.shape_knots[:, None] - self.shape_knots) / SHAPE_SPAN
        size = 1 + 2 * shape
        alike = (1 + apart) * np.exp(-apart) * np.outer(size, size) + 1e-3 * np.eye(SHAPE_KNOTS)
        singles = np.square([GROWTH_STD, LEAD_STD_H, HYSTERESIS_STD_V, OFFSET_STD])
        for first, mean, covariance in (
            (layout.branch, np.log(middle_v), COMMON_STD**2 + np.diag(BRANCH_STD**2)),
            (layout.shape, shape, SHAPE_STD[0] ** 2 * alike),
            (layout.shape + SHAPE_KNOTS, shape, SHAPE_STD[1] ** 2 * alike),
            (layout.growth, [prior.growth_per_k, prior.lead_s / 3600, prior.hysteresis_v, 0], np.diag(singles)),
        ):
            block = slice(first, first + len(covariance))
            self.mean[block], self.precision[block, block] = mean, np.linalg.inv(covariance)
        # The first guess only keeps a piece from wandering off, and all of them together say next to nothing.
        stds = np.concatenate([np.full(count, 0.15 * np.sqrt(count)), np.full(count, PIECE_STD), pieces.past_std])
        own = np.arange(layout.start, layout.size)
        self.mean[own] = np.concatenate([self.start, np.zeros(count), pieces.past_c_rate])
        self.precision[own, own] = stds**-2

    def voltages(self, values: Floats) -> tuple[Floats, Floats, Floats, sparse.csr_array]:
        """The bins' positions; and the residuals, their expected sizes and the Jacobian, of bins and then of steps."""
        seen, layout, ocv_v = self.seen, self.layout, values[: self.layout.branch]
        position = values[layout.start + seen.piece] + seen.count - values[layout.offset] * seen.hours
        lagged = seen.lagged + values[layout.past + seen.resumed, None] * seen.memory
        cold = np.exp(values[layout.growth] * seen.coldness_k)
        surface = position + values[layout.lead] * cold * lagged[:, DIFFUSION_BRANCH]
        knot, along = between(self.knots, surface)
        slope = np.interp(surface, self.knots, np.gradient(ocv_v, self.knots))
        bend, part = between(self.shape_knots, position.clip(self.shape_knots[0], self.shape_knots[-1]))
        shapes = values[layout.shape : layout.growth].reshape(2, -1)
        shape = (shapes[:, bend] * (1 - part) + shapes[:, bend + 1] * part)[(np.arange(BRANCHES) >= FAST) * 1].T
        resistance_v = np.exp(values[layout.branch : layout.shape] + shape + values[layout.scale + seen.piece, None])
        resistance_v *= cold[:, None]

        def by_resistance(branch_v: Floats) -> list[tuple[Ints | int, Floats]]:
            fast_v, slow_v = branch_v[:, :FAST].sum(axis=1), branch_v[:, FAST:].sum(axis=1)
            fast, slow = layout.shape + bend, layout.shape + SHAPE_KNOTS + bend
            return [
                *((layout.branch + branch, branch_v[:, branch]) for branch in range(BRANCHES)),
                *((fast, fast_v * (1 - part)), (fast + 1, fast_v * part)),
                *((slow, slow_v * (1 - part)), (slow + 1, slow_v * part)),
                (layout.scale + seen.piece, fast_v + slow_v),
                (layout.growth, (fast_v + slow_v) * seen.coldness_k),
            ]

        branch_v, hysteresis_v = resistance_v * lagged, values[layout.hysteresis]
        modelled_v = ocv_v[knot] * (1 - along) + ocv_v[knot + 1] * along + branch_v.sum(axis=1)
        by_past = slope * values[layout.lead] * cold * seen.memory[:, DIFFUSION_BRANCH]
        of_bins = [
            *by_resistance(branch_v),
            *((knot, 1 - along), (knot + 1, along)),
            (layout.lead, slope * cold * lagged[:, DIFFUSION_BRANCH]),
            (layout.hysteresis, seen.hysteresis),
            (layout.offset, -slope * seen.hours),
            (layout.start + seen.piece, slope),
            (layout.past + seen.resumed, (resistance_v * seen.memory).sum(axis=1) + by_past),
        ]
        noise_v2 = NOISE_V**2 + (np.abs(branch_v) @ NOISE_OF_BRANCH) ** 2 + (NOISE_OF_SLOPE * slope) ** 2
        noise_v2 += (0.6 * hysteresis_v * seen.hysteresis_doubt) ** 2
        noise_v2 += (resistance_v[:, 0] * seen.step_c_rate / seen.samples) ** 2  # the two are seldom read at one moment

        step_v = resistance_v * -np.expm1(-seen.interval_s[:, None] / np.maximum(TIME_CONSTANTS_S, 1e-9))
        stepped_v = step_v.sum(axis=1)
        step_noise_v = np.hypot(STEP_STD * stepped_v, 0.01 / np.maximum(seen.step_c_rate, 1e-6))
        return (
            position,
            np.concatenate([seen.voltage_v - modelled_v - hysteresis_v * seen.hysteresis, seen.step_v - stepped_v]),
            np.concatenate([np.sqrt(noise_v2), step_noise_v]),
            sparse.vstack([self._matrix(of_bins), self._matrix(by_resistance(step_v))], "csr"),
        )

    def _matrix(self, entries: list[tuple[Ints | int, Floats]]) -> sparse.csr_array:
        rows = len(self.seen)
        columns, slopes = np.empty((rows, len(entries)), np.int32), np.empty((rows, len(entries)))
        for number, (column, slope) in enumerate(entries):
            columns[:, number], slopes[:, number] = column, slope
        ends = np.arange(rows + 1, dtype=np.int32) * len(entries)
        return sparse.csr_array((slopes.ravel(), columns.ravel(), ends), (rows, self.layout.size))

    def add_curve(self, values: Floats, matrix: Floats, vector: Floats) -> None:
        """OCV is smooth but for its knees, and does not fall."""
        knots, spacing = self.layout.branch, self.knots[1] - self.knots[0]
        bends_v, rises_v = self.bends @ values[:knots], self.rises @ values[:knots]
        by_bend = 1 / ((BENDING_V[self.lfp] * spacing**1.5) ** 2 + bends_v**2 / 2)
        least_v = spacing * (not self.lfp) * np.interp(values[1:knots], *LEAST_SLOPE_V)
        by_rise = (rises_v < least_v) / RISE_STD_V**2
        precision = (self.bends.T * by_bend) @ self.bends + (self.rises.T * by_rise) @ self.rises
        matrix[:knots, :knots] += precision + 1e-2 * np.eye(knots)
        vector[:knots] += self.rises.T @ (by_rise * least_v) - precision @ values[:knots]

    def add_links(self, values: Floats, matrix: Floats, vector: Floats) -> None:
        """A piece starts where the one before ended. A link that the voltages contradict loses its hold."""
        layout, pieces, after = self.layout, self.seen.pieces, np.flatnonzero(self.linked)
        hours = np.zeros(len(self.start))
        np.maximum.at(hours, self.seen.piece, self.seen.hours)
        rows = np.zeros((len(after), layout.size))
        rows[np.arange(len(after)), layout.start + after] = 1
        rows[np.arange(len(after)), layout.start + after - 1] = -1
        rows[:, layout.offset] = hours[after - 1]
        off = pieces.moved[after - 1] - rows @ values
        precision = 1 / (pieces.link_std[after] ** 2 + off**2 / 3)
        used = slice(layout.offset, layout.scale)
        matrix[used, used] += (rows[:, used].T * precision) @ rows[:, used]
        vector += rows.T @ (precision * off)

    def add_visits(self, visits: Visits, values: Floats, matrix: Floats, vector: Floats) -> None:
        """The pieces that reached one end of the curve reached the same place."""
        if len(visits.rows) > 1:
            starts = self.layout.start + self.seen.piece[visits.rows]
            at = values[starts] + self.seen.count[visits.rows]
            each = 1 / (visits.std**2 + (at - np.median(at)) ** 2 / 3)
            precision = np.diag(each) - np.outer(each, each) / each.sum()
            matrix[np.ix_(starts, starts)] += precision
            vector[starts] -= precision @ at


def fit_curve(
    seen: Observations, prior: Circuit, lfp: bool, guess: Circuit, capacity: float, start: Floats, linked: Flags
) -> CurveFit:
    """`guess`, of this `capacity`, is where the descent starts, and `start` and `linked` are from placing on it."""
    problem = _Problem(seen, prior, lfp, start, linked, capacity)
    layout, bins, values = problem.layout, len(seen), problem.mean.copy()
    values[: layout.branch] = ocv_at(guess, problem.knots / capacity)
    values[layout.branch : layout.shape] = np.log(guess.middle_v)
    starts, ends = slice(layout.start, layout.scale), visits(seen, guess, lfp)
    limits = np.full(layout.size, 0.7)
    limits[: layout.branch], limits[starts], limits[layout.past :] = np.inf, 0.04, np.inf
    stepped = seen.weight * (seen.step_c_rate > 0.1) * (seen.interval_s <= 60)
    shares = np.concatenate([problem.share, stepped * min(0.5, MOST_STEPS / max(stepped.sum(), 1e-9))])
    for number in range(ROUNDS):
        position, residual_v, noise_v, jacobian = problem.voltages(values)
        misfit = residual_v / noise_v
        noise_v[:bins] *= max(1.48 * np.median(np.abs(misfit[:bins])), LEAST_NOISE)
        trust = 1.25 / (1 + (residual_v / noise_v) ** 2 / 4)  # Student's t, with four degrees of freedom
        weighted = jacobian.T.tocsr() * (shares * trust / noise_v**2)
        matrix = (weighted @ jacobian).toarray()
        # All the pieces could slide together with the curve. Those that the voltage places best are held in the mean.
        held = np.diag(matrix)[starts] + 1e-6
        matrix[starts, starts] += np.outer(held, held) / (1e-4 * held.sum()) ** 2
        matrix += problem.precision
        vector = weighted @ residual_v + problem.precision @ (problem.mean - values)
        problem.add_curve(values, matrix, vector)
        problem.add_links(values, matrix, vector)
        for end in ends:
            problem.add_visits(end, values, matrix, vector)
        if number == 0:  # the curve is not yet the pack's own, and must not move the pieces
            matrix[starts, starts] += 1e9 * np.eye(len(start))
        factor = cho_factor(matrix, check_finite=False)
        step = cho_solve(factor, vector, check_finite=False).clip(-limits, limits)
        values = values + step
        values[layout.growth : layout.offset] = values[layout.growth : layout.offset].clip(0, [0.07, 0.05, 0.06])
        moved = np.average(np.abs(step[starts]), weights=held)
        moved = max(moved, np.abs(step[layout.branch : layout.shape]).max() / 20)
        if number > 2 and moved < SETTLED:
            break
    position, residual_v = problem.voltages(values)[:2]
    explained = trust[:bins] > min(0.15, np.median(trust[:bins]) / 2)
    return CurveFit(
        problem.knots,
        problem.shape_knots,
        layout,
        values,
        cho_solve(factor, np.eye(layout.size, layout.start), check_finite=False)[: layout.start],
        position[explained],
        np.abs(misfit[:bins]),
        ends[0].landmark(position, seen.weight),
        ends[1].landmark(position, seen.weight),
        float(np.sqrt(np.average(residual_v[:bins] ** 2, weights=seen.weight * trust[:bins]))),
        float(np.sqrt(np.average(seen.load_v(guess) ** 2, weights=seen.weight))),
    )
