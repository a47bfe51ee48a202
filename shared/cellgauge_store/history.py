"""Packs' states over time: a point for each step, thinned to one an hour as it ages, and then deleted."""

from collections.abc import Sequence
from typing import Any

from sqlalchemy import Connection, delete, false, func, select, true, tuple_

from cellgauge.messages import TRANSIT_S, HistoryPoints, State
from cellgauge_store.database import AnyRow, inserting
from cellgauge_store.paging import Page
from cellgauge_store.tables import history

FINE_S, HOUR_S, PRUNED_AT_ONCE = 2 * 86400, 3600, 5000
FIGURES = ("time_s", "soc", "soc_std", "soe", "current_a", "voltage_v")


def point(
    pack_id: str, at: int, last_at: int, state: State, true_soc: float | None = None, true_soh: float | None = None
) -> dict[str, Any]:
    figures = {name: getattr(state, name) for name in FIGURES} | {"temperature_c": state.warmest_c}
    figures |= {"capacity_revision": state.capacity_revision, "true_soc": true_soc, "true_soh": true_soh}
    return {"pack_id": pack_id, "at": at, "hourly": at // HOUR_S != last_at // HOUR_S} | figures


def add(connection: Connection, points: Sequence[dict[str, Any]]) -> None:
    """The first for a step stands, whichever replica heard it."""
    if points:
        ordered = sorted(points, key=lambda each: (each["pack_id"], each["at"]))
        connection.execute(inserting(connection, history), ordered)


def fill_in(connection: Connection, pack_id: str, told: HistoryPoints, arrived_at: float, step_s: int) -> None:
    """An agent's own points, moved to the server's clock. Steps that have a point keep it."""
    times_at = (at - (told.clock_error_s or 0) for at in told.at)
    steps = {int(at // step_s * step_s): n for n, at in enumerate(times_at) if 0 < at <= arrived_at + TRANSIT_S}
    if not steps:
        return
    span = history.c.at.between(min(steps) // HOUR_S * HOUR_S, max(steps) + HOUR_S)
    kept = select(history.c.at).where(history.c.pack_id == pack_id, span, history.c.hourly == true())
    hours, points = {at // HOUR_S for at in connection.execute(kept).scalars()}, []
    for at, n in sorted(steps.items()):
        figures = {name: getattr(told, name)[n] for name in (*FIGURES, "temperature_c", "capacity_revision")}
        points.append({"pack_id": pack_id, "at": at, "hourly": at // HOUR_S not in hours} | figures)
        hours.add(at // HOUR_S)
    add(connection, points)


def prune(connection: Connection, now_at: float, days: float) -> bool:
    """Returns whether nothing more is due."""
    key, kept_s, done = tuple_(history.c.pack_id, history.c.at), days * 86400, True
    for hourly, age_s in ((false(), min(FINE_S, kept_s)), (true(), kept_s)):
        old = select(history.c.pack_id, history.c.at).where(
            history.c.hourly == hourly, history.c.at < int(now_at - age_s)
        )
        old = old.limit(PRUNED_AT_ONCE).with_for_update(skip_locked=True)
        done &= connection.execute(delete(history).where(key.in_(old))).rowcount < PRUNED_AT_ONCE
    return done


def listed(connection: Connection, pack_id: str, page: Page, span: tuple[int, int], step_s: int) -> Sequence[AnyRow]:
    """Each row is the mean of the points in one step."""
    at = (history.c.at - history.c.at % step_s).label("at") if step_s > 1 else history.c.at
    means = [func.avg(history.c[name]).label(name) for name in (*FIGURES, "temperature_c", "true_soc", "true_soh")]
    means.append(func.max(history.c.capacity_revision).label("capacity_revision"))
    steps = select(at, *means).where(history.c.pack_id == pack_id, history.c.at.between(*span)).group_by(at).subquery()
    return connection.execute(page.of(select(steps), steps.c.at)).all()
