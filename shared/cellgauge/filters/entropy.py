"""GMMEE-SRCKF (Zhao, section 3.1 and appendix). MEE, GMEE and MMEE are the same code with settings held fixed.

The errors are whitened (Eq. 24 to 28): one for each state, and a last one for the measurement.
"""

import math
from typing import Annotated, NamedTuple

from cellgauge.cell.equations import EcmState
from cellgauge.cell.tables import Tables
from cellgauge.filters.algebra import Matrix, Vector, cholesky, dot, solve
from cellgauge.filters.base import (
    UNKNOWN_STD,
    Measurement,
    Method,
    Setting,
    StringState,
    runner,
    settings_of,
)
from cellgauge.filters.kalman import MAX_BRANCH_V, STATES, KalmanTuning, report
from cellgauge.filters.square_root import SquareRootCell, predict, update, weighted_gain
from cellgauge.numerics.compiled import kernel, subroutine
from cellgauge.numerics.simd import Lanes, any_lane, exp, log, where, zeros
from cellgauge.signals.screening import Step

ERRORS = STATES + 1
MAX_ITERATIONS = 4
"""Of the fixed-point iteration. Set by hand, to bound a step's cost."""
GAIN_TOLERANCE = 1e-2
"""The iteration ends once the gain changes by less than this share."""
FLOOR = 0.01
"""No difference of errors is taken as less than this share of the kernel's width: a shape under 2 divides by it."""
_LOG_FLOOR = math.log(FLOOR)
_LOG_ROOT_2PI = math.log(2 * math.pi) / 2


class EntropyTuning(KalmanTuning):
    """Adds two generalised Gaussian kernels. A shape of 2 is Gaussian, and a width is in whitened errors."""

    shape: Annotated[Lanes, Setting(2.0, 0.5, 4.0)]
    width: Annotated[Lanes, Setting(0.3, 1e-4, 30.0)]
    second_shape: Annotated[Lanes, Setting(2.0, 0.5, 4.0)]
    second_width: Annotated[Lanes, Setting(1.0, 1e-4, 30.0)]
    mixture: Annotated[Lanes, Setting(0.5, 0.01, 1.0)]  # the first kernel's share
    difference: Annotated[Lanes, Setting(0.0)]  # 1 for Eq. 37's difference


@kernel
def _log_gamma(value: Lanes) -> Lanes:
    """Stirling's series, three steps up. It is good to five digits."""
    x = value + 3
    return (
        (x - 0.5) * log(x)
        - x
        + _LOG_ROOT_2PI
        + (1 - 1 / (30 * x * x)) / (12 * x)
        - log(value * (value + 1) * (value + 2))
    )


class _Kernel(NamedTuple):
    shape: Lanes
    width: Lanes
    height: Lanes
    """Of Eq. 8, times the width's share of the power of the difference in Eq. 37."""
    weight: Lanes
    """Eq. 37's l."""


@kernel
def _kernel(share: Lanes, shape: Lanes, width: Lanes) -> _Kernel:
    height = shape / 2 * exp((shape - 3) * log(width) - _log_gamma(1 / shape))
    return _Kernel(shape, width, height, share * shape * exp(-shape * log(width)))


@kernel
def _pair(each: _Kernel, log_distance: Lanes) -> Lanes:
    return each.height * exp((each.shape - 2) * log_distance - min(exp(each.shape * log_distance), 60.0))


@subroutine
def _add_kernel(errors: Vector, each: _Kernel, difference: Lanes, omega: Matrix) -> None:
    """Add one kernel's part of Omega: its sum of squares (Eq. 38), or the difference that Eq. 37 really has."""
    pairs, sums, alone = zeros(ERRORS, ERRORS), zeros(ERRORS), _pair(each, _LOG_FLOOR)
    for first in range(ERRORS):
        pairs[first, first] = alone
        for second in range(first):
            distance = max(abs(errors[first] - errors[second]) / each.width, FLOOR)
            pairs[first, second] = pairs[second, first] = _pair(each, log(distance))
    for first in range(ERRORS):
        for second in range(ERRORS):
            sums[first] += pairs[first, second]
    for first in range(ERRORS):
        for second in range(first + 1):
            diagonal = where(first == second, sums[first], 0.0)
            squares = diagonal**2 + dot(pairs[first], pairs[second])
            omega[first, second] += each.weight * where(difference > 0, diagonal - pairs[first, second], squares)


