"""Training examples from the cycle store. Labels are measured or tested capacities, never a network's output."""

import numpy as np
from sqlalchemy import Connection

from cellgauge.health.curves import Curves
from cellgauge_store import cycles, packs
from cellgauge_store.database import AnyRow
from cellgauge_trainer.soh.examples import Examples
from cellgauge_trainer.soh.labels import label, sound

MOST_PACKS, MOST_CYCLES, MOST_CELLS, MOST_EXAMPLES = 200, 2000, 8, 40_000
"""These bound the trainer's memory, whatever the store holds. The newest are taken."""


def examples_from_store(connection: Connection, cell_type: str) -> tuple[Examples | None, float]:
    """The labelled cycles of a cell type, if there are any, and its rated capacity."""
    fleet = packs.labelled(connection, cell_type, MOST_PACKS)
    parts = [part for pack in fleet if (part := _of_pack(connection, pack, MOST_EXAMPLES // len(fleet)))]
    return (Examples.joined(parts), float(np.median([pack.rated_ah for pack in fleet]))) if parts else (None, 0.0)


def _of_pack(connection: Connection, pack: AnyRow, most_examples: int) -> Examples | None:
    chosen = np.linspace(0, pack.cells - 1, min(pack.cells, MOST_CELLS)).astype(int)
    most, before = min(max(most_examples // len(chosen), 1), MOST_CYCLES), None
    numbers, moved, readings, unlabelled = [], [], [], []
    for number, summary in cycles.newest(connection, pack.id, pack.cell_type, most):
        if summary.cell_count == pack.cells and abs(summary.rated_ah / pack.rated_ah - 1) < 0.1:
            numbers.append(number)
            moved.append(summary.moved_cycles)
            cells = summary.cells
            readings.append(np.array([cells.measured_ah, cells.measured_std_ah, cells.heard_share], float)[:, chosen])
            unlabelled.append(Curves.of(summary, before)[chosen])
        before = summary
    if not numbers:
        return None
    at = odometer = np.cumsum(moved)
    capacity_ah, std_ah, heard_share = np.stack(readings, axis=1)
    tests = packs.newest_tests(connection, pack.id, numbers[0] if len(numbers) == most else 0, most)
    if tests := [test for test in tests if len(test.capacity_ah) == pack.cells]:
        tested_ah = np.array([np.array(test.capacity_ah, float)[chosen] for test in tests])
        tested_ah[~np.apply_along_axis(sound, 0, tested_ah / pack.rated_ah)] = np.nan
        at = np.append(at, np.interp([test.after_cycle_id for test in tests], numbers, odometer))
        capacity_ah = np.vstack([capacity_ah, tested_ah])
        std_ah = np.vstack([std_ah, [[test.std_ah] * len(chosen) for test in tests]])
    measured = capacity_ah / pack.rated_ah, std_ah / pack.rated_ah
    soh = np.concatenate([label(np.abs(at - here), *measured) for here in odometer])
    return Examples.of(Curves.joined(unlabelled), heard_share.ravel(), soh, pack.id)
