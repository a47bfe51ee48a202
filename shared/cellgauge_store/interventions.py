"""What an owner has done to a battery: capacity tests and replacements. Each can be withdrawn, and then stays listed.

Whoever calls what changes one holds its pack.
"""

import time
from collections.abc import Collection, Sequence
from typing import Any

from sqlalchemy import Connection, select, update

from cellgauge_store import amendments, installations, record
from cellgauge_store.database import AnyRow
from cellgauge_store.paging import Page
from cellgauge_store.record import Place
from cellgauge_store.tables import interventions

TESTS, REPLACEMENTS = ("test",), ("battery", "cells")


def add_test(
    connection: Connection, pack: AnyRow, capacity_ah: Sequence[float | None], std_ah: float, doubt: str | None = None
) -> int:
    """Its place is at the end of the record. With a `doubt`, it does not count until it is confirmed."""
    values = {"capacity_ah": capacity_ah, "std_ah": std_ah, "doubt": doubt, "processed": bool(doubt)}
    return _add(connection, pack, record.end(connection, pack.id), status="queried" if doubt else "applied", **values)


def add_replacement(
    connection: Connection, pack: AnyRow, moment: tuple[int, float], cells: Sequence[int] | None
) -> int:
    """Of these cells, or of the whole battery, at an era and a time."""
    weighed = record.last_weighed(connection, pack.id)
    number = _add(connection, pack, moment, kind="cells" if cells else "battery", cells=cells, processed=not cells)
    place = Place(*moment, True, number)
    if not _is_of_an_earlier_battery(connection, pack.id, place):
        amendments.tell_of_replacement(connection, pack.id, whole=not cells)
        if not cells:
            installations.start_afresh(connection, pack.id)
        elif weighed and weighed > place:
            installations.recompute(connection, pack.id, reissue=True)
    return number


def confirm(connection: Connection, test: AnyRow) -> None:
    _change(connection, test, status="applied", processed=False)


def withdraw(connection: Connection, intervention: AnyRow) -> None:
    """Health is computed again without it, and the agent gives up the capacity that rested on it."""
    pack_id, place = intervention.pack_id, Place(intervention.era, intervention.end_s, True, intervention.id)
    counted = intervention.status == "applied" and not _is_of_an_earlier_battery(connection, pack_id, place)
    _change(connection, intervention, status="withdrawn", withdrawn_at=time.time(), processed=True)
    if counted:
        amendments.void_capacity(connection, pack_id)
        installations.recompute(connection, pack_id, reissue=True)


def load(connection: Connection, number: int) -> AnyRow:
    return connection.execute(select(interventions).where(interventions.c.id == number)).one()


def find(connection: Connection, pack_id: str, kinds: Collection[str], number: int) -> AnyRow | None:
    statement = select(interventions).where(interventions.c.pack_id == pack_id, interventions.c.kind.in_(kinds))
    return connection.execute(statement.where(interventions.c.id == number)).first()


def listed(connection: Connection, pack_id: str, kinds: Collection[str], page: Page) -> Sequence[AnyRow]:
    statement = select(interventions).where(interventions.c.pack_id == pack_id, interventions.c.kind.in_(kinds))
    return connection.execute(page.of(statement, interventions.c.id)).all()


def _is_of_an_earlier_battery(connection: Connection, pack_id: str, place: Place) -> bool:
    last = record.last_replacement(connection, pack_id)
    return last is not None and place < last


def _add(connection: Connection, pack: AnyRow, moment: tuple[int, float], **values: Any) -> int:
    values |= {"pack_id": pack.id, "cell_type": pack.cell_type, "received_at": time.time()}
    statement = interventions.insert().values(era=moment[0], end_s=moment[1], **values)
    return connection.execute(statement.returning(interventions.c.id)).scalar_one()


def _change(connection: Connection, intervention: AnyRow, **values: Any) -> None:
    connection.execute(update(interventions).where(interventions.c.id == intervention.id).values(values))
