"""The packs that have been heard."""

import time
from collections import defaultdict
from collections.abc import Mapping, Sequence

from sqlalchemy import Connection, select

from cellgauge_store.database import AnyRow, insert_once
from cellgauge_store.paging import Page
from cellgauge_store.tables import installations, learnt_cells, packs, sightings, tags

SENSING = packs.c.spec["sensed"].as_string().label("sensed"), packs.c.spec["series"].as_integer().label("series")
IN_SERVICE = packs.c.retired_at.is_(None)
_JOINED = packs.join(installations).outerjoin(sightings, sightings.c.pack_id == packs.c.id)
_WHOLE = (
    select(packs, *SENSING, *installations.c["basis", "recomputing_at"], sightings.c.heard_at)
    .add_columns(learnt_cells.c.revision.label("cell_revision"))
    .select_from(_JOINED)
    .outerjoin(learnt_cells, (learnt_cells.c.pack_id == packs.c.id) & learnt_cells.c.message.is_not(None))
)


def register(connection: Connection, pack_id: str) -> None:
    """Note a pack the first time that it is heard."""
    if insert_once(connection, packs, id=pack_id, first_seen_at=time.time()):
        insert_once(connection, installations, pack_id=pack_id)


def hold(connection: Connection, pack_id: str) -> AnyRow:
    """Lock a pack until the transaction ends. Whoever changes its spec, installation or cell does this first."""
    return connection.execute(select(packs).where(packs.c.id == pack_id).with_for_update(key_share=True)).one()


def find(connection: Connection, pack_id: str) -> AnyRow | None:
    return connection.execute(_WHOLE.where(packs.c.id == pack_id)).first()


def listed(connection: Connection, page: Page) -> Sequence[AnyRow]:
    return connection.execute(page.of(_WHOLE, packs.c.id)).all()


def ids(connection: Connection) -> Sequence[str]:
    return connection.execute(select(packs.c.id).where(IN_SERVICE)).scalars().all()


def tags_of(connection: Connection, pack_ids: Sequence[str] | None = None) -> Mapping[str, list[str]]:
    """Of these packs, or of all. One with no tag gives an empty list."""
    statement, found = select(tags).order_by(*tags.primary_key), defaultdict(list)
    for row in connection.execute(statement if pack_ids is None else statement.where(tags.c.pack_id.in_(pack_ids))):
        found[row.pack_id].append(row.tag)
    return found
