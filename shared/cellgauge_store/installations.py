"""The stored state of SOH estimation for the battery in each pack, and how far through the record it has come."""

import time
from typing import Any

from sqlalchemy import Connection, func, select, update

from cellgauge.health.installation import Installation
from cellgauge.health.tracker import Tracker
from cellgauge.messages import HealthBasis
from cellgauge.pack_spec import KnownCurve, PackSpec
from cellgauge_store import issued, labels
from cellgauge_store.database import AnyRow
from cellgauge_store.packs import lock_pack
from cellgauge_store.record import Place
from cellgauge_store.tables import installations, packs

NEW_BATTERY = HealthBasis(known=False, note="SOH is not known yet: the battery is new here. Use it as usual.")
SHOWN_TRACKER = func.coalesce(installations.c.earlier_tracker, installations.c.tracker)
"""The tracker to show: during a recomputation, the one from before it."""


def find(connection: Connection, pack_id: str) -> AnyRow:
    """The installation and its pack, in one row."""
    statement = select(packs, installations).join_from(packs, installations)
    return connection.execute(statement.where(packs.c.id == pack_id)).one()


def restored(row: AnyRow, spec: PackSpec) -> Installation:
    """The `Installation` saved in a row from `find`, for this spec."""
    return Installation(spec, Tracker.model_validate(row.tracker) if row.tracker else None, row.learnt)


def shown_tracker(connection: Connection, pack: AnyRow) -> Tracker | None:
    """The last SOH tracker that covered the whole record, adapted to the pack's present spec, or None."""
    stored = connection.execute(select(SHOWN_TRACKER).where(installations.c.pack_id == pack.id)).scalar()
    return Tracker.model_validate(stored).rescaled_to(pack.cells, pack.rated_ah) if stored else None


def best_sibling(connection: Connection, pack_id: str, spec: PackSpec) -> KnownCurve | None:
    """The best known curve among the other packs of this make and cell type."""
    if not (make := _make_of(spec)):
        return None
    others = select(installations.c.make_curve).where(installations.c.make == make, installations.c.pack_id != pack_id)
    stored = connection.execute(others.order_by(installations.c.make_curve_std).limit(1)).scalar()
    return KnownCurve.model_validate(stored) if stored else None


def columns_of(installation: Installation) -> dict[str, Any]:
    """An `Installation` as the columns that `advance` saves."""
    curve = installation.make_curve() if installation.spec.make else None
    return {
        "tracker": installation.tracker.model_dump(),
        "learnt": installation.learnt(),
        "make": curve and _make_of(installation.spec),
        "make_curve": curve and curve.model_dump(),
        "make_curve_std": curve and curve.relative_std,
    }


def advance(connection: Connection, row: AnyRow, place: Place | None, columns: dict[str, Any]) -> bool:
    """Save the state reached at `place`. Returns False, and saves nothing, if it has changed since `row` was read."""
    unchanged = (installations.c.pack_id == row.id) & (installations.c.version == row.version)
    statement = update(installations).where(unchanged).values(version=row.version + 1, place=place, **columns)
    return connection.execute(statement).rowcount == 1


def conclude(connection: Connection, pack_id: str, basis: HealthBasis, cycles: float) -> None:
    """Make the saved state the one that is shown, ending any recomputation. `cycles` are equivalent full ones."""
    values: dict[str, Any] = dict.fromkeys(["recomputing_at", "earlier_tracker", "capacity_so_far"])
    values |= {"basis": basis.model_dump(), "cycles": cycles, "reissuing": False}
    connection.execute(update(installations).where(installations.c.pack_id == pack_id).values(values))


def recompute(connection: Connection, pack_id: str, *, reissue: bool) -> None:
    """Have a worker go through the record from its start. What is shown stays until the worker reaches the end.

    With `reissue`, the revisions and fitted labels so far are superseded, and each entry of the record gets new ones.
    """
    pack, ours = lock_pack(connection, pack_id), installations.c.pack_id == pack_id
    row = connection.execute(select(*installations.c["version", "place", "reissuing"]).where(ours)).one()
    values: dict[str, Any] = {"version": row.version + 1}
    if reissue:
        labels.withdraw_fitted(connection, pack_id)
    if row.place:
        values |= dict.fromkeys(
            ["place", "tracker", "learnt", "capacity_so_far", "make", "make_curve", "make_curve_std"]
        )
        values |= {"earlier_tracker": SHOWN_TRACKER, "recomputing_at": time.time()}
    if row.reissuing or (reissue and (pack.revision or pack.spec)):
        values |= {"reissuing": True, "recomputing_at": time.time()}
        connection.execute(update(packs).where(packs.c.id == pack_id).values(superseded_revision=pack.revision))
    connection.execute(update(installations).where(ours).values(values))


def start_afresh(connection: Connection, pack_id: str) -> None:
    """Start again for a new battery: withdraw the capacity and the learnt cell, and supersede all revisions."""
    recompute(connection, pack_id, reissue=True)
    values = {"earlier_tracker": None, "basis": NEW_BATTERY.model_dump(), "cycles": 0}
    connection.execute(update(installations).where(installations.c.pack_id == pack_id).values(values))
    issued.put_in_force(connection, pack_id, None)
    issued.replace_cell(connection, pack_id, None, None, 0)


def _make_of(spec: PackSpec) -> str | None:
    return spec.make and f"{spec.cell_type}/{spec.make}"
