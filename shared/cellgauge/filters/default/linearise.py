"""Step 2 of the default filter: the measurement model, with its Jacobian H and its noise R."""

from typing import NamedTuple

from cellgauge.cell.equations import (
    LONG_S,
    EcmState,
    UnmeasuredCurrents,
    VoltageTerms,
    evaluate_ecm,
    hysteresis,
    look_up_uncertainty,
    open_circuit_v,
)
from cellgauge.cell.tables import OCV_STD, Tables
from cellgauge.filters.algebra import Vector
from cellgauge.filters.base import Measurement
from cellgauge.filters.default.states import (
    CURVE,
    DRIFT,
    HYSTERESIS,
    INITIAL_LONG,
    INITIAL_SHORT,
    OFFSET,
    RESISTANCE,
    SOC,
    DefaultCell,
    DefaultString,
)
from cellgauge.filters.default.tuning import Tuning
from cellgauge.numerics.compiled import kernel
from cellgauge.numerics.simd import Lanes, where


class Linearisation(NamedTuple):
    """The measurement model at the predicted state."""

    innovation_v: Lanes  # the measured voltage less the predicted one
    residual_v: Lanes  # the same, with DRIFT and CURVE left out of the prediction
    noise_v2: Lanes  # R, for samples at least a second apart
    ocv_slope_v: Lanes  # per unit of SOC
    overpotential_v: Lanes  # of the model, before the factor `resistance_scale`
    resistance_scale: Lanes
    short_ohm: Lanes  # as in VoltageTerms
    initial_ohm: Lanes  # the resistance of the branches that still hold their unknown initial current


@kernel
def _ocv_chord(tables: Tables, terms: VoltageTerms, half_width: Lanes) -> tuple[Lanes, Lanes]:
    """The slope of OCV's chord over `half_width` of SOC to each side, and how far OCV lies above that chord."""
    below, above = max(terms.surface_soc - half_width, terms.lead), min(terms.surface_soc + half_width, 1 + terms.lead)
    below_v, above_v = open_circuit_v(tables, terms.row, below), open_circuit_v(tables, terms.row, above)
    slope_v = (above_v - below_v) / max(above - below, 1e-6)
    return slope_v, terms.ocv_v - below_v - slope_v * (terms.surface_soc - below)


@kernel
def linearise(
    tables: Tables, tuning: Tuning, ecm: EcmState, string: DefaultString, cell: DefaultCell,
    measurement: Measurement, soc: Lanes, half_width: Lanes, jacobian: Vector,
) -> Linearisation:  # fmt: skip
    """Linearise the terminal voltage over `soc` plus or minus `half_width`, and write H into `jacobian`."""
    state = cell.state
    unmeasured = UnmeasuredCurrents(state[INITIAL_SHORT], state[INITIAL_LONG], state[OFFSET])
    terms = evaluate_ecm(tables, ecm, soc, measurement.temperature_c, unmeasured)
    slope_v, curvature_v = _ocv_chord(tables, terms, half_width)
    overpotential_v = terms.fast_v + terms.slow_v
    slow_v = abs(terms.slow_v) + slope_v * abs(terms.lead)
    scale = 1 + state[RESISTANCE]

    # H. Diffusion's initial current counts as the short or the long one, by its time constant.
    diffusion_ohm = slope_v * terms.lead_per_a * ecm.diffusion_memory
    is_long = tables.constants[0].diffusion_s > LONG_S
    jacobian[SOC], jacobian[RESISTANCE] = slope_v, overpotential_v
    jacobian[DRIFT] = tuning.drift_v + tuning.drift_of_load * slow_v
    jacobian[CURVE] = tuning.curve_v + tuning.curve_soc * slope_v + tuning.curve_of_hysteresis * terms.hysteresis_v
    jacobian[CURVE] += look_up_uncertainty(tables, soc, OCV_STD)
    jacobian[INITIAL_SHORT] = scale * terms.initial_short_ohm + where(is_long, 0.0, diffusion_ohm)
    jacobian[INITIAL_LONG] = scale * terms.initial_long_ohm + where(is_long, diffusion_ohm, 0.0)
    jacobian[OFFSET] = (
        jacobian[INITIAL_SHORT] + jacobian[INITIAL_LONG] - scale * terms.total_ohm - slope_v * terms.lead_per_a
    )
    jacobian[HYSTERESIS] = terms.hysteresis_v * (ecm.hysteresis_high - ecm.hysteresis_low) / 2

    # R.
    noise_v2 = (
        tuning.noise_v**2
        + curvature_v**2
        + (tuning.noise_of_load * (abs(terms.fast_v) + slow_v)) ** 2
        + (tuning.noise_of_step * terms.ohmic_ohm * string.change_a) ** 2
        + (tuning.noise_of_activity * terms.total_ohm * (string.activity_as / string.activity_s)) ** 2
    )

    residual_v = measurement.voltage_v - terms.ocv_v - slope_v * (state[SOC] - soc) - scale * overpotential_v
    residual_v -= terms.hysteresis_v * hysteresis(ecm, state[HYSTERESIS])
    innovation_v = residual_v - jacobian[DRIFT] * state[DRIFT] - jacobian[CURVE] * state[CURVE]
    initial_ohm = terms.initial_short_ohm + terms.initial_long_ohm
    return Linearisation(
        innovation_v, residual_v, noise_v2, slope_v, overpotential_v, scale, terms.short_ohm, initial_ohm
    )
