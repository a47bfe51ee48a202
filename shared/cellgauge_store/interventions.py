"""What an owner has done to a battery: capacity tests and replacements. A withdrawn one stays listed.

The caller locks the pack before adding or changing an intervention.
"""

import math
import time
from collections.abc import Collection, Sequence
from typing import Any

from sqlalchemy import Connection, select, update

from cellgauge_store import amendments, installations, record
from cellgauge_store.database import AnyRow
from cellgauge_store.paging import Page
from cellgauge_store.record import Place
from cellgauge_store.tables import interventions

TESTS = ("test",)
"""The values of `kind` that mean a capacity test."""
REPLACEMENTS = ("battery", "cells")
"""The values of `kind` that mean a replacement."""


def add_test(
    connection: Connection,
    pack: AnyRow,
    capacity_ah: float | Sequence[float | None],
    std_ah: float,
    doubt: str | None = None,
) -> int:
    """Add a capacity test at the end of the record, and return its id.

    `capacity_ah` is the string's one number, or a value for each cell with None where untested. A test with a `doubt`
    counts only once confirmed.
    """
    values: dict[str, Any] = {"std_ah": std_ah, "doubt": doubt, "processed": bool(doubt)}
    if isinstance(capacity_ah, Sequence):
        values |= {"capacity_ah": capacity_ah, "cells": [n for n, each in enumerate(capacity_ah, 1) if each]}
    else:
        values["capacity_ah"] = [capacity_ah] * pack.cells
    return _add(connection, pack, record.end(connection, pack.id), status="queried" if doubt else "applied", **values)


def string_ah(test: AnyRow) -> float | None:
    """The capacity that a test of the whole string measured, or None for a test of single cells.

    The string's number is stored once for each cell, and names no `cells`. Earlier releases named none for any test.
    """
    return test.capacity_ah[0] if not test.cells and len(set(test.capacity_ah)) == 1 else None


def move_later_tests(connection: Connection, pack_id: str, moment: tuple[int, float]) -> None:
    """Put the tests that were recorded after a backdated replacement after it in the record too.

    A test takes the time of the cycle before it, which may be the old battery's last. `moment` is in Unix time.
    """
    era, replaced_s = moment
    theirs = interventions.c.pack_id == pack_id, interventions.c.kind == "test", interventions.c.era == era
    later = interventions.c.end_s <= replaced_s, interventions.c.received_at > replaced_s
    values = {"end_s": math.nextafter(replaced_s, math.inf)}
    connection.execute(update(interventions).where(*theirs, *later).values(values))


def add_replacement(
    connection: Connection, pack: AnyRow, moment: tuple[int, float], cells: Sequence[int] | None
) -> int:
    """Record new `cells` (from 1), or with None a new battery, at `moment`: an era and a time. Returns its id."""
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
    """Make a queried test count, and queue it for the SOH worker."""
    _change(connection, test, status="applied", processed=False)


def withdraw(connection: Connection, intervention: AnyRow) -> None:
    """Withdraw an intervention. If it counted, health is recomputed and the agent discards its capacity."""
    pack_id, place = intervention.pack_id, Place(intervention.era, intervention.end_s, True, intervention.id)
    counted = intervention.status == "applied" and not _is_of_an_earlier_battery(connection, pack_id, place)
    _change(connection, intervention, status="withdrawn", withdrawn_at=time.time(), processed=True)
    if counted:
        amendments.void_capacity(connection, pack_id)
        installations.recompute(connection, pack_id, reissue=True)


def load(connection: Connection, number: int) -> AnyRow:
    """The intervention with this id, which must exist."""
    return connection.execute(select(interventions).where(interventions.c.id == number)).one()


def find(connection: Connection, pack_id: str, kinds: Collection[str], number: int) -> AnyRow | None:
    """The intervention with this id, or None unless it is this pack's and of one of these kinds."""
    statement = select(interventions).where(interventions.c.pack_id == pack_id, interventions.c.kind.in_(kinds))
    return connection.execute(statement.where(interventions.c.id == number)).first()


def listed(connection: Connection, pack_id: str, kinds: Collection[str], page: Page) -> Sequence[AnyRow]:
    """One page of a pack's interventions of these kinds."""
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
