"""Each pack's spec, as its agent last gave it. A correction has the pack's health computed again."""

import math
from typing import NamedTuple

from sqlalchemy import Connection, select, update

from cellgauge.cell.schema import family_named
from cellgauge.messages import CycleSummary
from cellgauge.pack_spec import PackSpec
from cellgauge_store import installations, kinship
from cellgauge_store.database import AnyRow
from cellgauge_store.packs import hold
from cellgauge_store.tables import cycles, packs


class Build(NamedTuple):
    """As much of a spec as a state shows, and that state's time."""

    cell_type: str | None
    rated_ah: float | None
    cells: int
    time_s: float


def spec_of(pack: AnyRow) -> PackSpec:
    """Of a pack whose `cells` are known. Until a cycle gives the spec, it is as much as a state shows."""
    if pack.spec:
        return PackSpec.model_validate(pack.spec)
    family = family_named(pack.cell_type)
    return PackSpec(cell_type=pack.cell_type, family=family, rated_ah=pack.rated_ah, series=pack.cells)


def take_from_cycle(connection: Connection, pack_id: str, summary: CycleSummary) -> None:
    """From the pack's newest cycle, unless that waited in the outbox while the rating was corrected."""
    pack, spec = _row(connection, pack_id), summary.pack_spec
    if pack.rerated_s is not None and summary.end_s <= pack.rerated_s and not _same_rating(pack, spec.rated_ah):
        return
    is_unnamed = pack.model_type is None and kinship.has_model_type(spec)
    if pack.rerated_s is not None or not pack.spec or spec_of(pack) != spec or is_unnamed:
        _save(connection, pack_id, spec)


def take_from_state(connection: Connection, pack_id: str, build: Build, is_fresh: bool) -> None:
    """A state gives a new pack's build. A fresh one also corrects the rating, with no wait for the next cycle.

    Before the first cycle it corrects the count of cells too, as when a gateway's cells are heard after its extremes.
    """
    if not (build.cell_type and build.rated_ah):
        return
    if not (pack := _row(connection, pack_id)).cells:
        values = {"cell_type": build.cell_type, "rated_ah": build.rated_ah, "cells": build.cells}
        connection.execute(update(packs).where(packs.c.id == pack_id, packs.c.cells.is_(None)).values(values))
        return
    if is_fresh and not pack.spec and build.cells != pack.cells and not _has_cycles(connection, pack_id):
        connection.execute(update(packs).where(packs.c.id == pack_id).values(cells=build.cells))
        installations.recompute(connection, pack_id, reissue=True)
        pack = _row(connection, pack_id)
    if is_fresh and build.cell_type == pack.cell_type and not _same_rating(pack, build.rated_ah):
        _save(connection, pack_id, spec_of(pack).model_copy(update={"rated_ah": build.rated_ah}), build.time_s)


def _save(connection: Connection, pack_id: str, spec: PackSpec, rerated_s: float | None = None) -> None:
    pack = hold(connection, pack_id)
    values = {"cell_type": spec.cell_type, "rated_ah": spec.rated_ah, "cells": spec.cells, "rerated_s": rerated_s}
    if rerated_s is None:  # a state says nothing new of which cell it is
        values["model_type"] = kinship.model_type(connection, spec)
    connection.execute(update(packs).where(packs.c.id == pack_id).values(spec=spec.model_dump(), **values))
    if pack.cells and _corrects(spec_of(pack), spec):
        installations.recompute(connection, pack_id, reissue=True)


def _corrects(old: PackSpec, new: PackSpec) -> bool:
    """A spec with no digest was pieced together from a state or an older agent's cycle. More detail is no correction,
    unless the cell is to be learnt: that agent had a stand-in for the prior, and the learner had less to go on.
    """
    if old.cell_digest:
        return old != new
    is_rebuilt = (old.cell_type, old.rated_ah, old.cells) != (new.cell_type, new.rated_ah, new.cells)
    return is_rebuilt or (bool(new.cell_digest) and new.is_learnable)


def _has_cycles(connection: Connection, pack_id: str) -> bool:
    return connection.execute(select(cycles.c.id).where(cycles.c.pack_id == pack_id).limit(1)).first() is not None


def _same_rating(pack: AnyRow, rated_ah: float) -> bool:
    return math.isclose(pack.rated_ah, rated_ah, rel_tol=1e-6)


def _row(connection: Connection, pack_id: str) -> AnyRow:
    columns = packs.c["spec", "cell_type", "rated_ah", "cells", "rerated_s", "model_type"]
    return connection.execute(select(*columns).where(packs.c.id == pack_id)).one()
