"""The unscented and the cubature Kalman filter. The second is the first with alpha 1 and no weight on the centre."""

import math
from typing import Any, NamedTuple

from cellgauge.cell.equations import Response
from cellgauge.cell.tables import Tables
from cellgauge.filters.algebra import Matrix, Vector, absorb, cholesky, dot, multiply
from cellgauge.filters.base import Method, Reading, Setting, runner
from cellgauge.filters.kalman import FIELDS, SETTINGS, STATES, measure, noise_v2, predict, report
from cellgauge.numerics.compiled import kernel, subroutine
from cellgauge.numerics.simd import Lanes, full_like, where, zeros


class Transform(NamedTuple):
    model: Response
    expected_v: Lanes
    bend_v2: Lanes
    """The part of the voltage's variance that its slopes do not explain."""


_measure = subroutine(measure.py_func)  # type: ignore[attr-defined]


@kernel
def transform(
    tables: Tables, load: Any, cell: Any, reading: Reading, root: Matrix, alpha: Lanes, beta: Lanes, slopes: Vector
) -> Transform:
    """Van der Merwe's sigma points, with kappa 0. `slopes` gets the voltage's slope along each column of `root`.

    The root is lower triangular, so only its first column moves SOC, and the voltage is linear in the other states.
    Three look-ups therefore serve all seven points.
    """
    spread2 = STATES * alpha**2
    spread = math.sqrt(spread2)
    model, centre_v = _measure(tables, load, cell, reading, full_like(root[0, 0], 0.0))
    above_v = _measure(tables, load, cell, reading, spread * root[0, 0])[1]
    below_v = _measure(tables, load, cell, reading, -spread * root[0, 0])[1]
    for column in range(STATES):
        slopes[column] = root[1, column] + root[2, column]
    slopes[0] += (above_v - below_v) / (2 * spread)
    bend_v = (above_v + below_v) / 2 - centre_v
    shift_v, centre_weight = bend_v / spread2, 2 - STATES / spread2 - alpha**2 + beta
    bend_v2 = centre_weight * shift_v**2 + ((bend_v - shift_v) ** 2 + (STATES - 1) * shift_v**2) / spread2
    return Transform(model, centre_v + shift_v, bend_v2)


@kernel
def _unscented(tables: Tables, tuning: Any, load: Any, pack: Any, cell: Any, step: Any, reading: Reading) -> None:
    predict(tables, tuning, load, cell, step, reading)
    root, slopes, with_state = zeros(STATES, STATES), zeros(STATES), zeros(STATES)
    cholesky(cell.covariance, root)
    points = transform(tables, load, cell, reading, root, tuning.alpha, tuning.beta, slopes)
    multiply(root, slopes, with_state)
    precision = where(reading.heard, 1 / (dot(slopes, slopes) + points.bend_v2 + noise_v2(tuning, step)), 0.0)
    absorb(cell.state, cell.covariance, with_state, precision, reading.voltage_v - points.expected_v)
    report(cell, reading, points.model, cell.covariance[0, 0])


_run = runner(_unscented)
METHODS = [
    Method("ukf", SETTINGS | {"alpha": Setting(0.5, 0.05, 1.0)}, _run, FIELDS, like="ekf", fixed={"beta": 2}),
    Method("ckf", SETTINGS, _run, FIELDS, like="ekf", fixed={"alpha": 1, "beta": 0}),
]
