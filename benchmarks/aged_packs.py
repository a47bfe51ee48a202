"""For the benchmark of a large fleet: packs that have been learnt from for up to ten days, put straight in the store.

One simulated pack is taken through the cloud's own code, cycle by cycle. Each pack of the fleet is a copy of that pack
as it was after some number of cycles, and goes on with the cycles that followed.
"""

from collections import Counter
from collections.abc import Sequence

from sqlalchemy import ColumnElement, Connection, Integer, Table, column, false, func, literal, select, table, text

from benchmarks.fleet_load import pack_id
from cellgauge.cell.catalogue import load_cell
from cellgauge.estimation.gauge import Gauge
from cellgauge.messages import CycleSummary
from cellgauge.offline.replay import find_cycles
from cellgauge_cloud.batch import Batch, place_of
from cellgauge_cloud.registry import ActiveModels
from cellgauge_edge.state import describe
from cellgauge_sim.makes import MAKES, NICKEL_RICH
from cellgauge_sim.pack import SimulatedPack
from cellgauge_store import cycles, erasures, installations, record, specs, tables
from cellgauge_store.database import Store

DAYS, SPARE_CYCLES, ORIGINAL = 10, 10, "original"
COPIED = (tables.packs, tables.installations, tables.learnt_cells, tables.cycles)
"""Of the cycles, only the newest: the worker reads no older one."""
TO_OWN_CYCLE = """UPDATE installations SET place = json_build_array(era, end_s, false, id) FROM cycles
    WHERE cycles.pack_id = installations.pack_id AND cycles.pack_id >= :first"""
"""A copy's place in its record names the original's cycle, so the worker would weigh the copy's again."""
STRIDE = 7919
"""A prime, so that any run of packs has all the ages."""


class AgedPacks:
    def __init__(self, store: Store) -> None:
        """The agent knows only the chemistry, so the cell is learnt."""
        make = MAKES[NICKEL_RICH]
        cell, samples = (
            load_cell(make.cell_type, make.rated_ah),
            SimulatedPack(1, rate_hz=0.1, make=make).read(DAYS * 86400),
        )
        self._store, self._cycles = store, find_cycles(samples, cell, make.rated_ah)
        gauge = Gauge(cell, samples.cells, spec=self._cycles[0].spec)
        gauge.run(samples[:1000])
        self.state = describe(gauge, samples[:1000]).encode()
        self.ages, self.count = len(self._cycles) - SPARE_CYCLES, 0
        self._turn, self._sent = 0, Counter[int]()
        with store.writing() as connection:  # in one transaction, so that no worker sees the original
            _live_through(connection, self._cycles[: self.ages])

    def grow_to(self, count: int) -> None:
        with self._store.writing() as connection:
            for copied in COPIED:
                _copy(connection, copied, range(self.count, count), self.ages)
            connection.execute(text(TO_OWN_CYCLE), {"first": pack_id(self.count, count)})
        self.count = count

    def next_cycles(self, count: int) -> list[tuple[str, bytes]]:
        """Each pack in turn gives its next cycle."""
        found = []
        for number in ((self._turn + n) % self.count for n in range(count)):
            self._sent[number] += 1
            summary = self._cycles[number * STRIDE % self.ages + self._sent[number]]
            found.append((pack_id(number, self.count), summary.encode()))
        self._turn += count
        return found


def _live_through(connection: Connection, life: Sequence[CycleSummary]) -> None:
    """Keeps the original's rows at each age, in tables named `aged_`."""
    models = ActiveModels()
    for name in (copied.name for copied in COPIED):
        connection.exec_driver_sql(f"CREATE TABLE aged_{name} AS SELECT 0 AS age, * FROM {name} WHERE false")
    for age, summary in enumerate(life):
        cycles.add(connection, ORIGINAL, summary, summary.encode())
        row = installations.find(connection, ORIGINAL)
        batch = Batch(row, installations.restored(row, specs.spec_of(row)))
        entries = record.after(connection, ORIGINAL, place_of(row), 1)
        batch.process(connection, entries, models.serving(connection, row), models.general(connection))
        batch.save(connection)
        for name in (copied.name for copied in COPIED):
            order = "ORDER BY id DESC LIMIT 1" if name == "cycles" else ""
            connection.exec_driver_sql(f"INSERT INTO aged_{name} SELECT {age}, * FROM {name} {order}")
    erasures.erase(connection, ORIGINAL)


def _copy(connection: Connection, copied: Table, numbers: range, ages: int) -> None:
    names = [each.name for each in copied.c if each is not copied.autoincrement_column]
    aged = table(f"aged_{copied.name}", column("age"), *map(column, names))
    number = func.generate_series(numbers.start, numbers.stop - 1, type_=Integer).column_valued("number")
    changed: dict[str, ColumnElement[str] | ColumnElement[bool]] = {"owed": false()}
    changed["id" if copied is tables.packs else "pack_id"] = literal("pack-") + func.to_char(number, "FM00000")
    rows = select(*(changed.get(name, aged.c[name]) for name in names)).where(aged.c.age == number * STRIDE % ages)
    connection.execute(copied.insert().from_select(names, rows))
