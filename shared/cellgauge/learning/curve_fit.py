"""OCV against counted charge, and the circuit beside it, fitted to a window by Gauss-Newton.

    V = U(x + lead i400) + exp(scale[piece] + growth coldness) sum(R_k(x) i_k) + H h
    x = start[piece] + count - offset hours

Nothing here knows a chemistry's curve, or where empty and full are. What the window cannot tell stays in the
covariance: above all OCV against resistance, where the current was steady.

The package's docstring gives the units, and the origin of the constants.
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

MOST_KNOTS = 80
"""The most knots of the piecewise linear OCV."""
CLOSEST_KNOTS = 0.01
"""The spacing of OCV's knots that is aimed at, in charge."""
SHAPE_KNOTS = 9
"""The knots of each shape of resistance over charge."""
BRANCHES = len(TIME_CONSTANTS_S)
"""The ohmic resistance and the RC branches."""
FAST = 2
"""This many of the fastest branches share one shape over charge, and the slower ones another."""
MAX_ITERATIONS = 10
"""Of Gauss-Newton."""
CONVERGED_STEP = 0.002
"""The iteration ends once the pieces move less than this, in charge, and log resistance less than 20 times this."""

NOISE_V = 0.003
"""The standard deviation of a bin's voltage at rest."""
NOISE_OF_SLOPE = 0.003
"""The standard deviation of a bin's position. OCV's slope turns it into volts."""
LEAST_NOISE = 0.5
"""The noise is rescaled to the residuals, but never to less than this share."""
NOISE_OF_BRANCH = np.array([0.03, 0.1, 0.1, 0.1, 0.1])
"""The relative standard deviation of each branch's voltage."""
INDEPENDENT_BINS = 4.0
"""The model's error lasts for some bins, so this many count as one measurement."""
MOST_INDEPENDENT = 150.0
"""The model's error comes back in each cycle, so a window counts as at most this many measurements."""
STEP_STD = 0.2
"""The relative standard deviation of the voltage's response to steps of current, which measure the fastest branches."""
MOST_STEPS = 6.0
"""All of a window's steps count as at most this many measurements."""
BENDING_V = {True: 0.8, False: 2.5}
"""How fast OCV's slope may change, per root of the charge. Knees are outliers from it."""
LEAST_SLOPE_V = ([3.9, 4.1, 4.15], [0.05, 0.15, 0.8])
"""Voltages, and the least slope of an oxide's OCV at each. On a flat top, a misplaced piece would never come back."""
RISE_STD_V = 0.001
"""How tightly the rise between two knots is held to its least value."""
COMMON_STD = 0.7
"""The prior standard deviation of log resistance that all branches share."""
BRANCH_STD = np.array([0.4, 0.5, 0.5, 0.45, 0.3])
"""Each branch's own prior standard deviation of log resistance. The slowest trades against capacity, so it is tight."""
SHAPE_STD = (0.2, 0.4)
"""The prior standard deviations of the fast and the slow shape of log resistance."""
SHAPE_SPAN = 0.2
"""The correlation length of those shapes, in charge."""
PIECE_STD = 0.12
"""The prior standard deviation of each piece's own scale of log resistance."""
GROWTH_STD = 0.01
"""The prior standard deviation of the growth of log resistance for each kelvin of cold."""
LEAD_STD_H = 0.008
"""The prior standard deviation of the diffusion lead."""
OFFSET_STD = 0.002
"""The prior standard deviation of the current sensor's offset, as a C-rate."""
HYSTERESIS_STD_V = 0.003
"""The prior standard deviation of the hysteresis voltage."""


class Layout(NamedTuple):
    """The index at which each kind of parameter begins in the parameter vector. OCV's knots come first."""

    branch: int
    shape: int
    growth: int
    lead: int
    hysteresis: int
    offset: int
    start: int
    """Each piece's starting position."""
    scale: int
    """Each piece's scale of log resistance."""
    past: int
    """Each piece's unknown current before its gap."""
    size: int
    """The length of the vector."""

    @classmethod
    def of(cls, knots: int, pieces: int) -> "Layout":
        """The layout for this many knots of OCV and pieces."""
        return cls(*np.cumsum([knots, BRANCHES, 2 * SHAPE_KNOTS, 1, 1, 1, 1, pieces, pieces, pieces]).tolist())


