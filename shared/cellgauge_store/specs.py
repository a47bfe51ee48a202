"""Each pack's spec, as its agent last gave it and its owner corrected it. A change has health computed again."""

from collections.abc import Mapping
from typing import NamedTuple

from sqlalchemy import Connection, select, update

from cellgauge.cell.schema import family_named
from cellgauge.messages import CycleSummary
from cellgauge.pack_spec import Correction, Corrections, PackSpec, Setting, is_same
from cellgauge_store import amendments, events, installations, kinship
from cellgauge_store.database import AnyRow
from cellgauge_store.packs import lock_pack
from cellgauge_store.tables import cycles, packs

EARLIER_KEPT = 15
"""How many earlier values of a corrected field are remembered, beside the agent's original."""


class Build(NamedTuple):
    """The part of a spec that a state message gives, and that state's time in the pack's clock."""

    cell_type: str | None
    rated_ah: float | None
    cells: int
    time_s: float


def spec_of(pack: AnyRow) -> PackSpec:
    """The spec of a pack whose `cells` are known. Until a cycle gives one, it is built from what a state gave."""
    if pack.spec:
        return PackSpec.model_validate(pack.spec)
    family = family_named(pack.cell_type)
    return PackSpec(cell_type=pack.cell_type, family=family, rated_ah=pack.rated_ah, series=pack.cells)


def update_from_cycle(connection: Connection, pack_id: str, summary: CycleSummary) -> None:
    """Update the spec from the pack's newest cycle, unless that cycle predates a change of rating."""
    pack, spec = _row(connection, pack_id), summary.pack_spec
    if pack.rerated_s is not None and summary.end_s <= pack.rerated_s and not is_same(pack.rated_ah, spec.rated_ah):
        return
    if pack.amendments and pack.amendments["corrections"]:
        _review_corrections(connection, pack_id, spec.model_dump())
        spec = spec.corrected(amendments.of(_row(connection, pack_id)).corrections)
    is_unnamed = pack.model_type is None and kinship.has_model_type(spec)
    if pack.rerated_s is not None or not pack.spec or spec_of(pack) != spec or is_unnamed:
        _save(connection, pack_id, spec)


def update_from_state(connection: Connection, pack_id: str, build: Build, is_fresh: bool) -> None:
    """Update the spec from a state: any state describes a new pack, and a fresh one corrects the rating.

    Before the first cycle a fresh state corrects the count of cells too, as when a gateway reports its extremes first.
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
    if is_fresh and build.cell_type == pack.cell_type and not is_same(pack.rated_ah, build.rated_ah):
        corrections = amendments.of(pack).corrections
        if (correction := corrections.pop("rated_ah", None)) and correction.holds_over(build.rated_ah):
            return
        if correction:
            amendments.put_corrections(connection, pack_id, corrections)
        _save(connection, pack_id, spec_of(pack).model_copy(update={"rated_ah": build.rated_ah}), build.time_s)


def correct(connection: Connection, pack_id: str, fields: Mapping[str, Setting]) -> None:
    """Apply the owner's corrections, which override the agent. Raises `CellgaugeError` if the spec is impossible."""
    pack = lock_pack(connection, pack_id)
    spec, corrections = spec_of(pack), amendments.of(pack).corrections
    if not (changed := {name: value for name, value in fields.items() if not is_same(value, getattr(spec, name))}):
        return
    for name, value in changed.items():
        first, *earlier = [*(corrections[name].instead_of if name in corrections else []), getattr(spec, name)]
        corrections[name] = Correction(value=value, instead_of=[first, *earlier[-EARLIER_KEPT:]])
    _save(connection, pack_id, spec.corrected(corrections), by="owner")
    amendments.put_corrections(connection, pack_id, corrections)


def _review_corrections(connection: Connection, pack_id: str, given: Mapping[str, Setting]) -> None:
    """Drop the corrections of fields that have since been edited in the pack's file.

    Once the agent follows a correction, only the file's original value still needs overriding.
    """
    corrections, kept = amendments.of(lock_pack(connection, pack_id)).corrections, Corrections()
    for name, each in corrections.items():
        if not is_same(each.value, given[name]):
            kept |= {name: each} if each.holds_over(given[name]) else {}
        elif not is_same(each.value, each.instead_of[0]):
            kept[name] = Correction(value=each.value, instead_of=each.instead_of[:1])
    if kept != corrections:
        amendments.put_corrections(connection, pack_id, kept)


def _save(
    connection: Connection, pack_id: str, spec: PackSpec, rerated_s: float | None = None, by: str = "agent"
) -> None:
    pack = lock_pack(connection, pack_id)
    values = {"cell_type": spec.cell_type, "rated_ah": spec.rated_ah, "cells": spec.cells, "rerated_s": rerated_s}
    if rerated_s is None:  # a state says nothing new of which cell it is
        values["model_type"] = kinship.model_type(connection, spec)
    connection.execute(update(packs).where(packs.c.id == pack_id).values(spec=spec.model_dump(), **values))
    if pack.cells and _corrects(spec_of(pack), spec):
        # A reissue holds capacities back until a backlog ends, and a pack known only by its state has none to replace.
        installations.recompute(connection, pack_id, reissue=bool(pack.spec or pack.revision))
    if pack.cells and (by == "owner" or spec_of(pack).cell_digest):
        old, new = (each.model_dump(exclude={"family", "cell_digest", "curve"}) for each in (spec_of(pack), spec))
        if changes := {name: [old[name], new[name]] for name in new if not is_same(old[name], new[name])}:
            events.note(connection, pack_id, "spec-corrected", by=by, changes=changes)


def _corrects(old: PackSpec, new: PackSpec) -> bool:
    """Whether the change from `old` to `new` needs health to be recomputed.

    A spec with no digest was pieced together from a state or an older agent's cycle. Added detail is then no
    correction, unless the cell is to be learnt: that agent had a stand-in for the prior, and the learner had less to go
    on.
    """
    if old.cell_digest:
        return old != new
    is_rebuilt = (old.cell_type, old.rated_ah, old.cells) != (new.cell_type, new.rated_ah, new.cells)
    return is_rebuilt or (bool(new.cell_digest) and new.is_learnable)


def _has_cycles(connection: Connection, pack_id: str) -> bool:
    return connection.execute(select(cycles.c.id).where(cycles.c.pack_id == pack_id).limit(1)).first() is not None


def _row(connection: Connection, pack_id: str) -> AnyRow:
    columns = packs.c["spec", "cell_type", "rated_ah", "cells", "rerated_s", "model_type", "amendments"]
    return connection.execute(select(*columns).where(packs.c.id == pack_id)).one()
