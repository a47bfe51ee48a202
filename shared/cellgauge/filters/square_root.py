"""The square-root cubature Kalman filter (Zhao, Eq. 11 to 22), which the robust filters give another gain.

A gain here is along the columns of the covariance's root: the state moves by root x gain x innovation.
"""

import math
from typing import Any

from cellgauge.cell.tables import Tables
from cellgauge.filters.algebra import Vector, dot, multiply, triangulate
from cellgauge.filters.base import Method, Reading, runner
from cellgauge.filters.kalman import SETTINGS, STATES, noise_v2, predict_state, report
from cellgauge.filters.sigma_points import Transform, transform
from cellgauge.numerics.compiled import kernel
from cellgauge.numerics.simd import Field, Lanes, where, zeros

FIELDS: list[Field] = [("state", STATES), ("root", STATES, STATES)]
_WITH_WALKS, _WITH_NOISE = 2 * STATES, STATES + 1


@kernel
def predict(
    tables: Tables, tuning: Any, load: Any, cell: Any, step: Any, reading: Reading, slopes: Vector
) -> tuple[Transform, Lanes]:
    """Eq. 12 to 21. Returns what the cubature points show, and the variance that `slopes` leave unexplained."""
    kept, added, columns = zeros(STATES), zeros(STATES), zeros(STATES, _WITH_WALKS)
    predict_state(tables, tuning, load, cell, step, reading, kept, added)
    for row in range(STATES):
        for column in range(row + 1):
            columns[row, column] = kept[row] * cell.root[row, column]
        columns[row, STATES + row] = math.sqrt(added[row])
    triangulate(columns, cell.root)
    points = transform(tables, load, cell, reading, cell.root, 1.0, 0.0, slopes)
    return points, points.bend_v2 + noise_v2(tuning, step)


@kernel
def weighted_gain(slopes: Vector, rest_v2: Lanes, weight: Lanes, gain: Vector) -> None:
    """Kalman's gain, had the measurement `weight` times its precision."""
    share = weight / (weight * dot(slopes, slopes) + rest_v2)
    for column in range(STATES):
        gain[column] = share * slopes[column]


@kernel
def correct(cell: Any, reading: Reading, slopes: Vector, rest_v2: Lanes, gain: Vector, innovation_v: Lanes) -> None:
    """Eq. 31, and Eq. 32 (Joseph's form, which holds for any gain) on the root."""
    moves, columns = zeros(STATES), zeros(STATES, _WITH_NOISE)
    multiply(cell.root, gain, moves)
    for row in range(STATES):
        move = where(reading.heard, moves[row], 0.0)
        cell.state[row] += move * innovation_v
        for column in range(STATES):
            columns[row, column] = cell.root[row, column] - move * slopes[column]
        columns[row, STATES] = move * math.sqrt(rest_v2)
    triangulate(columns, cell.root)


@kernel
def _cubature(tables: Tables, tuning: Any, load: Any, pack: Any, cell: Any, step: Any, reading: Reading) -> None:
    slopes, gain = zeros(STATES), zeros(STATES)
    points, rest_v2 = predict(tables, tuning, load, cell, step, reading, slopes)
    weighted_gain(slopes, rest_v2, 1.0, gain)
    correct(cell, reading, slopes, rest_v2, gain, reading.voltage_v - points.expected_v)
    report(cell, reading, points.model, cell.root[0, 0] ** 2)


METHODS = [Method("srckf", SETTINGS, runner(_cubature), FIELDS, like="ekf")]
