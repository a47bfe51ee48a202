"""Raising and clearing the cloud's own alerts. Replicas may reach the same verdict, and only the first records it."""

import time
from collections.abc import Mapping

from sqlalchemy import Connection

from cellgauge.alerts.episodes import raising
from cellgauge.messages import Alert
from cellgauge_store import alerts
from cellgauge_store.database import lock


def record(connection: Connection, name: str, verdicts: Mapping[str, str | None]) -> dict[str, Alert]:
    """Raise or clear the named alert on each pack, and return the changes to publish, by pack id.

    A pack's verdict is the alert's message, or None if the alert is over.
    """
    lock(connection, f"alert {name}")
    raised, now_at = alerts.raised_by_the_cloud(connection, name, list(verdicts)), round(time.time(), 3)
    new, over = dict[str, Alert](), dict[str, Alert]()
    for pack_id, message in verdicts.items():
        if message and pack_id not in raised:
            alert = raising(name, now_at, message)
            new[pack_id] = alert.model_copy(update={"id": alerts.CLOUD_KEY + alert.id})
        elif not message and (row := raised.get(pack_id)):
            ended = {"id": row.key, "since_s": row.since_s, "active": False}
            over[pack_id] = raising(name, now_at, row.message).model_copy(update=ended)
    alerts.clear_many(connection, [raised[pack_id].id for pack_id in over], now_at)
    return {pack_id: new[pack_id] for pack_id in alerts.raise_many(connection, new, now_at)} | over
