"""A pack's spec, its learnt cell and its installation, kept apart; and its record in the order of its own time.

Release 0.1 stood another make's curve in for `lfp`, `nmc` and `nca`. What it derived from that is withdrawn.
"""

import bisect
import time
from typing import Any

import numpy as np
import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"

STAND_INS = ("lfp", "nmc", "nca")
FAMILIES = (*STAND_INS, "lco", "lmo", "auto")
CLOCK_RESET_S, BEFORE_ALL_S = 5 * 365 * 86400.0, -1e16
CARRIED_OVER = {"known": True, "note": "It rests on the cycles and capacity tests from before the upgrade."}
WITHDRAWN = {"known": False, "note": "SOH is being computed again: the earlier one rested on another make's curve."}


def upgrade() -> None:
    _add_columns_and_tables()
    connection, found = op.get_bind(), sa.MetaData()
    found.reflect(connection)
    tables = found.tables
    for name in ("packs", "installations"):
        for column in tables[name].c:
            column.type = sa.JSON(none_as_null=True) if isinstance(column.type, sa.JSON) else column.type
    packs = tables["packs"]
    for pack_id in connection.execute(sa.select(packs.c.id)).scalars().all():
        _move_pack(connection, tables, connection.execute(sa.select(packs).where(packs.c.id == pack_id)).one())
    _withdraw_stand_ins_labels(connection, tables)
    op.create_index("cycles_in_time", "cycles", ["pack_id", "era", "end_s", "id"])
    op.drop_column("packs", "tracker")
    op.drop_column("capacity_tests", "after_cycle_id")


def _add_columns_and_tables() -> None:
    op.add_column("packs", sa.Column("spec", sa.JSON))
    op.add_column("packs", sa.Column("rerated_s", sa.Double))
    op.add_column("packs", sa.Column("model_type", sa.String(64)))
    for name in ("revision", "superseded_revision"):
        op.add_column("packs", sa.Column(name, sa.BigInteger, nullable=False, server_default="0"))
    for table in ("cycles", "capacity_tests"):
        op.add_column(table, sa.Column("era", sa.Integer, nullable=False, server_default="0"))
        op.add_column(table, sa.Column("end_s", sa.Double, nullable=False, server_default="0"))
    op.create_table(
        "installations",
        sa.Column("pack_id", sa.String(64), sa.ForeignKey("packs.id"), primary_key=True),
        sa.Column("version", sa.BigInteger, nullable=False, server_default="0"),
        *(sa.Column(name, sa.JSON) for name in ("place", "tracker", "basis", "make_curve", "earlier_tracker")),
        sa.Column("capacity_so_far", sa.JSON),
        sa.Column("learnt", sa.LargeBinary),
        sa.Column("make", sa.String(129)),
        sa.Column("make_curve_std", sa.Double),
        sa.Column("recomputing_at", sa.Double),
        sa.Column("reissuing", sa.Boolean, nullable=False, server_default=sa.false()),
    )
    op.create_index("installations_of_make", "installations", ["make", "make_curve_std"])
    op.create_index("installations_recomputing", "installations", ["recomputing_at"])
    op.create_table(
        "learnt_cells",
        sa.Column("pack_id", sa.String(64), sa.ForeignKey("packs.id"), primary_key=True),
        sa.Column("revision", sa.BigInteger, nullable=False),
        sa.Column("message", sa.JSON),
        sa.Column("owed", sa.Boolean, nullable=False),
    )


def _move_pack(connection: sa.Connection, tables: Any, pack: Any) -> None:
    packs, cycles = tables["packs"], tables["cycles"]
    place, tracker = _order_record(connection, tables, pack.id), pack.tracker and _in_ah(pack.tracker, pack.rated_ah)
    last = pack.capacity["revision"] if pack.capacity else 0
    values = {"revision": last, "model_type": None if pack.cell_type in FAMILIES else pack.cell_type}
    stood_in = sa.select(cycles.c.id).where(cycles.c.pack_id == pack.id, cycles.c.cell_type.in_(STAND_INS))
    if connection.execute(stood_in.limit(1)).first():
        values |= {"superseded_revision": last, "capacity": None, "owed": last > 0}
        installation = {"earlier_tracker": tracker, "recomputing_at": time.time(), "reissuing": True}
        installation["basis"] = WITHDRAWN if last else None
    else:
        installation = {"tracker": tracker, "place": place, "basis": CARRIED_OVER if last else None}
    connection.execute(packs.update().where(packs.c.id == pack.id).values(values))
    connection.execute(tables["installations"].insert().values(pack_id=pack.id, **installation))


def _order_record(connection: sa.Connection, tables: Any, pack_id: str) -> tuple[int, float, bool, int] | None:
    """Give each cycle and test its place, as `record.era_of` would have. Returns the last that has been weighed."""
    cycles, tests = tables["cycles"], tables["capacity_tests"]
    era, spans, weighed = 0, list[tuple[float, float]](), []
    ids, newest, rows = [0], [(0, BEFORE_ALL_S)], []
    arrived = sa.select(cycles.c["id", "figures", "processed"]).where(cycles.c.pack_id == pack_id).order_by(cycles.c.id)
    for cycle in connection.execute(arrived).all():
        start_s, end_s = cycle.figures["start_s"], cycle.figures["end_s"]
        middle_s = (start_s + end_s) / 2
        following = bisect.bisect_right(spans, (middle_s, np.inf))
        if following < len(spans) and not middle_s <= spans[following][1] < middle_s + CLOCK_RESET_S:
            era, spans = era + 1, []
        bisect.insort(spans, (end_s, start_s))
        ids.append(cycle.id)
        newest.append((era, spans[-1][0]))
        rows.append({"which": cycle.id, "era": era, "end_s": end_s})
        weighed += [(era, end_s, False, cycle.id)] * cycle.processed
    if rows:
        connection.execute(cycles.update().where(cycles.c.id == sa.bindparam("which")), rows)
    for test in connection.execute(sa.select(tests).where(tests.c.pack_id == pack_id)).all():
        era, end_s = newest[bisect.bisect_right(ids, test.after_cycle_id) - 1]
        connection.execute(tests.update().where(tests.c.id == test.id).values(era=era, end_s=end_s))
        weighed += [(era, end_s, True, test.id)] * test.processed
    return max(weighed, default=None)


def _in_ah(tracker: dict[str, Any], rated_ah: float) -> dict[str, Any]:
    """Version 1 counted in shares of the rating."""
    if tracker.get("format_version", 1) > 1:
        return tracker
    state, covariance = np.multiply(tracker["state"], rated_ah), np.multiply(tracker["covariance"], rated_ah**2)
    in_ah = {"rated_ah": rated_ah, "state": state.tolist(), "covariance": covariance.tolist()}
    return tracker | in_ah | {"format_version": 2}


def _withdraw_stand_ins_labels(connection: sa.Connection, tables: Any) -> None:
    cycles, models, trainings = tables["cycles"], tables["models"], tables["trainings"]
    connection.execute(cycles.update().where(cycles.c.cell_type.in_(STAND_INS)).values(measured=False))
    connection.execute(trainings.delete().where(trainings.c.cell_type.in_(STAND_INS)))
    reason = "it was trained on packs that share only a chemistry, with labels read off another make's curve"
    for model in connection.execute(sa.select(models).where(models.c.cell_type.in_(STAND_INS))).all():
        if model.card.get("source") == "The cycle store.":
            refused = {"status": "refused", "reason": reason}
            connection.execute(models.update().where(models.c.version == model.version).values(refused))
