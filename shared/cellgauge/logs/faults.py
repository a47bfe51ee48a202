"""What a log covers, and its faults that do not prevent reading it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cellgauge.numerics.arrays import Flags, Floats
from cellgauge.signals.samples import EXTREMES, Recording, Samples
from cellgauge.signals.screening import CELL_CELSIUS, CELL_VOLTS
from cellgauge.signals.slots import ranges

SPIKE_V = 0.2
"""A cell voltage this far above or below both neighbouring rows is a spike."""
STUCK_ROWS = 30
"""A voltage is stuck only if it stays constant for more than this many rows."""
STUCK_S = 1800.0
"""A voltage is stuck only if it stays constant for longer than this."""
LEAP_V = 0.005
"""The smallest voltage step, under a constant current reading, that suggests a clipped current sensor."""
FEWEST_LEAPS = 3
"""The number of `LEAP_V` steps needed in each direction to report clipping."""


def coverage(samples: Recording, gap_s: float) -> dict[str, str]:
    """A log's duration, ranges and charge throughput, as texts by title. Steps over `gap_s` count no charge."""
    time_s, current_a, _ = _narrow(samples)
    step_s = np.diff(time_s)
    counted = (step_s >= 0) & (step_s <= gap_s)
    moved_ah = np.nan_to_num(current_a[1:] * step_s)[counted] / 3600
    usual = f", a sample every {np.median(step_s[counted]):.4g} s" if counted.any() else ""
    found = {"Duration": f"{(np.nanmax(time_s) - np.nanmin(time_s)) / 3600:.4g} h{usual}"}
    ends = np.array(
        [
            [
                (np.fmin.reduce(each, None), np.fmax.reduce(each, None))
                for each in (b.current_a, b.voltage_v, b.temperature_c)
            ]
            for b in samples.blocks()
        ]
    )
    for number, (name, unit) in enumerate({"Current": "A", "Voltage": "V", "Temperature": "C"}.items()):
        if np.isfinite(values := ends[:, number]).any():
            found[name] = f"{np.nanmin(values):.5g} to {np.nanmax(values):.5g} {unit}"
    return found | {
        "Charge": f"{moved_ah[moved_ah > 0].sum():.4g} Ah in, {abs(moved_ah[moved_ah < 0].sum()):.4g} Ah out"
    }


def faults(samples: Recording, gap_s: float) -> Iterator[str]:
    """A sentence for each kind of fault in a log: gaps, spikes, impossible values, clipping and stuck voltages."""
    time_s, current_a, first_v = _narrow(samples)
    step_s, peak_a = np.diff(time_s, prepend=time_s[0]), np.nanpercentile(np.abs(current_a), 99)
    loaded = np.abs(current_a) > 0.05 * peak_a
    is_cell = CELL_VOLTS[0] < np.nanmedian(first_v) < CELL_VOLTS[1]
    if not is_cell:
        yield "The voltage is not one cell's. To estimate from a string's, give --series N."
    calm = _spikes(current_a, 0.05 * peak_a) == 0
    impossible_v, spikes, impossible_c = np.zeros((3, len(time_s)), bool)
    stuck = set[int]()
    for rows, block in _overlapping(samples):
        impossible_v[rows] = ((block.voltage_v <= CELL_VOLTS[0]) | (block.voltage_v >= CELL_VOLTS[1])).any(axis=1)
        impossible_c[rows] = ((block.temperature_c <= CELL_CELSIUS[0]) | (block.temperature_c >= CELL_CELSIUS[1])).any(
            1
        )
        spikes[rows] |= _spikes(block.voltage_v, SPIKE_V).any(axis=1)
        stuck |= {
            n for n, v in enumerate(block.voltage_v.T, 1) if _is_stuck(block.time_s, block.current_a, v, 0.2 * peak_a)
        }
    kinds: dict[str, Any] = {
        f"follow a gap of over {gap_s:g} s, across which no charge is counted": step_s > gap_s,
        "follow a gap that began under load": (step_s > gap_s) & np.roll(loaded, 1),
        "repeat the time before them": np.append(False, step_s[1:] == 0),
        "have a voltage that no cell can have": is_cell & impossible_v,
        "have a spike of voltage with none of current": is_cell & spikes & calm,
        "have a current over ten times the usual peak": (np.abs(current_a) > 10 * peak_a) & (peak_a > 0),
        "have a temperature that no cell can have": impossible_c,
    }
    for words, found in kinds.items():
        if found.any():
            yield f"{found.sum():,} row(s) {words}; the first is at {time_s[found.argmax()]:.10g} s."
    for limit_a in (np.nanmin(current_a), np.nanmax(current_a)) if is_cell else ():
        if abs(limit_a) > 0.05 * peak_a and _is_clipped(held := current_a == limit_a, step_s <= gap_s, first_v):
            yield (
                f"The current stands at {limit_a:.5g} A in {held.sum():,} rows while the voltage leaps both ways, as if"
                f" its sensor's range ended there; the first is at {time_s[held.argmax()]:.10g} s."
                " Too little charge is counted there."
            )
    if stuck:
        which = f"cell {ranges(stuck)}"
        if getattr(samples, "sensed", None) == "extremes":
            which = f"the {' and '.join(EXTREMES[n - 1] for n in sorted(stuck))} cell"
        yield f"The voltage of {which} stands still for over {STUCK_S:g} s while the current swings."


