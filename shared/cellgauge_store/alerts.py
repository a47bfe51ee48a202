"""Stored alerts: one row from raising to clearing. Replicas may report an alert twice, and in any order.

Every `at` is the server's Unix time.
"""

import time
from collections.abc import Mapping, Sequence
from typing import Any

from sqlalchemy import ColumnElement, Connection, Select, delete, func, select, update

from cellgauge.alerts.low_soh import LOW_SOH
from cellgauge.messages import Alert
from cellgauge_store.database import AnyRow, insert_into, insert_once, inserting
from cellgauge_store.packs import IN_SERVICE
from cellgauge_store.paging import Page
from cellgauge_store.sightings import keep_packs
from cellgauge_store.tables import alerts, packs
from cellgauge_store.tables.alerting import silences

OFFLINE = "offline"
CYCLES_REFUSED = "cycles-refused"
OF_THE_CLOUD = (OFFLINE, LOW_SOH, CYCLES_REFUSED)
"""The names of the alerts that the cloud raises. Agents raise all others."""
CLOUD_KEY = "cloud-"
"""The prefix of a cloud alert's id. A standalone agent raises its own `low-soh`, which only it may clear."""

_ACTIVE = alerts.c.cleared_at.is_(None)
_THE_CLOUDS = (alerts.c.name == OFFLINE) | alerts.c.key.startswith(CLOUD_KEY)


def is_the_clouds(alert: Alert) -> bool:
    """Whether the cloud raised this alert, and not an agent."""
    return alert.name == OFFLINE or alert.id.lower().startswith(CLOUD_KEY)


def note(connection: Connection, pack_id: str, alert: Alert, at: float) -> None:
    """Store a raising or a clearing that arrived at `at`. A clearing alone is enough to record the whole alert."""
    row = _row(pack_id, alert, at)
    insert_once(connection, alerts, **row)
    same, told = (alerts.c.pack_id == pack_id) & (alerts.c.key == alert.id), {k: row[k] for k in ("message", "cells")}
    connection.execute(update(alerts).where(same, _ACTIVE).values(told if alert.active else told | _cleared(at)))


def settle(connection: Connection, pack_id: str, active: Sequence[Alert], at: float) -> None:
    """Make the stored alerts match the agent's full list at `at`. Changes that arrived later are kept."""
    of_pack, listed = alerts.c.pack_id == pack_id, alerts.c.key.in_([alert.id for alert in active])
    if active:
        reopened = update(alerts).where(of_pack, listed, alerts.c.cleared_at <= at)
        connection.execute(reopened.values(cleared_at=None, news="raised"))
    for alert in active:
        note(connection, pack_id, alert, at)
    over = of_pack, _ACTIVE, ~listed, ~_THE_CLOUDS, alerts.c.raised_at <= at
    connection.execute(update(alerts).where(*over).values(_cleared(at)))


def raise_many(connection: Connection, raised: Mapping[str, Alert], at: float) -> list[str]:
    """Store one alert for each pack id in `raised`. Returns the ids of the packs that still exist."""
    pack_ids = sorted(keep_packs(connection, list(raised)))
    if pack_ids:
        connection.execute(inserting(connection, alerts), [_row(each, raised[each], at) for each in pack_ids])
    return pack_ids


def clear_many(connection: Connection, alert_ids: Sequence[int], at: float) -> None:
    """Mark these alerts as cleared at `at`, unless they are cleared already."""
    connection.execute(update(alerts).where(alerts.c.id.in_(alert_ids), _ACTIVE).values(_cleared(at)))


def active(connection: Connection, pack_ids: Sequence[str] | None = None, name: str | None = None) -> Sequence[AnyRow]:
    """The active alerts of these packs, or of all packs in service; with `name`, only alerts of that name."""
    statement = _shown().where(_ACTIVE).order_by(alerts.c.id)
    statement = statement.where(IN_SERVICE if pack_ids is None else alerts.c.pack_id.in_(pack_ids))
    return connection.execute(statement.where(alerts.c.name == name) if name else statement).all()


