"""Placing old cycles in a pack's record by date, so that none is taken for the newest and no time counts twice."""

import time
from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, func, select, update

from cellgauge_store import record
from cellgauge_store.tables import cycles, interventions
from cellgauge_store.tables.importing import imported_cycles

DATED_S = 1e9
"""A time from this on (September 2001) is a Unix time. A reset clock shows 1970, 2000, or its uptime."""
LAST_DATE_S = 1e11
"""The latest Unix time that is taken for a date. The dashboard uses the same range."""
DAY_S = 86400.0
LONGEST_OUTAGE_S = 30 * DAY_S
"""A cycle that arrives later than this after its end does not show that the pack's clock is right."""
SHARED_S = 120.0
"""Two cycles overlap if they share more seconds than this. The margin allows for two loggers' clocks."""
SHARED_SHARE = 0.05
"""Two cycles also overlap if they share more than this fraction of the shorter one."""
_MOST_OVERLAPS_CHECKED = 50
"""The most stored cycles that are checked for an overlap with a new one."""


class Stored(NamedTuple):
    """The fields of a stored cycle that place and identify it. `start_s` and `end_s` are in the pack's clock."""

    key: str
    era: int
    start_s: float
    end_s: float
    received_at: float
    is_imported: bool
    figures: dict[str, float | str]


def is_dated(time_s: float) -> bool:
    """Whether a time in the pack's clock is a Unix time."""
    return time_s >= DATED_S


def overlaps(stored: Stored, start_s: float, end_s: float) -> bool:
    """Whether a stored cycle shares more of this interval than a difference of clocks explains."""
    shared_s = min(stored.end_s, end_s) - max(stored.start_s, start_s)
    return shared_s > min(SHARED_S, SHARED_SHARE * min(stored.end_s - stored.start_s, end_s - start_s))


def follows(newest: Stored, start_s: float) -> bool:
    """Whether a dated cycle simply comes after the pack's newest, as nearly all do."""
    return is_dated(newest.end_s) and start_s >= newest.end_s


def is_from_the_past(newest: Stored, end_s: float, has_rivals: bool) -> bool:
    """Whether an agent's dated cycle comes from an old log, and not from a clock that was set back."""
    if not is_dated(newest.end_s):
        return not newest.is_imported and end_s < newest.received_at - DAY_S
    if not has_rivals:
        return end_s < newest.end_s
    clock_was_right = -DAY_S < newest.received_at - newest.end_s < LONGEST_OUTAGE_S
    return clock_was_right and end_s < time.time() - DAY_S


def newest(connection: Connection, pack_id: str) -> Stored | None:
    """The last cycle in a pack's record, or None."""
    order = cycles.c.era.desc(), cycles.c.end_s.desc(), cycles.c.id.desc()
    return next(iter(_stored(connection, pack_id, order=order, most=1)), None)


def everything(connection: Connection, pack_id: str) -> list[Stored]:
    """All of a pack's cycles, in the record's order."""
    return _stored(connection, pack_id, order=tuple(cycles.c["era", "end_s", "id"]))


def overlapped(connection: Connection, pack_id: str, start_s: float, end_s: float) -> list[Stored]:
    """The cycles, of any era, that share time with this stretch."""
    later = _stored(
        connection, pack_id, cycles.c.end_s >= start_s, order=(cycles.c.end_s,), most=_MOST_OVERLAPS_CHECKED
    )
    return [each for each in later if overlaps(each, start_s, end_s)]


def era_by_date(connection: Connection, pack_id: str, end_s: float) -> int:
    """The era for a dated cycle that ends at `end_s`: that of the next dated cycle, or else of the last.

    If the record has no dated cycle, it is a new era before all others.
    """
    ours = cycles.c.pack_id == pack_id
    dated = select(cycles.c.era).where(ours, cycles.c.end_s >= DATED_S).limit(1)
    for nearest in (dated.where(cycles.c.end_s >= end_s).order_by(cycles.c.end_s), dated.order_by(cycles.c.era.desc())):
        if (era := connection.execute(nearest).scalar()) is not None:
            return int(era)
    first = connection.execute(select(func.min(cycles.c.era)).where(ours)).scalar()
    return 0 if first is None else int(first) - 1


def era_at(connection: Connection, pack_id: str, time_s: float, until_s: float) -> int:
    """The era in which the pack's clock showed `time_s`. `until_s` is the latest time that it may show now.

    It is the newest era whose cycles span that time, else the one that began next after it, else the present one.
    An era may hold both dates and uptime, so only the cycles of the same kind count. Uptime begins at zero, and an era
    of dates is taken to begin a day before its first cycle. A doubt so goes to the later era, which can keep a new
    battery's cycles from it, but gives it none of the old battery's.
    """
    present, dated = record.end(connection, pack_id)[0], is_dated(time_s)
    alike = cycles.c.pack_id == pack_id, cycles.c.end_s >= DATED_S if dated else cycles.c.end_s < DATED_S
    spans = select(cycles.c.era, func.min(cycles.c.end_s), func.max(cycles.c.end_s)).where(*alike)
    later: list[tuple[float, int]] = []
    for era, first_s, last_s in connection.execute(spans.group_by(cycles.c.era).order_by(cycles.c.era.desc())).all():
        if dated and time_s < first_s - DAY_S:
            later.append((first_s, era))
        elif time_s <= last_s or (era == present and is_dated(until_s) == dated and time_s <= until_s):
            return int(era)
    return min(later)[1] if later else present


def put_tests_after(connection: Connection, pack_id: str, places: Sequence[tuple[int, float]]) -> bool:
    """Move each capacity test after the last of these new dated cycles that ended before it was recorded.

    `places` are the cycles' eras and end times. Returns whether any test moved.
    """
    tests = select(interventions).where(interventions.c.pack_id == pack_id, interventions.c.kind == "test")
    replaced, moved = record.last_replacement(connection, pack_id, of_cells_too=True), False
    for test in connection.execute(tests).all():
        own = record.Place(test.era, test.end_s, True, test.id)
        last = max((place for place in places if place[1] <= test.received_at), default=own[:2])
        if last > own[:2] and not (replaced and own < replaced):
            statement = update(interventions).where(interventions.c.id == test.id)
            connection.execute(statement.values(era=last[0], end_s=last[1]))
            moved = True
    return moved


def _stored(
    connection: Connection, pack_id: str, *wanted: ColumnElement[bool],
    order: Sequence[ColumnElement[float] | ColumnElement[int]], most: int | None = None,
) -> list[Stored]:  # fmt: skip
    link = (imported_cycles.c.pack_id == cycles.c.pack_id) & (imported_cycles.c.key == cycles.c.key)
    columns = *cycles.c["key", "era", "end_s", "received_at", "figures"], imported_cycles.c.import_id
    statement = select(*columns).outerjoin_from(cycles, imported_cycles, link)
    rows = connection.execute(statement.where(cycles.c.pack_id == pack_id, *wanted).order_by(*order).limit(most))
    return [
        Stored(key, era, figures["start_s"], end_s, received_at, import_id is not None, figures)
        for key, era, end_s, received_at, figures, import_id in rows
    ]
