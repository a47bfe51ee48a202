"""First values for the resistances and time constants, from the rests that follow pulses (Wang 2026, section 3)."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from cellgauge.fitting.runs import Run, stretches
from cellgauge.numerics.arrays import Floats
from cellgauge.signals.samples import REST_C_RATE

MAX_RELAXATIONS = 150
"""The most rests that are fitted, which bounds the time."""
TYPICAL_TIME_CONSTANTS_S = {1: [30.0], 2: [10.0, 200.0]}
"""The solver's starting values, by the number of branches."""
TYPICAL_OHM_AH = 0.04
"""Resistance times capacity, for logs with no rest to measure it from."""
GROWTH_PER_K = 0.025
"""How fast resistance is first taken to grow as a cell cools."""


@dataclass(frozen=True)
class Relaxations:
    """Medians over the rests that were found."""

    count: int
    time_constant_s: Floats  # (branches,)
    resistance_ohm: Floats  # (1 + branches,), the ohmic one first, at 25 C


def fit_relaxations(runs: list[Run], branches: int, capacity_ah: float) -> Relaxations:
    """Fit this many RC branches to the rests after pulses. With no such rest, typical values stand in."""
    pulses = [(run, *pulse) for run in runs for pulse in _pulses(run, capacity_ah)]
    chosen = pulses[:: len(pulses) // MAX_RELAXATIONS + 1]
    found = [values for pulse in chosen if (values := _fit(*pulse, branches)) is not None]
    if not found:
        ohm = np.full(branches + 1, TYPICAL_OHM_AH / capacity_ah)
        return Relaxations(0, np.array(TYPICAL_TIME_CONSTANTS_S[branches]), ohm)
    usual = np.median(found, axis=0)
    return Relaxations(len(found), usual[:branches], usual[branches:])


def _pulses(run: Run, capacity_ah: float) -> list[tuple[float, int, int]]:
    """For each steady pulse that a rest follows: its length, its last row and the rest's last row."""
    resting = np.abs(run.current_a) <= REST_C_RATE * capacity_ah
    pulses = []
    for first, last in stretches(resting):
        if first < 2 or last - first < 8 or run.time_s[last] - run.time_s[first] < 30:
            continue
        pulse_a = run.current_a[first - 1]
        other = np.flatnonzero(
            np.abs(run.current_a[max(first - 50_000, 0) : first][::-1] - pulse_a) > abs(pulse_a) / 10
        )
        length_s = run.time_s[first - 1] - run.time_s[first - 1 - other[0] if len(other) else 0]
        if abs(pulse_a) >= 0.2 * capacity_ah and length_s >= 5:
            pulses.append((length_s, first - 1, last))
    return pulses


def _fit(run: Run, length_s: float, end: int, last: int, branches: int) -> Floats | None:
    """Eq. 7 by Levenberg-Marquardt, then Eq. 8 corrected for a pulse too short to charge a branch fully."""
    rows = end + np.unique(np.geomspace(1, last - end, 80).round().astype(int))
    rows = rows[np.isfinite(run.voltage_v[rows])]
    if len(rows) < 2 * branches + 3:
        return None
    time_s, voltage_v = run.time_s[rows] - run.time_s[end], run.voltage_v[rows]

    def error_v(values: Floats) -> Floats:
        time_constant_s = np.exp(values[1 + branches :].clip(-5, 12))
        return values[0] + np.exp(-time_s[:, None] / time_constant_s) @ values[1 : 1 + branches] - voltage_v

    share_v = np.full(branches, (voltage_v[0] - voltage_v[-1]) / branches)
    start = np.concatenate([voltage_v[-1:], share_v, np.log(TYPICAL_TIME_CONSTANTS_S[branches])])
    values = least_squares(error_v, start, method="lm", x_scale="jac", max_nfev=300).x
    order = np.argsort(values[1 + branches :])
    branch_v, time_constant_s = values[1 : 1 + branches][order], np.exp(values[1 + branches :].clip(-5, 12))[order]
    ohmic_v = run.voltage_v[end] - values[0] - branch_v.sum()
    ohm = np.concatenate([[ohmic_v], branch_v / -np.expm1(-length_s / time_constant_s)]) / run.current_a[end]
    if not (ohm > 0).all() or time_constant_s[-1] > 10 * time_s[-1]:
        return None
    return np.concatenate([time_constant_s, ohm * np.exp(GROWTH_PER_K * (run.temperature_c[end] - 25))])
