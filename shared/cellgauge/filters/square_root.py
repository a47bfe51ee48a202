"""The square-root cubature Kalman filter (Zhao, Eq. 11 to 22), which the robust filters give another gain.

A gain here is along the columns of the covariance's root: the state moves by root x gain x innovation.
"""

import math
from typing import Annotated

from cellgauge.cell.equations import EcmState
from cellgauge.cell.tables import Tables
from cellgauge.filters.algebra import Matrix, Vector, dot, multiply, triangulate
from cellgauge.filters.base import Measurement, Method, StringState, runner
from cellgauge.filters.kalman import (
    SETTINGS,
    STATES,
    KalmanCell,
    KalmanTuning,
    measurement_noise_v2,
    predict_state,
    report,
)
from cellgauge.filters.sigma_points import VoltageMoments, unscented_transform
from cellgauge.numerics.compiled import kernel
from cellgauge.numerics.records import Shape
from cellgauge.numerics.simd import Lanes, where, zeros
from cellgauge.signals.screening import Step

_PREDICT_COLUMNS = 2 * STATES
_UPDATE_COLUMNS = STATES + 1


class SquareRootCell(KalmanCell):
    """A cell's state vector, with the lower Cholesky factor of its covariance."""

    root: Annotated[Matrix, Shape(STATES, STATES)]


@kernel
def predict(
    tables: Tables,
    tuning: KalmanTuning,
    ecm: EcmState,
    cell: SquareRootCell,
    step: Step,
    measurement: Measurement,
    root_jacobian: Vector,
) -> tuple[VoltageMoments, Lanes]:
    """Eq. 12 to 21. Returns the voltage's moments, and its variance that `root_jacobian` leaves unexplained."""
    transition, process_noise, columns = zeros(STATES), zeros(STATES), zeros(STATES, _PREDICT_COLUMNS)
    predict_state(tables, tuning, ecm, cell, step, measurement, transition, process_noise)
    for row in range(STATES):
        for column in range(row + 1):
            columns[row, column] = transition[row] * cell.root[row, column]
        columns[row, STATES + row] = math.sqrt(process_noise[row])
    triangulate(columns, cell.root)
    moments = unscented_transform(tables, ecm, cell, measurement, cell.root, 1.0, 0.0, root_jacobian)
    return moments, moments.nonlinear_v2 + measurement_noise_v2(tuning, step)


@kernel
def weighted_gain(root_jacobian: Vector, noise_v2: Lanes, weight: Lanes, gain: Vector) -> None:
    """Write Kalman's gain into `gain`, as if the measurement had `weight` times its precision."""
    share = weight / (weight * dot(root_jacobian, root_jacobian) + noise_v2)
    for column in range(STATES):
        gain[column] = share * root_jacobian[column]


@kernel
def update(
    cell: SquareRootCell,
    measurement: Measurement,
    root_jacobian: Vector,
    noise_v2: Lanes,
    gain: Vector,
    innovation_v: Lanes,
) -> None:
    """Update the state by Eq. 31, and the root by Eq. 32: Joseph's form, which holds for any gain."""
    moves, columns = zeros(STATES), zeros(STATES, _UPDATE_COLUMNS)
    multiply(cell.root, gain, moves)
    for row in range(STATES):
        move = where(measurement.has_voltage, moves[row], 0.0)
        cell.state[row] += move * innovation_v
        for column in range(STATES):
            columns[row, column] = cell.root[row, column] - move * root_jacobian[column]
        columns[row, STATES] = move * math.sqrt(noise_v2)
    triangulate(columns, cell.root)


@kernel
def _step_srckf(
    tables: Tables,
    tuning: KalmanTuning,
    ecm: EcmState,
    string: StringState,
    cell: SquareRootCell,
    step: Step,
    measurement: Measurement,
) -> None:
    root_jacobian, gain = zeros(STATES), zeros(STATES)
    moments, noise_v2 = predict(tables, tuning, ecm, cell, step, measurement, root_jacobian)
    weighted_gain(root_jacobian, noise_v2, 1.0, gain)
    update(cell, measurement, root_jacobian, noise_v2, gain, measurement.voltage_v - moments.expected_v)
    report(cell, measurement, moments.terms, cell.root[0, 0] ** 2)


METHODS = [Method("srckf", SETTINGS, runner(_step_srckf), SquareRootCell, like="ekf")]
