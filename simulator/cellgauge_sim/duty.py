"""A vehicle's days: trips of varied length and vigour, stops, and charges that do not always finish."""

from typing import Any

from cellgauge.numerics.arrays import Records
from cellgauge.numerics.compiled import kernel
from cellgauge_sim.makes import MAX_V, MIN_V
from cellgauge_sim.plant import RATED_AH, ohmic_ohm
from cellgauge_sim.rng import uniform

RESTING, DRIVING, CHARGING = range(3)
END_OF_CHARGE_A = RATED_AH / 25
"""The current at which a constant-voltage charge ends."""

FIELDS = [
    ("mode", "i8"),  # RESTING, DRIVING or CHARGING
    ("left_s", "f8"),  # of a rest, or of the present stretch of a trip
    ("until_soc", "f8"),  # where this trip or charge ends
    ("vigour_a", "f8"),  # the scale of this trip's currents
    ("wanted_a", "f8"),  # the demand, before the voltage limits
    ("current_a", "f8"),
    # Faults: how far past the cells' limits the charger and the vehicle go.
    ("overcharge_v", "f8"),
    ("overdischarge_v", "f8"),
]
"""The duty's part of a pack's record."""


@kernel
def _rest(pack: Any) -> None:
    """Begin a short stop or a long one."""
    pack.mode, pack.wanted_a = RESTING, 0.0
    pack.left_s = uniform(pack, 60.0, 400.0) if uniform(pack, 0.0, 1.0) < 0.15 else uniform(pack, 900.0, 3600.0)


@kernel
def _set_off(pack: Any, lowest_soc: float) -> None:
    """End a rest: charge if the pack is low, and otherwise drive."""
    if lowest_soc < uniform(pack, 0.35, 0.55):
        pack.mode, pack.wanted_a = CHARGING, RATED_AH * uniform(pack, 0.3, 1.0)
        pack.until_soc = 2.0 if uniform(pack, 0.0, 1.0) < 0.6 else uniform(pack, 0.75, 0.92)
    else:
        pack.mode, pack.left_s, pack.vigour_a = DRIVING, 0.0, RATED_AH * uniform(pack, 0.5, 1.1)
        pack.until_soc = max(lowest_soc - uniform(pack, 0.25, 0.85), uniform(pack, 0.06, 0.15))


@kernel
def _next_stretch(pack: Any) -> None:
    """Draw the current and the length of a trip's next stretch."""
    kind = uniform(pack, 0.0, 1.0)
    if kind < 0.25:  # pulling away
        share, pack.left_s = uniform(pack, -2.2, -1.2), uniform(pack, 4.0, 15.0)
    elif kind < 0.65:  # cruising
        share, pack.left_s = uniform(pack, -1.1, -0.4), uniform(pack, 15.0, 90.0)
    elif kind < 0.85:  # braking
        share, pack.left_s = uniform(pack, 0.3, 1.1), uniform(pack, 3.0, 12.0)
    else:  # waiting
        share, pack.left_s = -0.04, uniform(pack, 5.0, 45.0)
    pack.wanted_a = share * pack.vigour_a


@kernel
def next_current_a(pack: Any, cells: Records, step_s: float) -> float:
    """What the vehicle or its charger asks for, held to what keeps every cell within its voltage limits."""
    lowest_soc, highest_soc, most_a, least_a = 1.0, 0.0, 1e9, -1e9
    for cell in cells:
        lowest_soc, highest_soc = min(lowest_soc, cell.soc), max(highest_soc, cell.soc)
        stiff_ohm = 3 * ohmic_ohm(cell)
        most_a = min(most_a, pack.current_a + (MAX_V[cell.make] + pack.overcharge_v - cell.voltage_v) / stiff_ohm)
        least_a = max(least_a, pack.current_a + (MIN_V[cell.make] - pack.overdischarge_v - cell.voltage_v) / stiff_ohm)
    pack.left_s -= step_s
    if pack.mode == RESTING:
        if pack.left_s <= 0:
            _set_off(pack, lowest_soc)
    elif pack.mode == DRIVING:
        if lowest_soc <= (-0.01 if pack.overdischarge_v else pack.until_soc):
            _rest(pack)
        elif pack.left_s <= 0:
            _next_stretch(pack)
    elif highest_soc >= pack.until_soc or most_a < END_OF_CHARGE_A:
        _rest(pack)
    eased_a = pack.current_a + (pack.wanted_a - pack.current_a) * step_s / (step_s + 1.0)
    pack.current_a = 0.0 if pack.mode == RESTING else min(max(eased_a, min(least_a, 0.0)), max(most_a, 0.0))
    return pack.current_a
