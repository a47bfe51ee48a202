"""Training labels: stored capacities that depend neither on a network nor on another make's OCV curve."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from sqlalchemy import CompoundSelect, Connection, func, select, union_all, update

from cellgauge.numerics.arrays import Floats, listed
from cellgauge_store.database import AnyRow
from cellgauge_store.record import IS_APPLIED
from cellgauge_store.tables import cycles, interventions, is_labelled, packs


class Count(NamedTuple):
    """How many labels a model type has, and from how many packs."""

    labels: int
    packs: int


def put_fitted(connection: Connection, cycle_id: int, measured: tuple[Floats, Floats]) -> None:
    """Label a cycle with each cell's capacity and its std in Ah, from an OCV fit that counted nearly all of it."""
    fitted_ah = [listed(each, 9) for each in measured]
    connection.execute(update(cycles).where(cycles.c.id == cycle_id).values(fitted_ah=fitted_ah))


def withdraw_fitted(connection: Connection, pack_id: str) -> None:
    """Remove all of a pack's labels that came from OCV fits."""
    ours = cycles.c.pack_id == pack_id, is_labelled, cycles.c.fitted_ah.is_not(None)
    connection.execute(update(cycles).where(*ours).values(fitted_ah=None))


def fitted(connection: Connection, cycle_id: int) -> list[list[float | None]] | None:
    """A cycle's fitted label as [capacities, stds] in Ah for each cell, or None."""
    return connection.execute(select(cycles.c.fitted_ah).where(cycles.c.id == cycle_id)).scalar()


def counts(connection: Connection, model_types: Collection[str] | None = None) -> dict[str, Count]:
    """The count of labels for each of these model types, or for all. A type with no label is left out."""
    labels = _labels(model_types).subquery()
    statement = select(labels.c.model_type, func.count(), func.count(labels.c.pack_id.distinct()))
    return {row[0]: Count(*row[1:]) for row in connection.execute(statement.group_by(labels.c.model_type))}


def labelled_packs(connection: Connection, model_type: str, most: int) -> Sequence[AnyRow]:
    """Up to `most` packs of a model type, those with the newest labels, ordered by id."""
    labels = _labels([model_type]).subquery()
    newest = select(labels.c.pack_id).group_by(labels.c.pack_id).order_by(func.max(labels.c.received_at).desc())
    return connection.execute(select(packs).where(packs.c.id.in_(newest.limit(most))).order_by(packs.c.id)).all()


def _labels(model_types: Collection[str] | None) -> CompoundSelect[str, str, float]:
    """Select one row for each label.

    A fit is redone when the cell type is corrected. Anchors and tests count only under their original cell type.
    """
    wanted = packs.c.model_type.is_not(None) if model_types is None else packs.c.model_type.in_(model_types)
    in_cycles = is_labelled & (cycles.c.fitted_ah.is_not(None) | (cycles.c.cell_type == packs.c.cell_type))
    in_tests = (interventions.c.kind == "test") & IS_APPLIED & (interventions.c.cell_type == packs.c.cell_type)
    return union_all(
        *(
            select(packs.c.model_type, *table.c["pack_id", "received_at"]).join_from(table, packs).where(wanted, which)
            for table, which in ((cycles, in_cycles), (interventions, in_tests))
        )
    )
