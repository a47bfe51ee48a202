"""Training examples from the cycle store. Labels are measured or tested capacities, never a network's output."""

from bisect import bisect
from collections import Counter
from collections.abc import Sequence

import numpy as np
from sqlalchemy import Connection

from cellgauge.health.correction import under_spec
from cellgauge.health.curves import Curves
from cellgauge.health.model import SAME_RATING
from cellgauge.messages import CycleSummary
from cellgauge.numerics.arrays import Floats
from cellgauge.pack_spec import PackSpec
from cellgauge_store import cycles, installations, interventions, labels, record, specs
from cellgauge_store.database import AnyRow
from cellgauge_store.record import Place
from cellgauge_trainer.soh.examples import Examples
from cellgauge_trainer.soh.labels import consistent, label
from cellgauge_trainer.soh.strings import COMPARED_CYCLES, cells_of_string

# These limits bound the trainer's memory, whatever the store holds. The newest cycles are taken.
MAX_PACKS = 200
"""The most packs that are read."""
MAX_CYCLES = 2000
"""The most cycles of one pack."""
MAX_CELLS = 8
"""The most cells of one pack, spread evenly along the string. The weakest at its last test is one of them."""
MAX_EXAMPLES = 40_000
"""The most rows in all."""


def examples_from_store(connection: Connection, model_type: str) -> tuple[Examples | None, float]:
    """The labelled cycles of the packs that a model of this type will serve, if there are any, and its rating."""
    fleet = labels.labelled_packs(connection, model_type, MAX_PACKS)
    rated_ah, fleet = _most_served(fleet) if fleet else (0.0, [])
    parts = [part for pack in fleet if (part := _of_pack(connection, pack, MAX_EXAMPLES // len(fleet)))]
    return Examples.joined(parts) if parts else None, rated_ah


def _most_served(fleet: Sequence[AnyRow]) -> tuple[float, list[AnyRow]]:
    """The cell rating that serves the most packs, and those packs. A tie goes to the rating that most packs give."""
    given = Counter(pack.rated_ah / specs.spec_of(pack).parallel for pack in fleet)
    served = {cell_ah: [pack for pack in fleet if _is_multiple(pack.rated_ah, cell_ah)] for cell_ah in sorted(given)}
    return max(served.items(), key=lambda each: (len(each[1]), given[each[0]]))


def _is_multiple(rated_ah: float, cell_ah: float) -> bool:
    return abs(rated_ah / cell_ah / max(round(rated_ah / cell_ah), 1) - 1) <= SAME_RATING


def _of_pack(connection: Connection, pack: AnyRow, max_examples: int) -> Examples | None:
    """One pack's newest cycles, labelled from the measurements near each in throughput. None if it has no cycle."""
    chosen = np.linspace(0, pack.cells - 1, min(pack.cells, MAX_CELLS)).astype(int)
    max_cycles, before = min(max(max_examples // len(chosen), 1), MAX_CYCLES), None
    spec = specs.spec_of(pack)
    newest = record.newest(connection, pack, max_cycles, any_cell_type=spec.is_learnable)
    tests = {
        place: _tested(connection, test, spec, newest, bisect(newest, place))
        for place in record.newest(connection, pack, max_cycles, tests=True)
        if (len(newest) < max_cycles or place > newest[0])
        and len((test := interventions.load(connection, place.id)).capacity_ah) == pack.cells
    }
    if tests:
        weakest = np.nanargmin(tests[max(tests)][0])
        chosen[np.abs(chosen - weakest).argmin()] = weakest
    places, moved, readings, unlabelled = [], [], [], []
    for place in newest:
        if (stored := cycles.load(connection, place.id)).cell_count == pack.cells:
            summary = under_spec(stored, spec)
            places.append(place)
            moved.append(summary.moved_cycles)
            measured_ah = _measured(summary, pack.cell_type, labels.fitted(connection, place.id))
            readings.append(np.vstack([measured_ah, summary.cells.heard_share])[:, chosen])
            unlabelled.append(Curves.of(summary, before)[chosen])
            before = summary
    if not places:
        return None
    at = odometer = np.cumsum(moved)
    capacity_ah, std_ah, heard_share = np.stack(readings, axis=1)
    if tests:
        tested_ah, tested_std_ah = np.stack([each[:, chosen] for each in tests.values()], axis=1)
        tested_ah[~np.apply_along_axis(consistent, 0, tested_ah / pack.rated_ah)] = np.nan
        at = np.append(at, [odometer[max(bisect(places, place) - 1, 0)] for place in tests])
        capacity_ah = np.vstack([capacity_ah, tested_ah])
        std_ah = np.vstack([std_ah, tested_std_ah])
    measured = capacity_ah / pack.rated_ah, std_ah / pack.rated_ah
    soh = np.concatenate([label(np.abs(at - here), *measured) for here in odometer])
    return Examples.of(Curves.joined(unlabelled), heard_share.ravel(), soh, pack.id)


def _tested(connection: Connection, test: AnyRow, spec: PackSpec, places: list[Place], cycles_before: int) -> Floats:
    """Each cell's capacity and its standard deviation in Ah, (2, cells), by a test among the cycles at `places`."""
    if (string_ah := interventions.string_ah(test)) is None or spec.cells == 1:
        return np.array([test.capacity_ah, [test.std_ah] * spec.cells], float)
    first = max(cycles_before - COMPARED_CYCLES, 0)
    near = (cycles.load(connection, each.id) for each in places[first : first + COMPARED_CYCLES])
    summaries = [under_spec(each, spec) for each in near if each.cell_count == spec.cells]
    learner = installations.restored(installations.find(connection, test.pack_id), spec).learner
    return cells_of_string(string_ah, test.std_ah, spec, summaries, learner.state.cell_fit if learner else None)


def _measured(summary: CycleSummary, cell_type: str, fitted_ah: list[list[float | None]] | None) -> Floats:
    """Capacity and its standard deviation in Ah, (2, cells).

    Anchors and the OCV fit count the same charge, so the fit is used only where there are no anchors.
    """
    anchored = np.array([summary.cells.measured_ah, summary.cells.measured_std_ah], float)
    if summary.cell_type != cell_type:
        anchored[:] = np.nan
    return np.where(np.isnan(anchored[0]), np.array(fitted_ah, float), anchored) if fitted_ah else anchored
