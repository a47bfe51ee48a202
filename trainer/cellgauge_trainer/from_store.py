"""Training examples from the cycle store. Labels are measured or tested capacities, never a network's output."""

import numpy as np
from sqlalchemy import Connection

from cellgauge.arrays import Floats
from cellgauge_store import cycles, packs
from cellgauge_trainer.examples import Examples

MOST_PACKS, MOST_EXAMPLES = 200, 40_000
"""These bound the trainer's memory, whatever the store holds. The newest cycles are taken."""
FADE_PER_CYCLE = 0.002
"""How much less certain a measurement is as a label, for each equivalent full cycle between the two."""
MAX_LABEL_STD = 0.02


def examples_from_store(connection: Connection, cell_type: str) -> tuple[Examples | None, float]:
    """The labelled cycles of a cell type, if there are any, and its rated capacity."""
    fleet = packs.of_type(connection, cell_type, MOST_PACKS)
    parts = []
    for pack in fleet:
        most = max(MOST_EXAMPLES // len(fleet) // pack.cells, 10)
        stored = [
            (n, each)
            for n, each in cycles.newest(connection, pack.id, cell_type, most)
            if each.cell_count == pack.cells
        ]
        if not stored:
            continue
        numbers, summaries = zip(*stored, strict=True)
        odometer = np.cumsum([summary.moved_cycles for summary in summaries])
        measured = [
            (at, summary.cells.measured_ah, summary.cells.measured_std_ah)
            for at, summary in zip(odometer, summaries, strict=True)
        ]
        measured += [
            (np.interp(test.after_cycle_id, numbers, odometer), test.capacity_ah, [test.std_ah] * pack.cells)
            for test in packs.tests_of(connection, pack.id)
            if len(test.capacity_ah) == pack.cells and (test.after_cycle_id >= numbers[0] or len(stored) < most)
        ]
        at, capacity_ah, std_ah = (np.array(column, float) for column in zip(*measured, strict=True))
        for here, summary in zip(odometer, summaries, strict=True):
            soh = _label(np.abs(at - here), capacity_ah / pack.rated_ah, std_ah / pack.rated_ah)
            parts.append(Examples.of(summary, soh, pack.id))
    examples = Examples.joined(parts) if parts else None
    return examples or None, float(np.median([pack.rated_ah for pack in fleet])) if fleet else 0.0


def _label(away_cycles: Floats, soh: Floats, std: Floats) -> Floats:
    """Each cell's SOH from the measurements around one cycle, or NaN. `soh` and `std` are (measurements, cells)."""
    variance = std**2 + (FADE_PER_CYCLE * away_cycles[:, None]) ** 2
    weight = np.where((variance < (2 * MAX_LABEL_STD) ** 2) & np.isfinite(soh), 1 / variance, 0)
    soh = np.nan_to_num(soh)
    # One that is far from the weighted median is a fault of that measurement.
    order = soh.argsort(axis=0)
    passed = np.take_along_axis(weight, order, 0).cumsum(axis=0)
    median = np.take_along_axis(soh, np.take_along_axis(order, (passed >= passed[-1] / 2).argmax(axis=0)[None], 0), 0)
    weight[(soh - median) ** 2 * weight > 16] = 0
    total = weight.sum(axis=0)
    return np.where(total > MAX_LABEL_STD**-2, (weight * soh).sum(axis=0) / np.maximum(total, 1), np.nan)
