"""The log of what has been done to each pack. An event is deleted only when its pack is erased."""

import time
from collections.abc import Sequence
from typing import Any, Literal

from sqlalchemy import Connection, select

from cellgauge_store.database import AnyRow
from cellgauge_store.paging import Page
from cellgauge_store.tables import events

Kind = Literal[
    "named",
    "tagged",
    "spec-corrected",
    "battery-replaced",
    "cells-replaced",
    "replacement-withdrawn",
    "test-recorded",
    "test-confirmed",
    "test-withdrawn",
    "log-imported",
    "import-withdrawn",
    "recomputed",
    "retired",
    "reinstated",
    "erased",
]


def note(connection: Connection, pack_id: str, kind: Kind, **detail: Any) -> None:
    """Add an event at the present time. `detail` must be JSON values."""
    connection.execute(events.insert().values(pack_id=pack_id, at=time.time(), kind=kind, detail=detail))


def listed(connection: Connection, pack_id: str | None, page: Page) -> Sequence[AnyRow]:
    """One page of a pack's events, or of every pack's."""
    statement = select(events) if pack_id is None else select(events).where(events.c.pack_id == pack_id)
    return connection.execute(page.of(statement, events.c.id)).all()
