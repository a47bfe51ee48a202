"""The default filter's settings. Their names are the keys of `tuning.default` in a cell file."""

from typing import Annotated

from cellgauge.filters.base import Setting
from cellgauge.numerics.records import CompiledRecord
from cellgauge.numerics.simd import Lanes


class Tuning(CompiledRecord):
    """The sizes in Q, R and the initial P, as standard deviations. docs/default-filter.md shows where each enters.

    The defaults and ranges were set by hand. `fit` and `tune` start from them, and store what they find for the cell.
    """

    # R: a floor, and shares of the overpotential: of the recent mean, of the present one, and of its last step.
    noise_v: Annotated[Lanes, Setting(0.02, 0.005, 0.3)]
    noise_of_activity: Annotated[Lanes, Setting(1.0, 0.02, 5.0)]
    noise_of_load: Annotated[Lanes, Setting(0.4, 0.02, 3.0)]
    noise_of_step: Annotated[Lanes, Setting(0.3, 0.05, 5.0)]
    # The DRIFT error: a floor, a share of the slow overpotential, and its correlation time.
    drift_v: Annotated[Lanes, Setting(0.005, 0.0005, 0.05)]
    drift_of_load: Annotated[Lanes, Setting(0.12, 0.01, 1.5)]
    drift_s: Annotated[Lanes, Setting(100.0, 10.0, 5000.0)]
    # The CURVE error: in volts, along SOC, as a share of the hysteresis, and its correlation length in SOC.
    curve_v: Annotated[Lanes, Setting(0.006, 0.001, 0.06)]
    curve_soc: Annotated[Lanes, Setting(0.003, 0.001, 0.03)]
    curve_of_hysteresis: Annotated[Lanes, Setting(0.1, 0.03, 1.0)]
    curve_span: Annotated[Lanes, Setting(0.06, 0.02, 1.0)]
    # Resistance, as a share of the model's: at the start, and its walk per square root of a capacity moved.
    resistance_std: Annotated[Lanes, Setting(0.25, 0.1, 1.0)]
    resistance_walk: Annotated[Lanes, Setting(0.06, 0.02, 1.0)]
    # The offset of a sound current sensor, that of a poor one, and the prior odds that the sensor is poor.
    sound_offset_c_rate: Annotated[Lanes, Setting(0.002, 0.001, 0.01)]
    offset_c_rate: Annotated[Lanes, Setting(0.02, 0.004, 0.08)]
    offset_odds: Annotated[Lanes, Setting(0.5, 0.02, 5.0)]
    # SOC's walk, per square root of a capacity moved.
    count_walk: Annotated[Lanes, Setting(0.02, 0.003, 0.06)]
    # The initial currents: their prior mean as a share of the mean current since; the size of the short, and the long.
    history_share: Annotated[Lanes, Setting(0.8, 0.05, 1.3)]
    recent_c_rate: Annotated[Lanes, Setting(1.0, 0.03, 3.0)]
    history_c_rate: Annotated[Lanes, Setting(0.3, 0.03, 3.0)]
    # soc_std is the filter's own times `band_scale`, with `band_floor` added in quadrature.
    band_scale: Annotated[Lanes, Setting(1.0)]
    band_floor: Annotated[Lanes, Setting(0.003)]
    # soc_std is never below this share of `count_drift`.
    band_of_stray: Annotated[Lanes, Setting(1.0)]
