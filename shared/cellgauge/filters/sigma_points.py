"""The unscented and the cubature Kalman filter. The second is the first with alpha 1 and no weight on the centre."""

import math
from typing import Annotated, NamedTuple

from cellgauge.cell.equations import EcmState, VoltageTerms
from cellgauge.cell.tables import Tables
from cellgauge.filters.algebra import Matrix, Vector, cholesky, dot, kalman_update, multiply
from cellgauge.filters.base import Measurement, Method, Setting, StringState, runner, settings_of
from cellgauge.filters.kalman import (
    SETTINGS,
    STATES,
    CovarianceCell,
    KalmanCell,
    KalmanTuning,
    measurement_noise_v2,
    predict,
    predict_voltage,
    report,
)
from cellgauge.numerics.compiled import kernel, subroutine
from cellgauge.numerics.simd import Lanes, full_like, where, zeros
from cellgauge.signals.screening import Step


class UnscentedTuning(KalmanTuning):
    """Adds the sigma points' spread, and the extra weight of the centre in the variance."""

    alpha: Annotated[Lanes, Setting(0.5, 0.05, 1.0)]
    beta: Lanes


class VoltageMoments(NamedTuple):
    """What the sigma points give for the terminal voltage, with the model's terms at the central point."""

    terms: VoltageTerms
    expected_v: Lanes
    nonlinear_v2: Lanes
    """The part of the voltage's variance that its linearisation does not explain."""


_predict_voltage = subroutine(predict_voltage.py_func)  # type: ignore[attr-defined]


@kernel
def unscented_transform(
    tables: Tables,
    ecm: EcmState,
    cell: KalmanCell,
    measurement: Measurement,
    root: Matrix,
    alpha: Lanes,
    beta: Lanes,
    root_jacobian: Vector,
) -> VoltageMoments:
    """Van der Merwe's sigma points, with kappa 0. `root_jacobian` gets the slope along each column of `root`.

    The root is lower triangular, so only its first column moves SOC, and the voltage is linear in the other states.
    Three look-ups therefore serve all seven points.
    """
    spread2 = STATES * alpha**2
    spread = math.sqrt(spread2)
    terms, centre_v = _predict_voltage(tables, ecm, cell, measurement, full_like(root[0, 0], 0.0))
    above_v = _predict_voltage(tables, ecm, cell, measurement, spread * root[0, 0])[1]
    below_v = _predict_voltage(tables, ecm, cell, measurement, -spread * root[0, 0])[1]
    for column in range(STATES):
        root_jacobian[column] = root[1, column] + root[2, column]
    root_jacobian[0] += (above_v - below_v) / (2 * spread)
    curvature_v = (above_v + below_v) / 2 - centre_v
    shift_v, centre_weight = curvature_v / spread2, 2 - STATES / spread2 - alpha**2 + beta
    nonlinear_v2 = centre_weight * shift_v**2 + ((curvature_v - shift_v) ** 2 + (STATES - 1) * shift_v**2) / spread2
    return VoltageMoments(terms, centre_v + shift_v, nonlinear_v2)


@kernel
def _step_ukf(
    tables: Tables,
    tuning: UnscentedTuning,
    ecm: EcmState,
    string: StringState,
    cell: CovarianceCell,
    step: Step,
    measurement: Measurement,
) -> None:
    predict(tables, tuning, ecm, cell, step, measurement)
    root, root_jacobian, cross_covariance = zeros(STATES, STATES), zeros(STATES), zeros(STATES)
    cholesky(cell.covariance, root)
    moments = unscented_transform(tables, ecm, cell, measurement, root, tuning.alpha, tuning.beta, root_jacobian)
    multiply(root, root_jacobian, cross_covariance)
    precision = where(
        measurement.has_voltage,
        1 / (dot(root_jacobian, root_jacobian) + moments.nonlinear_v2 + measurement_noise_v2(tuning, step)),
        0.0,
    )
    kalman_update(cell.state, cell.covariance, cross_covariance, precision, measurement.voltage_v - moments.expected_v)
    report(cell, measurement, moments.terms, cell.covariance[0, 0])


_run = runner(_step_ukf)
METHODS = [
    Method("ukf", settings_of(UnscentedTuning), _run, CovarianceCell, like="ekf", fixed={"beta": 2}),
    Method("ckf", SETTINGS, _run, CovarianceCell, like="ekf", fixed={"alpha": 1, "beta": 0}),
]
