"""Packs' states over time: a point for each step, thinned to one an hour as it ages, and then deleted."""

from collections.abc import Sequence
from typing import Any

from sqlalchemy import ColumnElement, Connection, bindparam, case, delete, false, func, select, true, tuple_, update

from cellgauge.messages import TRANSIT_S, HistoryPoints, State
from cellgauge_store import cell_readings
from cellgauge_store.database import AnyRow, inserting, lock
from cellgauge_store.paging import Page
from cellgauge_store.tables import history
from cellgauge_store.tables.readings import RANGED

FINE_S = 2 * 86400
"""Age in seconds after which history is thinned to one point an hour."""
HOUR_S = 3600
PRUNED_AT_ONCE = 5000
"""Points deleted in one round of pruning."""
THINNED_AT_ONCE = 50
"""The most packs whose points of one hour are thinned together."""
STEPS_OF_THINNING = 200
"""The most such groups that one transaction thins."""
FIGURES = ("time_s", "soc", "soc_std", "soe", "current_a", "voltage_v")
_MEANS = (*FIGURES, "temperature_c", "true_soc", "true_soh")
_EXTREMES = {
    f"{end}_{name}": (getattr(func, end), func.coalesce(history.c[f"{end}_{name}"], history.c[name]))
    for name in RANGED
    for end in ("min", "max")
}
"""For each `min_` and `max_` column: its SQL aggregate, and the expression for its value in one point."""


def point(
    pack_id: str, at: int, last_at: int, state: State, true_soc: float | None = None, true_soh: float | None = None
) -> dict[str, Any]:
    """A state as a row of `history`. `at` is the Unix time of its step, and `last_at` that of the pack's last point."""
    figures = {name: getattr(state, name) for name in FIGURES} | {"temperature_c": state.warmest_c}
    figures |= {"capacity_revision": state.capacity_revision, "true_soc": true_soc, "true_soh": true_soh}
    figures["cells"] = cell_readings.encode(state.cells, state.sensed)
    return {"pack_id": pack_id, "at": at, "hourly": at // HOUR_S != last_at // HOUR_S} | figures


def add(connection: Connection, points: Sequence[dict[str, Any]]) -> None:
    """Store points. Where a step already has one, from any replica, that one is kept."""
    if points:
        ordered = sorted(points, key=lambda each: (each["pack_id"], each["at"]))
        connection.execute(inserting(connection, history), ordered)


def fill_in(connection: Connection, pack_id: str, told: HistoryPoints, arrived_at: float, step_s: int) -> None:
    """Store the points that an agent kept during an outage, on the server's clock, in steps that have none."""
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
    """Delete some points older than `days`, and thin some older than FINE_S. Returns whether all is done."""
    lock(connection, "pruning")  # or replicas would thin the same hours
    key, done = tuple_(history.c.pack_id, history.c.at), True
    for hourly in (false(), true()):
        expired = history.c.hourly == hourly, history.c.at < int(now_at - days * 86400)
        old = select(history.c.pack_id, history.c.at).where(*expired)
        old = old.limit(PRUNED_AT_ONCE).with_for_update(skip_locked=True)
        done &= connection.execute(delete(history).where(key.in_(old))).rowcount < PRUNED_AT_ONCE
    return _thin(connection, int(now_at - FINE_S) // HOUR_S * HOUR_S) and done


def _thin(connection: Connection, before_at: int) -> bool:
    due = select(history.c.pack_id, history.c.at).where(history.c.hourly == false(), history.c.at < before_at)
    deleted = 0
    for _ in range(STEPS_OF_THINNING):
        if not (oldest := connection.execute(due.order_by(history.c.at).limit(THINNED_AT_ONCE)).all()):
            return True
        hour = oldest[0].at // HOUR_S
        deleted += _thin_hour(connection, {row.pack_id for row in oldest if row.at // HOUR_S == hour}, hour * HOUR_S)
        if deleted >= PRUNED_AT_ONCE:
            break
    return False


def _thin_hour(connection: Connection, pack_ids: set[str], start_at: int) -> int:
    """Reduce each pack's hour to one point, which keeps the extremes. Returns how many points were deleted."""
    within = history.c.pack_id.in_(pack_ids), history.c.at.between(start_at, start_at + HOUR_S - 1)
    stays_at = func.coalesce(func.min(case((history.c.hourly == true(), history.c.at))), func.min(history.c.at))
    hours = select(history.c.pack_id.label("pack"), stays_at.label("stays_at"), *_extremes())
    found = connection.execute(hours.where(*within).group_by(history.c.pack_id).order_by(history.c.pack_id))
    if rows := [row._asdict() | {"hourly": True} for row in found]:
        stays = history.c.pack_id == bindparam("pack"), history.c.at == bindparam("stays_at")
        connection.execute(update(history).where(*stays), rows)
    # `IS NOT` keeps the planner from the index by age, where it would go through every pack's points of that hour.
    return connection.execute(delete(history).where(*within, history.c.hourly.is_not(true()))).rowcount


def _extremes() -> list[ColumnElement[Any]]:
    return [aggregate(value).label(name) for name, (aggregate, value) in _EXTREMES.items()]


def left_of(span: tuple[int, int], page: Page, step_s: int) -> tuple[int, int]:
    """The part of a span that lies past a page's cursor, which is the start of a step."""
    if page.after is None:
        return span
    if page.newest_first:
        return span[0], min(span[1], -(-int(page.after) // step_s) * step_s - 1)
    return min(max(span[0], (int(page.after) // step_s + 1) * step_s), span[1] + 1), span[1]


def listed(
    connection: Connection, pack_id: str, page: Page, span: tuple[int, int], step_s: int, with_cells: bool = False
) -> Sequence[AnyRow]:
    """One page of a pack's history: the means and extremes of each step. `with_cells` needs a `step_s` of 1."""
    wanted = history.c.pack_id == pack_id, history.c.at.between(*left_of(span, page, step_s))
    if step_s == 1:
        points = select(*history.c["at", *_MEANS, "capacity_revision", *["cells"] * with_cells])
        points = points.add_columns(*(value.label(name) for name, (_, value) in _EXTREMES.items()))
        return connection.execute(page.of(points.where(*wanted), history.c.at)).all()
    at = (history.c.at - history.c.at % step_s).label("at")
    means = [func.avg(history.c[name]).label(name) for name in _MEANS]
    means.append(func.max(history.c.capacity_revision).label("capacity_revision"))
    steps = select(at, *means, *_extremes()).where(*wanted).group_by(at).subquery()
    return connection.execute(page.of(select(steps), steps.c.at)).all()
