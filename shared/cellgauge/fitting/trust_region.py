"""Fitting all the tables at once by a trust-region method with Steihaug's steps (Wang 2026, section 4)."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import OptimizeResult, minimize

from cellgauge.fitting.parameters import MIN_OCV_SLOPE_V, OCV_KNOTS
from cellgauge.fitting.residuals import Residuals
from cellgauge.numerics.arrays import Floats, Ints
from cellgauge.numerics.compiled import compiled

UNIT_V = 0.01
"""An RMS error of this size costs 1."""
ROBUST_V = 0.05
"""A larger error counts in proportion, not squared, so that the steep end of a discharge does not rule the fit."""
_FAR_OFF = 15.0
"""Above this cost, as after a poor first guess, a round that gains well is not counted against the limit."""
_FALLING_OCV = 2e3
"""The penalty on each square volt by which OCV fails to rise."""
_STEPS_PER_ROUND = 4
"""The accepted steps after which the unknowns are scaled anew."""
_TRIES_PER_ROUND = 16
"""The most steps that a round tries."""


class _Cost:
    """The robust mean square error plus the penalties, with its gradient and Gauss-Newton Hessian."""

    def __init__(self, residuals: Residuals, weight: Floats, guess: Floats, stiffness: Floats) -> None:
        self._residuals, self._guess, self._stiffness = residuals, guess, stiffness
        self._weight = weight / weight.sum() / UNIT_V**2
        self._rises = np.diff(np.eye(len(guess))[residuals.parameters.ocv_at], axis=0)
        self._expanded: tuple[Floats, Floats, Floats] | None = None

    def _shortfall_v(self, values: Floats) -> Floats:
        return np.minimum(self._rises @ values - MIN_OCV_SLOPE_V * np.diff(OCV_KNOTS), 0)

    def _error_v(self, values: Floats) -> Floats:
        return self._residuals.model_v(values) - self._residuals.voltage_v

    def __call__(self, values: Floats) -> float:
        with np.errstate(all="ignore"):
            loss = 2 * ROBUST_V**2 * (np.sqrt(1 + (self._error_v(values) / ROBUST_V) ** 2) - 1)
        strayed = values - self._guess
        cost = self._weight @ loss + strayed @ self._stiffness @ strayed
        return float(cost + _FALLING_OCV * np.sum(self._shortfall_v(values) ** 2)) if np.isfinite(cost) else np.inf

    def expand(self, values: Floats) -> tuple[Floats, Floats]:
        if self._expanded is None or not np.array_equal(self._expanded[0], values):
            error_v, shortfall_v = self._error_v(values), self._shortfall_v(values)
            gradient, half = np.zeros(len(values)), np.zeros(self._stiffness.shape)
            weight = self._weight / np.sqrt(1 + (error_v / ROBUST_V) ** 2)
            _accumulate(*self._residuals.derivative(values), weight, error_v, gradient, half)
            falling = self._rises[shortfall_v < 0]
            gradient += self._stiffness @ (values - self._guess) + _FALLING_OCV * shortfall_v @ self._rises
            hessian = half + half.T + self._stiffness + _FALLING_OCV * falling.T @ falling
            self._expanded = (values.copy(), 2 * gradient, 2 * hessian)
        return self._expanded[1:]


def solve(
    residuals: Residuals,
    weight: Floats,
    start: Floats,
    guess: Floats,
    stiffness: Floats,
    rounds: int,
    on_round: Callable[[], None],
) -> Floats:
    """The unknowns that fit best, searched from `start` and held by `stiffness` towards `guess`."""
    cost = _Cost(residuals, weight, guess, stiffness)
    values, before = start, cost(start)
    while rounds:
        values, after = _round(cost, values, radius=0.5 * np.sqrt(before))
        on_round()
        if before - after < 2e-3 * after:
            break
        if after < _FAR_OFF or after > 0.9 * before:
            rounds -= 1
        before = after
    return values


def _round(cost: _Cost, origin: Floats, radius: float) -> tuple[Floats, float]:
    """A few steps in unknowns scaled by the Hessian at `origin` (D in Eq. 13), where conjugate gradients are quick."""
    hessian = cost.expand(origin)[1] + 2e-3 * np.eye(len(origin))
    scale = solve_triangular(cholesky(hessian), np.eye(len(origin)))
    costs: set[float] = set()

    def count_steps(intermediate_result: OptimizeResult) -> None:
        """A step that is refused needs no new derivatives, so it costs little and is not counted."""
        costs.add(intermediate_result.fun)
        if len(costs) >= _STEPS_PER_ROUND:
            raise StopIteration

    result: OptimizeResult = minimize(
        lambda step: cost(origin + scale @ step),
        np.zeros(len(origin)),
        method="trust-ncg",
        callback=count_steps,
        jac=lambda step: scale.T @ cost.expand(origin + scale @ step)[0],
        hessp=lambda step, along: scale.T @ (cost.expand(origin + scale @ step)[1] @ (scale @ along)),
        options={"maxiter": _TRIES_PER_ROUND, "initial_trust_radius": min(radius, 100), "gtol": 1e-3},
    )
    return origin + scale @ result.x, result.fun


@compiled
def _accumulate(index: Ints, slope: Floats, weight: Floats, error_v: Floats, gradient: Floats, half: Floats) -> None:
    """J' W e into `gradient`, and into `half` a matrix that gives J' W J when added to its transpose."""
    for row in range(len(weight)):
        for first in range(index.shape[1]):
            place, weighted = np.uint64(index[row, first]), weight[row] * slope[row, first]
            gradient[place] += weighted * error_v[row]
            half[place, place] += weighted * slope[row, first] / 2
            for second in range(first):
                half[place, np.uint64(index[row, second])] += weighted * slope[row, second]