@dataclass(frozen=True)
class CurveFit:
    """OCV and the circuit over the range of charge that the window covers."""

    knots: Floats
    """The positions of OCV's knots, evenly spaced."""
    shape_knots: Floats
    """The positions of the knots of resistance."""
    layout: Layout
    values: Floats
    """The parameter vector, as `layout` divides it."""
    covariance: Floats
    """Of OCV and the circuit: the first `layout.start` values."""
    position: Floats
    """Of each bin that the model explains."""
    misfit: Floats
    """Of every bin, over the error that is expected of it."""
    empty: Landmark | None
    """Where the pack was seen to be empty, if it was. `full` is likewise."""
    full: Landmark | None
    rmse_v: float
    load_v: float
    """The RMS overpotential."""

    @property
    def ocv_v(self) -> Floats:
        """The OCV at each of `knots`."""
        return self.values[: self.layout.branch]

    def resistance_v(self, at: Floats) -> Floats:
        """The resistance at the positions `at`, as (branches, positions), at 25 °C."""
        layout = self.layout
        shapes = self.values[layout.shape : layout.growth].reshape(2, -1)
        fast, slow = (np.interp(at, self.shape_knots, shape) for shape in shapes)
        by_branch = np.where(np.arange(BRANCHES)[:, None] < FAST, fast, slow)
        return np.exp(self.values[layout.branch : layout.shape, None] + by_branch)


def knot_and_fraction(knots: Floats, at: Floats) -> tuple[Ints, Floats]:
    """For each of `at`: the evenly spaced knot below, and the fraction of the way to the next. The ends extrapolate."""
    steps = (at - knots[0]) / (knots[1] - knots[0])
    below = np.floor(steps).clip(0, len(knots) - 2).astype(int)
    return below, steps - below


class _Problem:
    """The least-squares problem. Each `add_` method adds its terms to the normal equations, `matrix` and `vector`."""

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
        branch_c_rate = seen.branch_c_rate + values[layout.past + seen.resumed, None] * seen.past_share
        cold = np.exp(values[layout.growth] * seen.coldness_k)
        surface = position + values[layout.lead] * cold * branch_c_rate[:, DIFFUSION_BRANCH]
        knot, along = knot_and_fraction(self.knots, surface)
        slope = np.interp(surface, self.knots, np.gradient(ocv_v, self.knots))
        bend, part = knot_and_fraction(self.shape_knots, position.clip(self.shape_knots[0], self.shape_knots[-1]))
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

        branch_v, hysteresis_v = resistance_v * branch_c_rate, values[layout.hysteresis]
        modelled_v = ocv_v[knot] * (1 - along) + ocv_v[knot + 1] * along + branch_v.sum(axis=1)
        by_past = slope * values[layout.lead] * cold * seen.past_share[:, DIFFUSION_BRANCH]
        of_bins = [
            *by_resistance(branch_v),
            *((knot, 1 - along), (knot + 1, along)),
            (layout.lead, slope * cold * branch_c_rate[:, DIFFUSION_BRANCH]),
            (layout.hysteresis, seen.hysteresis),
            (layout.offset, -slope * seen.hours),
            (layout.start + seen.piece, slope),
            (layout.past + seen.resumed, (resistance_v * seen.past_share).sum(axis=1) + by_past),
        ]
        noise_v2 = NOISE_V**2 + (np.abs(branch_v) @ NOISE_OF_BRANCH) ** 2 + (NOISE_OF_SLOPE * slope) ** 2
        noise_v2 += (0.6 * hysteresis_v * seen.hysteresis_half_range) ** 2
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
    """Fit OCV and the circuit to a window, by Gauss-Newton with robust weights.

    The iteration starts from `guess`, whose capacity is `capacity`. `start` and `linked`, both (pieces,), are what
    `place` found on that guess.
    """
    problem = _Problem(seen, prior, lfp, start, linked, capacity)
    layout, bins, values = problem.layout, len(seen), problem.mean.copy()
    values[: layout.branch] = ocv_at(guess, problem.knots / capacity)
    values[layout.branch : layout.shape] = np.log(guess.middle_v)
    starts, ends = slice(layout.start, layout.scale), visits(seen, guess, lfp)
    limits = np.full(layout.size, 0.7)
    limits[: layout.branch], limits[starts], limits[layout.past :] = np.inf, 0.04, np.inf
    stepped = seen.weight * (seen.step_c_rate > 0.1) * (seen.interval_s <= 60)
    shares = np.concatenate([problem.share, stepped * min(0.5, MOST_STEPS / max(stepped.sum(), 1e-9))])
    for number in range(MAX_ITERATIONS):
        position, residual_v, noise_v, jacobian = problem.voltages(values)
        misfit = residual_v / noise_v
        noise_v[:bins] *= max(1.48 * np.median(np.abs(misfit[:bins])), LEAST_NOISE)
        robust_weight = 1.25 / (1 + (residual_v / noise_v) ** 2 / 4)  # Student's t, with four degrees of freedom
        weighted = jacobian.T.tocsr() * (shares * robust_weight / noise_v**2)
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
        if number > 2 and moved < CONVERGED_STEP:
            break
    position, residual_v = problem.voltages(values)[:2]
    explained = robust_weight[:bins] > min(0.15, np.median(robust_weight[:bins]) / 2)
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
        float(np.sqrt(np.average(residual_v[:bins] ** 2, weights=seen.weight * robust_weight[:bins]))),
        float(np.sqrt(np.average(seen.load_v(guess) ** 2, weights=seen.weight))),
    )
