"""A pack's record: its cycles and its owner's interventions, in the order of the pack's own time.

A clock can be set back, so times compare only within an era. A cycle that does not fit the present era starts a new
one. An entry is "weighed" once the SOH worker has put it through the pack's `Installation`.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, Table, false, select, true, tuple_, update

from cellgauge_store.database import AnyRow
from cellgauge_store.tables import cycles, interventions

CLOCK_RESET_S = 5 * 365 * 86400.0
"""A cycle this many seconds before the next stored one is from a reset clock, not from an old log."""
BEFORE_ALL_S = -1e16
"""A time earlier than any cycle's: the end of an empty record."""


class Place(NamedTuple):
    """An entry's position in the record, as a sort key.

    `by_owner` is True for an intervention, which therefore follows a cycle that ends at the same time.
    """

    era: int
    end_s: float
    by_owner: bool
    id: int


@dataclass(frozen=True)
class Entry:
    """A cycle or an intervention in the record. `processed` is whether it has ever been weighed."""

    place: Place
    received_at: float
    processed: bool


_TABLES = {False: cycles, True: interventions}
IS_APPLIED = interventions.c.status == "applied"
"""An intervention that is queried or withdrawn is no part of the record."""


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


def end(connection: Connection, pack_id: str) -> tuple[int, float]:
    """The era and time of the last entry."""
    found = [each for table in _TABLES.values() for each in _latest(connection, table, _of(table, pack_id), 1)]
    return max(found)[:2] if found else (0, BEFORE_ALL_S)


def last_replacement(connection: Connection, pack_id: str, *, of_cells_too: bool = False) -> Place | None:
    """The place of the last new battery, or with `of_cells_too` of the last replacement of any kind."""
    kinds = interventions.c.kind.in_(["battery", "cells"] if of_cells_too else ["battery"])
    return next(iter(_latest(connection, interventions, _of(interventions, pack_id) & kinds, 1)), None)


def after(connection: Connection, pack_id: str, place: Place | None, most: int) -> list[Entry]:
    """Up to `most` entries after a place. With no place, the first entries of the battery now in the pack."""
    found: list[Entry] = []
    place = place or last_replacement(connection, pack_id)
    for by_owner, table in _TABLES.items():
        statement = select(*table.c["era", "end_s", "id", "received_at", "processed"]).where(_of(table, pack_id))
        statement = statement.where(_is_after(table, place) if place else true())
        rows = connection.execute(statement.order_by(*table.c["era", "end_s", "id"]).limit(most))
        found += [Entry(Place(row.era, row.end_s, by_owner, row.id), row.received_at, row.processed) for row in rows]
    return sorted(found, key=lambda entry: entry.place)[:most]


def newest(
    connection: Connection, pack: AnyRow, most: int, *, tests: bool = False, any_cell_type: bool = False
) -> list[Place]:
    """The places of the newest cycles, or tests, of the cells now in the pack, oldest first.

    By default only those of the pack's present cell type.
    """
    table, replaced = _TABLES[tests], last_replacement(connection, pack.id, of_cells_too=True)
    of_type = true() if any_cell_type else table.c.cell_type == pack.cell_type
    since = _is_after(table, replaced) if replaced else true()
    return _latest(connection, table, _of(table, pack.id) & of_type & since, most)


def last_weighed(connection: Connection, pack_id: str) -> Place | None:
    """The latest place that has ever been weighed."""
    found: list[Place] = []
    for table in _TABLES.values():
        found += _latest(connection, table, _of(table, pack_id) & (table.c.processed == true()), 1)
    return max(found, default=None)


def has_late_entry(connection: Connection, pack_id: str, place: Place) -> bool:
    """Whether anything before this place has yet to be weighed."""
    for table in _TABLES.values():
        waiting = select(table.c.id).where(table.c.pack_id == pack_id, table.c.processed == false())
        if connection.execute(waiting.where(~_is_after(table, place)).limit(1)).first():
            return True
    return False


def pass_over(connection: Connection, pack_id: str, replacement: Place) -> None:
    """Take what came late for an earlier battery off the workers' queue. It stays in the record."""
    for by_owner, table in _TABLES.items():
        late = table.c.pack_id == pack_id, table.c.processed == false(), ~_is_after(table, replacement)
        values = {} if by_owner else {"note": "it is of an earlier battery"}
        connection.execute(update(table).where(*late).values(processed=True, **values))


def mark_weighed(connection: Connection, place: Place, note: str) -> None:
    """Mark an entry as weighed. A cycle gets the note, and loses the label of any earlier weighing."""
    table = _TABLES[place.by_owner]
    values: dict[str, Any] = {} if place.by_owner else {"note": note or None, "fitted_ah": None}
    connection.execute(update(table).where(table.c.id == place.id).values(processed=True, **values))


def _of(table: Table, pack_id: str) -> ColumnElement[bool]:
    return (table.c.pack_id == pack_id) & (IS_APPLIED if table is interventions else true())


def _is_after(table: Table, place: Place) -> ColumnElement[bool]:
    by_owner, moment = table is interventions, tuple_(table.c.era, table.c.end_s)
    if by_owner == place.by_owner:
        return tuple_(table.c.era, table.c.end_s, table.c.id) > (place.era, place.end_s, place.id)
    return moment >= (place.era, place.end_s) if by_owner else moment > (place.era, place.end_s)


def _latest(connection: Connection, table: Table, wanted: ColumnElement[bool], most: int) -> list[Place]:
    order = table.c["era", "end_s", "id"]
    rows = connection.execute(select(*order).where(wanted).order_by(*(column.desc() for column in order)).limit(most))
    return sorted(Place(row.era, row.end_s, table is interventions, row.id) for row in rows)


def _newest(connection: Connection, pack_id: str) -> tuple[int, float]:
    found = _latest(connection, cycles, cycles.c.pack_id == pack_id, 1)
    return (found[0].era, found[0].end_s) if found else (0, BEFORE_ALL_S)