def raised_by_the_cloud(connection: Connection, name: str, pack_ids: Sequence[str]) -> Mapping[str, AnyRow]:
    """The cloud's own active alerts of this name, by pack id."""
    statement = select(alerts).where(_ACTIVE, alerts.c.pack_id.in_(pack_ids), alerts.c.name == name, _THE_CLOUDS)
    return {row.pack_id: row for row in connection.execute(statement)}


def packs_with(connection: Connection, name: str) -> set[str]:
    """The ids of the packs on which the named alert is active."""
    return set(connection.execute(select(alerts.c.pack_id).where(_ACTIVE, alerts.c.name == name)).scalars())


def find(connection: Connection, alert_id: int) -> AnyRow | None:
    """One alert with its pack's name and any silence in force, or None."""
    return connection.execute(_shown().where(alerts.c.id == alert_id)).first()


def listed(
    connection: Connection, page: Page, pack_id: str | None, is_active: bool | None, silenced: bool | None = None
) -> Sequence[AnyRow]:
    """One page of alerts.

    A retired pack's alerts are listed only when `pack_id` names it. With `silenced`, each silence gives its latest
    alert.
    """
    statement = _shown().where(IN_SERVICE if pack_id is None else alerts.c.pack_id == pack_id)
    statement = statement if is_active is None else statement.where(_ACTIVE if is_active else ~_ACTIVE)
    if silenced:
        of_silence = alerts.alias()
        same = (of_silence.c.pack_id == silences.c.pack_id) & (of_silence.c.name == silences.c.name)
        latest = select(func.max(of_silence.c.id)).join_from(silences, of_silence, same).group_by(*silences.primary_key)
        statement = statement.where(alerts.c.id.in_(latest.correlate(None)), silences.c.until_at.is_not(None))
    elif silenced is not None:
        statement = statement.where(silences.c.until_at.is_(None))
    return connection.execute(page.of(statement, alerts.c.id)).all()


def counts(connection: Connection, pack_id: str) -> dict[str, int]:
    """How often each alert has been raised on a pack, by name."""
    statement = select(alerts.c.name, func.count()).where(alerts.c.pack_id == pack_id).group_by(alerts.c.name)
    return {row[0]: row[1] for row in connection.execute(statement)}


def acknowledge(connection: Connection, alert_id: int, at: float) -> None:
    """Record that someone has seen an alert. A second acknowledgement keeps the time of the first."""
    unseen = alerts.c.id == alert_id, alerts.c.acknowledged_at.is_(None)
    connection.execute(update(alerts).where(*unseen).values(acknowledged_at=at))


def silence(connection: Connection, pack_id: str, name: str, at: float, until_at: float) -> None:
    """Suppress notifications of the named alert on a pack from `at` until `until_at`."""
    times = {"silenced_at": at, "until_at": until_at}
    statement = insert_into(connection, silences).values(pack_id=pack_id, name=name, **times)
    connection.execute(statement.on_conflict_do_update(index_elements=list(silences.primary_key), set_=times))


def end_silence(connection: Connection, pack_id: str, name: str) -> None:
    """Remove the silence of the named alert on a pack."""
    connection.execute(delete(silences).where(silences.c.pack_id == pack_id, silences.c.name == name))


def silence_in_force(at: float) -> ColumnElement[bool]:
    """The SQL condition that joins `alerts` to the `silences` in force at `at`."""
    return (silences.c.pack_id == alerts.c.pack_id) & (silences.c.name == alerts.c.name) & (silences.c.until_at > at)


def _shown() -> Select[*tuple[Any, ...]]:
    beside = packs.c.name.label("pack_name"), silences.c.silenced_at, silences.c.until_at.label("silenced_until")
    return select(alerts, *beside).select_from(alerts.join(packs).outerjoin(silences, silence_in_force(time.time())))


def _row(pack_id: str, alert: Alert, at: float) -> dict[str, Any]:
    own = {"pack_id": pack_id, "key": alert.id, "raised_at": at, "message": alert.message.replace("\0", "")}
    return alert.model_dump(include={"name", "severity", "since_s", "cells"}) | own | {"news": "raised"}


def _cleared(at: float) -> dict[str, Any]:
    """The column values of a clearing. A raising not yet queued keeps its `news`, and `cleared_at` shows the end."""
    return {"cleared_at": at, "news": func.coalesce(alerts.c.news, "cleared")}
