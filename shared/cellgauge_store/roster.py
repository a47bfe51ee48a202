"""The packs in service, for the views of the whole fleet."""

from collections.abc import Sequence

from sqlalchemy import Connection, func, select

from cellgauge_store.database import AnyRow
from cellgauge_store.packs import IN_SERVICE, JOINED, SENSING
from cellgauge_store.tables import events, installations, packs, sightings

RECENT_EVENTS = 50
"""How many of the newest events are checked for changes by an owner."""

_PLAIN = *packs.c["id", "first_seen_at", "name", "cell_type", "rated_ah", "cells"], installations.c.version
_MARKS = select(*_PLAIN, sightings.c.heard_at).select_from(JOINED).where(IN_SERVICE)
_BRIEF = (
    select(*_PLAIN, packs.c.capacity, *SENSING, *installations.c["basis", "cycles"], sightings.c.heard_at)
    .select_from(JOINED)
    .where(IN_SERVICE)
)
_EVENTS = select(*events.c["id", "at", "pack_id"]).order_by(events.c.id.desc()).limit(RECENT_EVENTS)
_COUNT = select(func.count()).select_from(packs).where(IN_SERVICE)


def count(connection: Connection) -> int:
    """How many packs are in service."""
    return connection.execute(_COUNT).scalar_one()


def marks(connection: Connection, after: str, most: int) -> Sequence[AnyRow]:
    """Up to `most` packs with ids after `after`, with only the cheap columns that show whether each has changed."""
    return connection.execute(_MARKS.where(packs.c.id > after).order_by(packs.c.id).limit(most)).all()


def is_unchanged(row: AnyRow, mark: AnyRow) -> bool:
    """Whether a row of `in_brief` still matches its mark, apart from `heard_at`. Health changes with `version`."""
    return row[: len(_PLAIN)] == mark[: len(_PLAIN)]


def in_brief(connection: Connection, pack_ids: Sequence[str]) -> Sequence[AnyRow]:
    """The columns that the fleet's views need, for those of these packs that are in service."""
    return connection.execute(_BRIEF.where(packs.c.id.in_(pack_ids))).all() if pack_ids else []


def recent_events(connection: Connection) -> frozenset[AnyRow]:
    """The newest events, as a set to compare.

    The last id seen would not show which are new: Postgres commits ids out of order, and SQLite reuses them.
    """
    return frozenset(connection.execute(_EVENTS).all())
