"""Training examples from logs and a table of their measured capacities."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.ndimage import median_filter

from cellgauge.arrays import Flags, Floats
from cellgauge.errors import CellgaugeError
from cellgauge.logs.plain import Log
from cellgauge.logs.table import read_table
from cellgauge.replay import find_cycles
from cellgauge_trainer.examples import Examples

ODD_LABEL = 0.06
"""A capacity this share away from the median of its neighbours is a fault of the test, not of the cell."""

Capacities = dict[str, dict[float, float]]
"""Ampere-hours by cell and cycle."""


def read_capacities(path: Path) -> Capacities:
    table = read_table(path, ["cell", "cycle", "capacity_ah"])
    capacities: Capacities = {}
    rows = zip(table.texts("cell"), table.numbers("cycle"), table.numbers("capacity_ah"), strict=True)
    for row, (cell, cycle, capacity_ah) in enumerate(rows):
        if (
            np.isfinite(cycle + capacity_ah)
            and capacities.setdefault(cell, {}).setdefault(cycle, capacity_ah) != capacity_ah
        ):
            raise CellgaugeError(f"{path}, {table.place(row)}: cycle {cycle:g} of {cell} already has another capacity.")
    return capacities


def examples_from_logs(
    logs: Sequence[Log], capacities: Capacities, rated_ah: float, gap_s: float
) -> tuple[Examples, list[str]]:
    """The cycles that the edge would find, each labelled by the log's `cycle` at its middle; and notes for the user."""
    by_name = {name.lower(): values for name, values in capacities.items()}
    parts, notes = [], []
    for log in logs:
        if log.cycle is None:
            raise CellgaugeError(f"{log.name}: has no column cycle, which ties its rows to the capacities.")
        if (labels := capacities.get(log.name, by_name.get(log.name.lower()))) is None:
            raise CellgaugeError(
                f"The capacities have no cell named {log.name}, as that log is."
                f" They name {', '.join(capacities)[:200]}."
            )
        cycles, soh = np.array(sorted(labels.items())).T / [[1], [rated_ah]]
        if not 0.3 < np.median(soh) < 1.3:
            raise CellgaugeError(
                f"{log.name}: its capacities are about {np.median(soh) * rated_ah:.4g}, but --rated-ah is {rated_ah:g}."
                " Give both in ampere-hours."
            )
        sound = _sound(soh)
        if not sound.all():
            notes.append(f"{log.name}: {(~sound).sum()} of {len(soh)} capacities stand out, and were left out.")
        soh_by_cycle = dict(zip(cycles[sound], soh[sound], strict=True))
        clock_s = np.fmax.accumulate(log.samples.time_s)
        if (log.samples.time_s < clock_s - gap_s).any():
            raise CellgaugeError(f"{log.name}: time_s starts again within the log. Make it rise from cycle to cycle.")
        for summary in find_cycles(log.samples, None, rated_ah, gap_s):
            middle = np.searchsorted(
                np.nan_to_num(clock_s, nan=-np.inf), summary.start_s + summary.trace.duration_s / 2
            )
            label = soh_by_cycle.get(log.cycle[min(int(middle), len(clock_s) - 1)], np.nan)
            parts.append(Examples.of(summary, np.full(log.samples.cells, label), log.name))
    if not parts:
        raise CellgaugeError("The logs hold no charge or discharge. Check --rated-ah, and that current is in amperes.")
    return Examples.joined(parts), notes


def _sound(soh: Floats) -> Flags:
    usual = median_filter(soh, 7, mode="nearest")
    return (np.abs(soh - usual) <= ODD_LABEL * usual) & (soh > 0.05)
