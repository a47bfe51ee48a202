"""The table of packs: registering, locking, finding, naming, tagging and retiring them."""

import time
from collections import defaultdict
from collections.abc import Mapping, Sequence

from sqlalchemy import Connection, delete, exists, or_, select, update

from cellgauge_store.database import AnyRow, insert_once
from cellgauge_store.events import note
from cellgauge_store.paging import Page
from cellgauge_store.tables import events, installations, learnt_cells, packs, sightings, tags

_CORRECTED = (packs.c.amendments[("corrections", name)].as_string().is_not(None) for name in ("rated_ah", "cell_type"))
SENSING = (
    packs.c.spec["sensed"].as_string().label("sensed"),
    packs.c.spec["series"].as_integer().label("series"),
    or_(*_CORRECTED).label("is_corrected"),
)
"""Columns drawn from the JSON: what is sensed, the series count, and whether rating or cell type is corrected."""
IN_SERVICE = packs.c.retired_at.is_(None)
JOINED = packs.join(installations).outerjoin(sightings, sightings.c.pack_id == packs.c.id)
"""Each pack with its installation and, if it has been heard, its last sighting."""
_WHOLE = (
    select(packs, *SENSING, *installations.c["basis", "recomputing_at"], sightings.c.heard_at)
    .add_columns(installations.c.cycles.label("equivalent_full_cycles"))
    .add_columns(learnt_cells.c.revision.label("cell_revision"))
    .select_from(JOINED)
    .outerjoin(learnt_cells, (learnt_cells.c.pack_id == packs.c.id) & learnt_cells.c.message.is_not(None))
)


def register(connection: Connection, pack_id: str) -> None:
    """Add a pack and its empty installation, unless the pack exists."""
    if insert_once(connection, packs, id=pack_id, first_seen_at=time.time()):
        insert_once(connection, installations, pack_id=pack_id)


def lock_pack(connection: Connection, pack_id: str) -> AnyRow:
    """Lock a pack until the transaction ends, and return its row.

    Call it before changing spec, health or cell, and before reading the record to decide what to add to it.
    """
    return connection.execute(select(packs).where(packs.c.id == pack_id).with_for_update(key_share=True)).one()


def find(connection: Connection, pack_id: str) -> AnyRow | None:
    """A pack with its sensing, basis of health, cell revision and last sighting, or None."""
    return connection.execute(_WHOLE.where(packs.c.id == pack_id)).first()


def listed(connection: Connection, page: Page, tag: str | None = None, retired: bool = False) -> Sequence[AnyRow]:
    """One page of packs in service, or of retired ones, as `find` gives them; with `tag`, only those that have it."""
    statement = _WHOLE.where(~IN_SERVICE if retired else IN_SERVICE)
    if tag is not None:
        statement = statement.where(packs.c.id.in_(select(tags.c.pack_id).where(tags.c.tag == tag)))
    return connection.execute(page.of(statement, packs.c.id)).all()


def ids(connection: Connection) -> Sequence[str]:
    """The ids of the packs in service that have an agent. A pack known only from imported logs has none."""
    imported = exists().where(events.c.pack_id == packs.c.id, events.c.kind == "log-imported")
    heard = exists().where(sightings.c.pack_id == packs.c.id)
    return connection.execute(select(packs.c.id).where(IN_SERVICE, heard | ~imported)).scalars().all()


def tags_of(connection: Connection, pack_ids: Sequence[str] | None = None) -> Mapping[str, list[str]]:
    """The tags of these packs, or of all, by pack id. A pack with no tag gives an empty list."""
    statement, found = select(tags).order_by(*tags.primary_key), defaultdict(list)
    for row in connection.execute(statement if pack_ids is None else statement.where(tags.c.pack_id.in_(pack_ids))):
        found[row.pack_id].append(row.tag)
    return found


def rename(connection: Connection, pack_id: str, name: str | None) -> None:
    """Set a pack's display name, or remove it with None. The id does not change."""
    connection.execute(update(packs).where(packs.c.id == pack_id).values(name=name))


def retag(connection: Connection, pack_id: str, names: Sequence[str]) -> None:
    """Replace all of a pack's tags."""
    connection.execute(delete(tags).where(tags.c.pack_id == pack_id))
    if names:
        connection.execute(tags.insert(), [{"pack_id": pack_id, "tag": name} for name in names])


def set_retired(connection: Connection, pack: AnyRow, retired: bool) -> float | None:
    """Retire or reinstate a pack, and log the change. Returns the Unix time of its retirement, or None."""
    if retired == bool(pack.retired_at):
        return pack.retired_at
    retired_at = time.time() if retired else None
    connection.execute(update(packs).where(packs.c.id == pack.id).values(retired_at=retired_at))
    note(connection, pack.id, "retired" if retired else "reinstated")
    return retired_at
