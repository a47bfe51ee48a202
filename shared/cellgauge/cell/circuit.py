"""The equivalent circuit of a cell that no laboratory has tested: a prior's, or one learnt in service.

It has no size. Current is a C-rate, so a resistance is in volts at 1C.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cellgauge.cell.makes import OCV_SOC
from cellgauge.cell.schema import Branch, Cell, Diffusion, Hysteresis, OpenCircuit
from cellgauge.numerics.arrays import Floats

TIME_CONSTANTS_S = (0.0, 10.0, 60.0, 400.0, 2500.0)
"""Of the ohmic resistance and the four branches: fixed, and about a factor of six apart."""
DIFFUSION_BRANCH = 3
"""The electrodes' surface follows the current with this branch's time constant."""
HYSTERESIS_RATE = 12.0
"""The change of the hysteresis state for each capacity moved. The shipped laboratory cells have 9 to 20."""
RESISTANCE_SOC = np.array([0, 0.025, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 1])
"""The knots of the resistances."""
TEMPERATURES_C = np.array([-20.0, 0.0, 25.0, 45.0])
"""The rows of the cell file that a circuit becomes."""


def coldness_k(temperature_c: Floats) -> Floats:
    """Kelvins below 25 Celsius, on Arrhenius' scale, along which the logarithm of resistance is a straight line."""
    return (25 - temperature_c) * 298.15 / (temperature_c + 273.15)


def _rounded(values: Floats) -> Any:
    return np.vectorize(lambda value: float(f"{value:.4g}"))(values).tolist()


@dataclass(frozen=True)
class Circuit:
    """A cell's parameters, whatever its capacity."""

    ocv_v: Floats
    """At each of `OCV_SOC`."""
    resistance_v: Floats
    """For each of `TIME_CONSTANTS_S`, at each of `RESISTANCE_SOC`, at 25 Celsius."""
    growth_per_k: float
    """Of the logarithm of resistance, with `coldness_k`."""
    hysteresis_v: float
    lead_s: float

    @property
    def middle_v(self) -> Floats:
        """Each branch's resistance when half full."""
        return self.resistance_v[:, np.searchsorted(RESISTANCE_SOC, 0.5)]

    def as_cell(self, rated_ah: float, **fields: Any) -> Cell:
        """The cell file of this circuit at a rated capacity. `fields` are those of a `Cell` that are not tables."""
        growth, rows = np.exp(self.growth_per_k * coldness_k(TEMPERATURES_C)), len(TEMPERATURES_C)
        return Cell(
            temperature_c=TEMPERATURES_C.tolist(),
            soc=RESISTANCE_SOC.tolist(),
            ocv=OpenCircuit(soc=OCV_SOC.tolist(), voltage_v=[self.ocv_v.round(4).tolist()] * rows),
            branches=[
                Branch(time_constant_s=time_constant_s, resistance_ohm=_rounded(np.outer(growth, volts) / rated_ah))
                for time_constant_s, volts in zip(TIME_CONSTANTS_S, self.resistance_v, strict=True)
            ],
            hysteresis=Hysteresis(
                rate=HYSTERESIS_RATE, voltage_v=[[round(max(self.hysteresis_v, 1e-3), 4)] * len(RESISTANCE_SOC)] * rows
            ),
            diffusion=Diffusion(
                time_constant_s=TIME_CONSTANTS_S[DIFFUSION_BRANCH], lead_s=_rounded(max(self.lead_s, 1) * growth)
            ),
            **fields,
        )
