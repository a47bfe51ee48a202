"""Every pack in service, in brief."""

from collections.abc import Sequence

from sqlalchemy import Connection, select

from cellgauge_store.database import AnyRow
from cellgauge_store.packs import IN_SERVICE, SENSING
from cellgauge_store.tables import installations, packs, sightings

_BRIEF = select(
    *packs.c["id", "cell_type", "rated_ah", "cells", "capacity"], *SENSING, installations.c.basis, sightings.c.heard_at
).select_from(packs.join(installations).outerjoin(sightings, sightings.c.pack_id == packs.c.id))


def all_in_brief(connection: Connection) -> Sequence[AnyRow]:
    return connection.execute(_BRIEF.where(IN_SERVICE)).all()
