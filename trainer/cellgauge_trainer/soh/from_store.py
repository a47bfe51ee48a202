"""Training examples from the cycle store. Labels are measured or tested capacities, never a network's output."""

from bisect import bisect

import numpy as np
from sqlalchemy import Connection

from cellgauge.health.correction import under_spec
from cellgauge.health.curves import Curves
from cellgauge_store import cycles, models, record, specs
from cellgauge_store.database import AnyRow
from cellgauge_trainer.soh.examples import Examples
from cellgauge_trainer.soh.labels import label, sound

MOST_PACKS, MOST_CYCLES, MOST_CELLS, MOST_EXAMPLES = 200, 2000, 8, 40_000
"""These bound the trainer's memory, whatever the store holds. The newest are taken."""


def examples_from_store(connection: Connection, model_type: str) -> tuple[Examples | None, float]:
    """The labelled cycles of the packs that share a model, if there are any, and its rated capacity."""
    fleet = models.labelled_packs(connection, model_type, MOST_PACKS)
    parts = [part for pack in fleet if (part := _of_pack(connection, pack, MOST_EXAMPLES // len(fleet)))]
    return (Examples.joined(parts), float(np.median([pack.rated_ah for pack in fleet]))) if parts else (None, 0.0)


def _of_pack(connection: Connection, pack: AnyRow, most_examples: int) -> Examples | None:
    chosen = np.linspace(0, pack.cells - 1, min(pack.cells, MOST_CELLS)).astype(int)
    most, before = min(max(most_examples // len(chosen), 1), MOST_CYCLES), None
    spec = specs.spec_of(pack)
    places, moved, readings, unlabelled = [], [], [], []
    for place in record.newest(connection, pack, most):
        if (stored := cycles.load(connection, place.id)).cell_count == pack.cells:
            summary = under_spec(stored, spec)
            places.append(place)
            moved.append(summary.moved_cycles)
            cells = summary.cells
            readings.append(np.array([cells.measured_ah, cells.measured_std_ah, cells.heard_share], float)[:, chosen])
            unlabelled.append(Curves.of(summary, before)[chosen])
            before = summary
    if not places:
        return None
    at = odometer = np.cumsum(moved)
    capacity_ah, std_ah, heard_share = np.stack(readings, axis=1)
    near = [
        place for place in record.newest(connection, pack, most, tests=True) if len(places) < most or place > places[0]
    ]
    loaded = {place: record.load_test(connection, place.id) for place in near}
    if tests := {place: test for place, test in loaded.items() if len(test.capacity_ah) == pack.cells}:
        tested_ah = np.array([np.array(test.capacity_ah, float)[chosen] for test in tests.values()])
        tested_ah[~np.apply_along_axis(sound, 0, tested_ah / pack.rated_ah)] = np.nan
        at = np.append(at, [odometer[max(bisect(places, place) - 1, 0)] for place in tests])
        capacity_ah = np.vstack([capacity_ah, tested_ah])
        std_ah = np.vstack([std_ah, [[test.std_ah] * len(chosen) for test in tests.values()]])
    measured = capacity_ah / pack.rated_ah, std_ah / pack.rated_ah
    soh = np.concatenate([label(np.abs(at - here), *measured) for here in odometer])
    return Examples.of(Curves.joined(unlabelled), heard_share.ravel(), soh, pack.id)
