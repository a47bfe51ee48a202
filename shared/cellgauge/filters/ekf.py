"""The temperature-dependent extended Kalman filter of Wang 2025, section II-C."""

from cellgauge.cell.equations import EcmState, VoltageTerms, look_up
from cellgauge.cell.tables import SLOPE, Tables
from cellgauge.filters.algebra import Vector, kalman_update, project_covariance
from cellgauge.filters.base import Measurement, Method, StringState, runner
from cellgauge.filters.kalman import (
    SETTINGS,
    STATES,
    CovarianceCell,
    KalmanTuning,
    measurement_noise_v2,
    predict,
    predict_voltage,
    report,
)
from cellgauge.numerics.compiled import kernel
from cellgauge.numerics.simd import Lanes, where, zeros
from cellgauge.signals.screening import Step


@kernel
def linearise(
    tables: Tables, terms: VoltageTerms, cell: CovarianceCell, jacobian: Vector, cross_covariance: Vector
) -> Lanes:
    """Eq. 12: write H into `jacobian` and P H' into `cross_covariance`, and return H P H', in square volts."""
    jacobian[0], jacobian[1], jacobian[2] = look_up(tables, terms.row, terms.surface_soc, SLOPE), 1.0, 1.0
    return project_covariance(cell.covariance, jacobian, cross_covariance)


@kernel
def _step_ekf(
    tables: Tables,
    tuning: KalmanTuning,
    ecm: EcmState,
    string: StringState,
    cell: CovarianceCell,
    step: Step,
    measurement: Measurement,
) -> None:
    predict(tables, tuning, ecm, cell, step, measurement)  # Eq. 10 and 11
    terms, expected_v = predict_voltage(tables, ecm, cell, measurement, 0.0)
    cross_covariance = zeros(STATES)
    variance_v2 = linearise(tables, terms, cell, zeros(STATES), cross_covariance) + measurement_noise_v2(tuning, step)
    precision = where(measurement.has_voltage, 1 / variance_v2, 0.0)
    kalman_update(
        cell.state, cell.covariance, cross_covariance, precision, measurement.voltage_v - expected_v
    )  # Eq. 13 to 15
    report(cell, measurement, terms, cell.covariance[0, 0])


METHODS = [Method("ekf", SETTINGS, runner(_step_ekf), CovarianceCell)]
