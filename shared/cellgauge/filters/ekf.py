"""The temperature-dependent extended Kalman filter of Wang 2025, section II-C."""

from typing import Any

from cellgauge.cell.equations import Response, look_up
from cellgauge.cell.tables import SLOPE, Tables
from cellgauge.filters.algebra import Vector, absorb, project
from cellgauge.filters.base import Method, Reading, runner
from cellgauge.filters.kalman import FIELDS, SETTINGS, STATES, measure, noise_v2, predict, report
from cellgauge.numerics.compiled import kernel
from cellgauge.numerics.simd import Lanes, where, zeros


@kernel
def linearise(tables: Tables, model: Response, cell: Any, slopes: Vector, with_state: Vector) -> Lanes:
    """Eq. 12: the voltage's slope by each state, its covariance with each, and its variance."""
    slopes[0], slopes[1], slopes[2] = look_up(tables, model.row, model.surface_soc, SLOPE), 1.0, 1.0
    return project(cell.covariance, slopes, with_state)


@kernel
def _extended(tables: Tables, tuning: Any, load: Any, pack: Any, cell: Any, step: Any, reading: Reading) -> None:
    predict(tables, tuning, load, cell, step, reading)  # Eq. 10 and 11
    model, expected_v = measure(tables, load, cell, reading, 0.0)
    with_state = zeros(STATES)
    variance_v2 = linearise(tables, model, cell, zeros(STATES), with_state) + noise_v2(tuning, step)
    precision = where(reading.heard, 1 / variance_v2, 0.0)
    absorb(cell.state, cell.covariance, with_state, precision, reading.voltage_v - expected_v)  # Eq. 13 to 15
    report(cell, reading, model, cell.covariance[0, 0])


METHODS = [Method("ekf", SETTINGS, runner(_extended), FIELDS)]
