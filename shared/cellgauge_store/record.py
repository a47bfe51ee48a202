"""A pack's record: its cycles and capacity tests, in the order of the pack's own time.

A clock can be set back, so time counts within an era. A cycle starts a new era if the present one cannot hold it.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, Table, false, select, true, tuple_, update

from cellgauge_store.database import AnyRow
from cellgauge_store.tables import capacity_tests, cycles

CLOCK_RESET_S = 5 * 365 * 86400.0
"""A cycle so long before the next that is stored is from a clock that was reset, and not from an old log."""
BEFORE_ALL_S = -1e16


class Place(NamedTuple):
    """Places sort as the record does. A test has the time of the cycle before it."""

    era: int
    end_s: float
    is_test: bool
    id: int


@dataclass(frozen=True)
class Entry:
    place: Place
    received_at: float
    processed: bool


_TABLES = {False: cycles, True: capacity_tests}


def era_of(connection: Connection, pack_id: str, start_s: float, end_s: float) -> tuple[int, bool]:
    """The era of a cycle that has just arrived, and whether it is the pack's newest."""
    era, newest_s = _newest(connection, pack_id)
    if start_s >= newest_s:
        return era, True
    middle_s = (start_s + end_s) / 2
    later = select(cycles.c.figures).where(cycles.c.pack_id == pack_id, cycles.c.era == era, cycles.c.end_s > middle_s)
    following = connection.execute(later.order_by(cycles.c.end_s).limit(1)).scalar()
    fits = following is None or middle_s <= following["start_s"] < middle_s + CLOCK_RESET_S
    return (era, end_s >= newest_s) if fits else (era + 1, True)


def add_test(connection: Connection, pack: AnyRow, capacity_ah: Sequence[float | None], std_ah: float) -> int:
    """Its place is after the pack's newest cycle."""
    era, end_s = _newest(connection, pack.id)
    row = {"pack_id": pack.id, "cell_type": pack.cell_type, "received_at": time.time(), "era": era, "end_s": end_s}
    statement = capacity_tests.insert().values(**row, capacity_ah=capacity_ah, std_ah=std_ah, processed=False)
    return connection.execute(statement.returning(capacity_tests.c.id)).scalar_one()


def load_test(connection: Connection, test_id: int) -> AnyRow:
    return connection.execute(select(capacity_tests).where(capacity_tests.c.id == test_id)).one()


def after(connection: Connection, pack_id: str, place: Place | None, most: int) -> list[Entry]:
    """The next entries after a place, or the first ones."""
    found: list[Entry] = []
    for is_test, table in _TABLES.items():
        statement = select(*table.c["era", "end_s", "id", "received_at", "processed"]).where(table.c.pack_id == pack_id)
        statement = statement.where(_is_after(table, place) if place else true())
        rows = connection.execute(statement.order_by(*table.c["era", "end_s", "id"]).limit(most))
        found += [Entry(Place(row.era, row.end_s, is_test, row.id), row.received_at, row.processed) for row in rows]
    return sorted(found, key=lambda entry: entry.place)[:most]


def newest(
    connection: Connection, pack: AnyRow, most: int, *, tests: bool = False, any_cell_type: bool = False
) -> list[Place]:
    """The places of the newest cycles, or tests, oldest first. By default only of the pack's present cell type."""
    table = _TABLES[tests]
    of_type = true() if any_cell_type else table.c.cell_type == pack.cell_type
    return _latest(connection, table, (table.c.pack_id == pack.id) & of_type, most)


def last_weighed(connection: Connection, pack_id: str) -> Place | None:
    """The latest place that has ever been weighed."""
    found: list[Place] = []
    for table in _TABLES.values():
        found += _latest(connection, table, (table.c.pack_id == pack_id) & (table.c.processed == true()), 1)
    return max(found, default=None)


def has_late_entry(connection: Connection, pack_id: str, place: Place) -> bool:
    """Whether anything before this place has yet to be weighed."""
    for table in _TABLES.values():
        waiting = select(table.c.id).where(table.c.pack_id == pack_id, table.c.processed == false())
        if connection.execute(waiting.where(~_is_after(table, place)).limit(1)).first():
            return True
    return False


def mark_weighed(connection: Connection, place: Place, note: str) -> None:
    """The label of an earlier weighing goes."""
    table = _TABLES[place.is_test]
    values: dict[str, Any] = {} if place.is_test else {"note": note or None, "fitted_ah": None}
    connection.execute(update(table).where(table.c.id == place.id).values(processed=True, **values))


def _is_after(table: Table, place: Place) -> ColumnElement[bool]:
    is_test, moment = table is capacity_tests, tuple_(table.c.era, table.c.end_s)
    if is_test == place.is_test:
        return tuple_(table.c.era, table.c.end_s, table.c.id) > (place.era, place.end_s, place.id)
    return moment >= (place.era, place.end_s) if is_test else moment > (place.era, place.end_s)


def _latest(connection: Connection, table: Table, wanted: ColumnElement[bool], most: int) -> list[Place]:
    order = table.c["era", "end_s", "id"]
    rows = connection.execute(select(*order).where(wanted).order_by(*(column.desc() for column in order)).limit(most))
    return sorted(Place(row.era, row.end_s, table is capacity_tests, row.id) for row in rows)


def _newest(connection: Connection, pack_id: str) -> tuple[int, float]:
    found = _latest(connection, cycles, cycles.c.pack_id == pack_id, 1)
    return (found[0].era, found[0].end_s) if found else (0, BEFORE_ALL_S)
