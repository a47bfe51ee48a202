"""Temperatures that no cell can reach so quickly. One that may be a thermal runaway is always believed."""

import math

import numpy as np
from numpy.typing import NDArray

from cellgauge.numerics.arrays import Floats
from cellgauge.numerics.compiled import kernel, subroutine
from cellgauge.signals.channels.state import LEAPT_C, SOUND_C, StringChecks
from cellgauge.signals.screening import CELL_CELSIUS, WRONG_TEMPERATURE, Step

LEAP_K = 30.0
"""The smallest change between two samples that is a leap."""
COLD_C = 10.0
"""A leap from below this to above `HOT_C` is suspect."""
HOT_C = 80.0
"""See `COLD_C`."""
OPEN_CIRCUIT_C = -30.0
"""A leap down to below this is suspect: an open thermistor reads very cold."""
POWER_ON_C = 85.0
"""What the common DS18B20 reads after a reset."""
FROST_AS_C = 100.0
"""Some BMSs write -1 as 101: they subtract a temperature below zero from this."""
FROST_K = 8.0
"""Such a reading is mended if the result lies this close to the last sound reading."""
RUNAWAY_K = 10.0
"""A suspect leap is believed if the temperature rises this much further."""
DISTURBED_V = 0.15
"""A leap of voltage under a steady current that suggests a real fault of the cell."""
DISTURBED_S = 300.0
"""A suspect leap is also believed for this long after a voltage leapt or was lost."""


@kernel
def check_temperatures(
    string: StringChecks, cells: Floats, faults: NDArray[np.int8], step: Step, volts: Floats, missing: int,
    sensed_c: Floats, temperature_c: Floats,
) -> None:  # fmt: skip
    """Put the last sound temperature, or the mended one, in place of one that is doubted."""
    sound_c, leaps, sensed = cells[SOUND_C], 0, 0
    if not string.has_temperatures:
        sound_c[:], string.has_temperatures, string.disturbed_s = math.nan, True, -math.inf
    leapt_at_rest = step.current_a == string.last_a and step.gap_s == 0 and abs(volts[0] - string.calm_v) > DISTURBED_V
    if string.calm_v and (missing > string.was_missing or string.aside or leapt_at_rest):
        string.disturbed_s = string.clock_s
    string.calm_v, string.was_missing = volts[0] if volts[0] > 0 else string.calm_v, missing
    for cell in range(len(sound_c)):
        leaps += abs(temperature_c[cell] - sound_c[cell]) > LEAP_K
        sensed += (sensed_c[cell] > CELL_CELSIUS[0]) & (sensed_c[cell] < CELL_CELSIUS[1])
    if leaps or string.doubted_temperatures:
        _judge(string, cells, faults, step, sensed_c, temperature_c)
    if sensed == len(sound_c):
        for cell in range(len(sound_c)):
            sound_c[cell] = temperature_c[cell]
    elif sensed:
        for cell in range(len(sound_c)):
            if CELL_CELSIUS[0] < sensed_c[cell] < CELL_CELSIUS[1]:
                sound_c[cell] = temperature_c[cell]


@subroutine
def _judge(
    string: StringChecks, cells: Floats, faults: NDArray[np.int8], step: Step, sensed_c: Floats, temperature_c: Floats
) -> None:
    string.doubted_temperatures, calm = 0.0, string.clock_s - string.disturbed_s > DISTURBED_S
    for cell in range(len(temperature_c)):
        now_c, sound_c, doubted = sensed_c[cell], cells[SOUND_C, cell], faults[cell] & WRONG_TEMPERATURE > 0
        is_frost = now_c >= FROST_AS_C and abs(FROST_AS_C - now_c - sound_c) < FROST_K + step.gap_s / 3600
        if CELL_CELSIUS[0] < now_c < CELL_CELSIUS[1]:
            if now_c > sound_c + LEAP_K:
                goes_on = doubted and now_c > cells[LEAPT_C, cell] + RUNAWAY_K
                is_odd = now_c == POWER_ON_C or (sound_c < COLD_C and now_c > HOT_C)
                if not doubted or (is_frost and abs(FROST_AS_C - now_c - sound_c) < 1.5 + step.step_s / 60):
                    cells[LEAPT_C, cell], goes_on = now_c, False
                doubted = is_odd and not goes_on and (calm or is_frost)
            else:
                doubted = now_c < min(sound_c - LEAP_K, OPEN_CIRCUIT_C) and (doubted or step.gap_s == 0)
        if doubted:
            temperature_c[cell] = FROST_AS_C - now_c if is_frost and now_c < CELL_CELSIUS[1] else sound_c
        faults[cell] = faults[cell] & ~WRONG_TEMPERATURE | WRONG_TEMPERATURE * doubted
        string.doubted_temperatures += doubted
