"""Stored cycle summaries, and the messages that were refused."""

import time
import zlib
from collections.abc import Sequence
from typing import Any

from sqlalchemy import Connection, delete, select, tuple_

from cellgauge.errors import CellgaugeError
from cellgauge.messages import CycleFigures, CycleSummary
from cellgauge_store import imports, installations, packs, placing, record, specs
from cellgauge_store.database import AnyRow, insert_once
from cellgauge_store.paging import Page
from cellgauge_store.tables import cycles, refusals

REFUSALS_KEPT = 1000
"""How many of the newest refusals are kept."""
REFUSED_BYTES_KEPT = 100_000
"""Bytes kept of each refused payload."""


class TimeCovered(CellgaugeError):
    """An old cycle's stretch of time is covered by another cycle."""


def add(connection: Connection, pack_id: str, summary: CycleSummary, payload: bytes) -> bool:
    """Store a summary, with its payload as it came. Returns False if it is there already.

    Raises `TimeCovered` for an old cycle whose stretch of time another cycle covers.
    """
    packs.register(connection, pack_id)
    packs.lock_pack(connection, pack_id)
    if _is_stored_under_its_old_key(connection, pack_id, summary):
        return False
    if not (place := _place_of(connection, pack_id, summary)):
        return False
    era, is_newest = place
    is_new = insert_once(connection, cycles, pack_id=pack_id, era=era, **columns_of(summary, payload))
    if is_new and is_newest:
        specs.update_from_cycle(connection, pack_id, summary)
    return is_new


def columns_of(summary: CycleSummary, payload: bytes) -> dict[str, Any]:
    """The columns of a summary's row in `cycles`, except for `pack_id` and `era`."""
    return {
        "key": summary.key,
        "cell_type": summary.cell_type,
        "received_at": time.time(),
        "end_s": summary.end_s,
        "measured": any(summary.cells.measured_ah) and not summary.pack_spec.family,
        "processed": False,
        "figures": summary.model_dump(include=set(CycleFigures.model_fields)),
        "summary": zlib.compress(payload),
    }


def _place_of(connection: Connection, pack_id: str, summary: CycleSummary) -> tuple[int, bool] | None:
    """The era of an agent's cycle, and whether it is the pack's newest. None if it is stored already."""
    start_s, end_s = summary.start_s, summary.end_s
    newest = placing.newest(connection, pack_id)
    if newest and placing.is_dated(start_s) and not placing.follows(newest, start_s):
        rivals = placing.overlapped(connection, pack_id, start_s, end_s)
        if any(each.key == summary.key for each in rivals):
            imports.disown(connection, pack_id, summary.key)
            return None
        if rivals and all(each.is_imported for each in rivals):  # so that withdrawing an import loses nothing else
            imports.remove_cycles(connection, pack_id, [each.key for each in rivals])
            installations.recompute(connection, pack_id, reissue=False)
            return _place_of(connection, pack_id, summary)
        if placing.is_from_the_past(newest, end_s, bool(rivals)):
            if rivals:  # refused, so that the agent keeps it
                raise TimeCovered(
                    "the record has another cycle at that time, over a day ago. If the pack is live, set its clock"
                )
            return placing.era_by_date(connection, pack_id, end_s), False
    return record.era_of(connection, pack_id, start_s, end_s)


def _is_stored_under_its_old_key(connection: Connection, pack_id: str, summary: CycleSummary) -> bool:
    """Whether the cycle is stored under release 0.1's key, as when a newer agent replays an old log."""
    key = summary.trace.key(summary.start_s, summary.end_s, with_voltage=False)
    twin = connection.execute(select(cycles.c.id).where(cycles.c.pack_id == pack_id, cycles.c.key == key)).scalar()
    return twin is not None and load(connection, twin).trace.voltage_v == summary.trace.voltage_v


def refuse(connection: Connection, pack_id: str, reason: str, payload: bytes) -> None:
    """Keep an unusable message with the reason, and delete the oldest refusals beyond the limit."""
    row = {"pack_id": pack_id, "received_at": time.time(), "reason": reason, "payload": payload[:REFUSED_BYTES_KEPT]}
    newest = connection.execute(refusals.insert().values(row).returning(refusals.c.id)).scalar_one()
    connection.execute(delete(refusals).where(refusals.c.id <= newest - REFUSALS_KEPT))


def was_refused(connection: Connection, pack_id: str, payload: bytes) -> bool:
    """Whether this message is among the refusals that are kept."""
    same = refusals.c.pack_id == pack_id, refusals.c.payload == payload[:REFUSED_BYTES_KEPT]
    return connection.execute(select(refusals.c.id).where(*same).limit(1)).first() is not None


def listed(connection: Connection, pack_id: str, page: Page) -> Sequence[AnyRow]:
    """One page of a pack's cycles, in the order of arrival, without their traces."""
    statement = select(cycles.c.id, cycles.c.received_at, cycles.c.figures, cycles.c.note)
    return connection.execute(page.of(statement.where(cycles.c.pack_id == pack_id), cycles.c.id)).all()


def listed_by_time(connection: Connection, pack_id: str, page: Page) -> Sequence[AnyRow]:
    """As `listed`, in the order of the record. The page's cursor is still the id of a cycle."""
    order = cycles.c["era", "end_s", "id"]
    statement = select(*cycles.c["id", "received_at", "figures", "note"]).where(cycles.c.pack_id == pack_id)
    if page.after is not None:
        if (last := connection.execute(select(*order).where(cycles.c.id == page.after)).first()) is None:
            return []
        statement = statement.where(tuple_(*order) < tuple(last) if page.newest_first else tuple_(*order) > tuple(last))
    statement = statement.order_by(*(column.desc() if page.newest_first else column for column in order))
    return connection.execute(statement.limit(page.limit + 1)).all()


def refused(connection: Connection, page: Page) -> Sequence[AnyRow]:
    """One page of refusals, without their payloads."""
    statement = select(*(column for column in refusals.c if column.name != "payload"))
    return connection.execute(page.of(statement, refusals.c.id)).all()


def load(connection: Connection, cycle_id: int) -> CycleSummary:
    """The whole summary of a stored cycle."""
    stored = connection.execute(select(cycles.c.summary).where(cycles.c.id == cycle_id)).scalar_one()
    return CycleSummary.decode(zlib.decompress(stored))
