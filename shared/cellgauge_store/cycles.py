"""Cycle summaries, and the messages that could not be taken for one."""

import time
import zlib
from collections.abc import Iterator, Sequence

from sqlalchemy import Connection, delete, select

from cellgauge.messages import CycleFigures, CycleSummary
from cellgauge_store import packs
from cellgauge_store.database import AnyRow, insert_once
from cellgauge_store.paging import Page
from cellgauge_store.tables import cycles, refusals

REFUSALS_KEPT, REFUSED_BYTES_KEPT = 1000, 100_000
READ_AT_ONCE = 100


def add(connection: Connection, pack_id: str, summary: CycleSummary, payload: bytes) -> bool:
    """Store a summary, with its payload as it came. Storing it again changes nothing, and returns False."""
    packs.register(connection, pack_id, summary.cell_type, summary.rated_ah, summary.cell_count)
    return insert_once(
        connection,
        cycles,
        pack_id=pack_id,
        key=summary.key,
        cell_type=summary.cell_type,
        received_at=time.time(),
        measured=any(summary.cells.measured_ah),
        processed=False,
        figures=summary.model_dump(include=set(CycleFigures.model_fields)),
        summary=zlib.compress(payload),
    )


def refuse(connection: Connection, pack_id: str, reason: str, payload: bytes) -> None:
    row = {"pack_id": pack_id, "received_at": time.time(), "reason": reason, "payload": payload[:REFUSED_BYTES_KEPT]}
    newest = connection.execute(refusals.insert().values(row).returning(refusals.c.id)).scalar_one()
    connection.execute(delete(refusals).where(refusals.c.id <= newest - REFUSALS_KEPT))


def listed(connection: Connection, pack_id: str, page: Page) -> Sequence[AnyRow]:
    statement = select(cycles.c.id, cycles.c.received_at, cycles.c.figures, cycles.c.note)
    return connection.execute(page.of(statement.where(cycles.c.pack_id == pack_id), cycles.c.id)).all()


def refused(connection: Connection, page: Page) -> Sequence[AnyRow]:
    statement = select(*(column for column in refusals.c if column.name != "payload"))
    return connection.execute(page.of(statement, refusals.c.id)).all()


def decode(stored: bytes) -> CycleSummary:
    return CycleSummary.decode(zlib.decompress(stored))


def newest(connection: Connection, pack_id: str, cell_type: str, most: int) -> Iterator[tuple[int, CycleSummary]]:
    """The pack's newest cycles with their ids, oldest first."""
    of_pack = (cycles.c.pack_id == pack_id) & (cycles.c.cell_type == cell_type)
    numbers = connection.execute(select(cycles.c.id).where(of_pack).order_by(cycles.c.id.desc()).limit(most)).scalars()
    wanted = sorted(numbers)
    for first in range(0, len(wanted), READ_AT_ONCE):
        some = select(cycles.c.id, cycles.c.summary).where(cycles.c.id.in_(wanted[first : first + READ_AT_ONCE]))
        yield from ((row.id, decode(row.summary)) for row in connection.execute(some.order_by(cycles.c.id)).all())
