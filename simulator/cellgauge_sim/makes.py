"""Four made-up makes of cell, each a pair of electrodes. No prior of the estimator was built from any of them."""

import math
from dataclasses import dataclass

from cellgauge.numerics.compiled import kernel

FITTED, NICKEL_RICH, IRON_PHOSPHATE, UNTRAINED = range(4)
"""The makes' numbers, which index `MAKES` and the tuples below. Compiled code can read tuples."""
MIN_V = (3.0, 2.9, 2.6, 2.9)
"""Each make's cut-off voltage."""
MAX_V = (4.2, 4.2, 3.6, 4.2)
"""Each make's charging voltage."""
HYSTERESIS_V = (0.003, 0.008, 0.012, 0.005)
"""Half of the gap between each make's OCV after charging and after discharging."""
RESISTANCE_FACTOR = (1.0, 1.4, 0.9, 1.2)
"""The factor on each make's ohmic and charge-transfer resistance."""


@dataclass(frozen=True)
class Make:
    """A simulated make. `cell_type` and `rated_ah` are all that its pack's agent is told."""

    number: int
    cell_type: str
    rated_ah: float


MAKES = (
    Make(FITTED, "sim-nmc", 50.0),
    Make(NICKEL_RICH, "nmc", 75.0),
    Make(IRON_PHOSPHATE, "lfp", 100.0),
    Make(UNTRAINED, "sim-nca", 50.0),
)
"""`FITTED` has a shipped cell file and SOH model. `NICKEL_RICH` and `IRON_PHOSPHATE` have to be learnt in service.
`UNTRAINED` has a cell file, and its SOH model is left for the trainer to make."""


@kernel
def _phase_step(position: float, middle: float, width: float) -> float:
    """A smooth step from 2 to 0, as an electrode passes from one phase to the next."""
    return 1 - math.tanh((position - middle) / width)


@kernel
def open_circuit_v(make: int, soc: float, health: float) -> float:
    """A make's OCV: the positive electrode's potential less the graphite's. `health` is the cell's SOH.

    Lost lithium leaves the graphite less full, so its step comes at a higher SOC.
    """
    if make == NICKEL_RICH:  # with a plateau near the top, and some silicon in its graphite
        positive_v = (
            3.6 + 0.5 * soc + 0.06 * soc * soc - 0.03 * _phase_step(soc, 0.74, 0.07) + 0.1 * math.exp((soc - 1) / 0.05)
        )
        stage_v = 0.018 * _phase_step(soc * (0.5 + 0.5 * health), 0.57, 0.035)
        return positive_v - (0.088 + stage_v + 0.22 * math.exp(-soc / 0.13) + 0.29 * math.exp(-soc / 0.022))
    if make == IRON_PHOSPHATE:
        positive_v = 3.41 + 0.018 * soc + 0.18 * math.exp(min(soc - 1, 0.02) / 0.008)
        stages_v = 0.019 * _phase_step(soc * health, 0.6, 0.03) + 0.042 * _phase_step(soc * health, 0.18, 0.08)
        return positive_v - (0.087 + stages_v + 0.6 * math.exp(-max(soc, -0.02) / 0.02))
    if make == UNTRAINED:
        positive_v = 3.55 + 0.66 * soc + 0.07 * soc**4 + 0.015 * math.tanh((soc - 0.45) / 0.1)
        stage_v = 0.017 * _phase_step(soc * (0.5 + 0.5 * health), 0.55, 0.04)
        return positive_v - (0.1 + stage_v + 0.15 * math.exp(-soc / 0.12) + 0.37 * math.exp(-soc / 0.028))
    positive_v = 3.66 + 0.16 * soc + 0.455 * soc * soc + 0.012 * math.tanh((soc - 0.68) / 0.06)
    stage_v = 0.016 * _phase_step(soc * (0.5 + 0.5 * health), 0.52, 0.04)
    return positive_v - (0.09 + stage_v + 0.11 * math.exp(-soc / 0.14) + 0.415 * math.exp(-soc / 0.025))