def _narrow(samples: Recording) -> Floats:
    """The time, the current and the first cell's voltage, as (3, rows)."""
    return np.hstack([np.array([block.time_s, block.current_a, block.voltage_v[:, 0]]) for block in samples.blocks()])


def _overlapping(samples: Recording) -> Iterator[tuple[slice, Samples]]:
    """Each block joined to the previous one, with their row range, so that a fault across the edge is seen."""
    before, end = list[Samples](), 0
    for block in samples.blocks():
        both, before, end = Samples.joined([*before, block]), [block], end + len(block)
        yield slice(end - len(both), end), both


def _spikes(values: Floats, height: float) -> Flags:
    """Flags for the values that are more than `height` above both neighbours, or below both."""
    steps, found = np.diff(values, axis=0), np.zeros(values.shape, bool)
    found[1:-1] = (steps[:-1] * steps[1:] < 0) & (np.minimum(np.abs(steps[:-1]), np.abs(steps[1:])) > height)
    return found


def _is_clipped(held: Flags, unbroken: Flags, voltage_v: Floats) -> bool:
    """Whether the voltage jumps both ways in the rows `held`, where a truly constant current would move it smoothly."""
    step_v = np.diff(voltage_v)
    inside = held[1:] & held[:-1] & unbroken[1:] & np.isfinite(step_v)
    rows = np.flatnonzero(inside[:-2] & inside[1:-1] & inside[2:]) + 1
    if not (sizes_v := np.abs(step_v[inside])).any():
        return False
    least_v = max(LEAP_V, 6 * np.median(sizes_v), 2.5 * sizes_v[sizes_v > 0].min())
    beside_v = np.maximum(np.abs(step_v[rows - 1]), np.abs(step_v[rows + 1]))
    leaps_v = step_v[rows][(np.abs(step_v[rows]) > np.maximum(least_v, 2 * beside_v)) & (np.abs(step_v[rows]) < 0.5)]
    return bool(min((leaps_v > 0).sum(), (leaps_v < 0).sum()) >= FEWEST_LEAPS)


def _is_stuck(time_s: Floats, current_a: Floats, voltage_v: Floats, swing_a: float) -> bool:
    edges = np.flatnonzero(np.diff(voltage_v, prepend=np.nan, append=np.nan) != 0)
    long = (np.diff(edges) > STUCK_ROWS) & (time_s[edges[1:] - 1] - time_s[edges[:-1]] > STUCK_S)
    runs = zip(edges[:-1][long], edges[1:][long], strict=True)
    return any((np.abs(np.diff(current_a[first:end])) > swing_a).sum() >= 4 for first, end in runs)