@kernel
def _next_gain(
    tuning: EntropyTuning,
    kernels: tuple[_Kernel, _Kernel],
    root_jacobian: Vector,
    std_v: Lanes,
    innovation_v: Lanes,
    gain: Vector,
    solved: Vector,
) -> None:
    """One round of Eq. 38, for the gain instead of the state."""
    errors, omega, system, root = zeros(ERRORS), zeros(ERRORS, ERRORS), zeros(STATES, STATES), zeros(STATES, STATES)
    for state in range(STATES):
        errors[state] = -gain[state] * innovation_v
    errors[STATES] = innovation_v * (1 - dot(root_jacobian, gain)) / std_v
    _add_kernel(errors, kernels[0], tuning.difference, omega)
    if any_lane(tuning.mixture < 1):
        _add_kernel(errors, kernels[1], tuning.difference, omega)
    for row in range(STATES):
        with_measurement = omega[STATES, row] + root_jacobian[row] / std_v * omega[STATES, STATES]
        solved[row] = with_measurement / std_v
        for column in range(row + 1):
            system[row, column] = (
                omega[row, column]
                + (root_jacobian[row] * omega[STATES, column] + with_measurement * root_jacobian[column]) / std_v
            )
    cholesky(system, root)
    solve(root, solved)


@kernel
def _step_gmmee(
    tables: Tables,
    tuning: EntropyTuning,
    ecm: EcmState,
    string: StringState,
    cell: SquareRootCell,
    step: Step,
    measurement: Measurement,
) -> None:
    root_jacobian, gain, solved, kalman_gain = zeros(STATES), zeros(STATES), zeros(STATES), zeros(STATES)
    moments, noise_v2 = predict(tables, tuning, ecm, cell, step, measurement, root_jacobian)
    innovation_v, iterating = measurement.voltage_v - moments.expected_v, measurement.has_voltage
    weighted_gain(root_jacobian, noise_v2, 1.0, kalman_gain)
    kernels = (
        _kernel(tuning.mixture, tuning.shape, tuning.width),
        _kernel(1 - tuning.mixture, tuning.second_shape, tuning.second_width),
    )
    for _ in range(MAX_ITERATIONS):
        _next_gain(tuning, kernels, root_jacobian, math.sqrt(noise_v2), innovation_v, gain, solved)
        # Entropy is blind to a shift of all the errors, so the system can be singular. Kalman's gain then stands in.
        solvable, change2 = dot(solved, solved) * noise_v2 < 4, 0.0
        for state in range(STATES):
            better = where(iterating, where(solvable, solved[state], kalman_gain[state]), gain[state])
            gain[state], change2 = better, change2 + (better - gain[state]) ** 2
        iterating = iterating & solvable & (change2 > GAIN_TOLERANCE**2 * dot(gain, gain))
        if not any_lane(iterating):
            break
    update(cell, measurement, root_jacobian, noise_v2, gain, innovation_v)
    # Any gain but Kalman's may add variance, step after step.
    for row in range(STATES):
        shrink = min((MAX_BRANCH_V if row else UNKNOWN_STD) / math.sqrt(dot(cell.root[row], cell.root[row])), 1.0)
        for column in range(row + 1):
            cell.root[row, column] *= shrink
    report(cell, measurement, moments.terms, cell.root[0, 0] ** 2)


_run = runner(_step_gmmee)


def _method(name: str, **fixed: float) -> Method:
    free = {name: setting for name, setting in settings_of(EntropyTuning).items() if name not in fixed}
    return Method(name, free, _run, SquareRootCell, like="ekf", fixed=fixed)


METHODS = [
    _method("mee-srckf", mixture=1, shape=2, second_shape=2, second_width=1),
    _method("gmee-srckf", mixture=1, second_shape=2, second_width=1),
    _method("mmee-srckf", shape=2, second_shape=2),
    _method("gmmee-srckf"),
]
