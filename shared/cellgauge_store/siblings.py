"""How the other packs of a pack's model type have aged, for its forecast."""

from sqlalchemy import Connection, select

from cellgauge.health.history import History
from cellgauge_store.database import AnyRow
from cellgauge_store.installations import SHOWN_TRACKER
from cellgauge_store.tables import installations, packs

MOST_SIBLINGS = 16
"""The most other packs that one forecast reads."""


def histories(connection: Connection, pack: AnyRow) -> list[History]:
    """The SOH histories of the siblings with the most estimates, each as fractions of its present rating.

    Choosing the most worn would favour the shortest lives. The choice reads no tracker, so a large fleet costs little.
    """
    if pack.model_type is None:
        return []
    chosen = (
        select(packs.c.id, packs.c.rated_ah)
        .where(packs.c.model_type == pack.model_type, packs.c.id != pack.id, packs.c.capacity.is_not(None))
        .order_by((packs.c.revision - packs.c.superseded_revision).desc(), packs.c.id)
        .limit(MOST_SIBLINGS)
        .subquery()
    )
    statement = select(SHOWN_TRACKER["history"], SHOWN_TRACKER["rated_ah"].as_float() / chosen.c.rated_ah).join_from(
        chosen, installations, installations.c.pack_id == chosen.c.id
    )
    rows = connection.execute(statement.order_by(chosen.c.id))
    return [History.model_validate(stored).rerated(size) for stored, size in rows if stored]
