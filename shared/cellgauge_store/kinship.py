"""Which packs hold the same cell and so share SOH networks. The name that they share is their model type.

A name stays with the first cell that claimed it, because the models trained under that name describe that cell.
"""

import hashlib
from collections.abc import Sequence

from sqlalchemy import Connection, exists, func, select, update

from cellgauge.cell.catalogue import read_cell, shipped_cells
from cellgauge.cell.schema import family_named
from cellgauge.health.model import GENERAL
from cellgauge.pack_spec import PackSpec
from cellgauge_store.database import AnyRow, insert_once
from cellgauge_store.paging import Page
from cellgauge_store.tables import cycles, model_types, packs

LONGEST_NAME = 64
"""Characters in a model type's name: the width of its column."""
DIGITS = 8
"""Hex digits of a digest that tell two names apart."""


def has_model_type(spec: PackSpec) -> bool:
    """Whether the spec names a make or a cell file. A chemistry alone is not enough to share networks."""
    return bool(spec.make or not family_named(spec.cell_type))


def model_type(connection: Connection, spec: PackSpec) -> str | None:
    """Find or claim the name of a spec's model type. None if only the chemistry is known.

    A make is identified by its name and cell type. Without a make, a cell file is identified by its name and tables.
    """
    if not has_model_type(spec):
        return None
    cell_type, make = spec.cell_type, spec.make or ""
    digest = "" if make or _has_shipped_tables(spec) else spec.cell_digest
    names = [_qualified(cell_type, qualifier) for qualifier in (make, digest[:DIGITS]) if qualifier]
    if not (make or cell_type in GENERAL.values() or (digest and cell_type in shipped_cells())):
        names.insert(0, cell_type)
    for name in names:
        if _claim(connection, name, cell_type, make, digest):
            return name
    name = _qualified(cell_type, _hashed(f"{cell_type}/{make}/{digest}"))
    while not _claim(connection, name, cell_type, make, digest):
        name = _qualified(cell_type, _hashed(name))
    return name


def is_namesake(connection: Connection, spec: PackSpec) -> bool:
    """Whether the spec's cell only shares its name with a chemistry, a shipped cell or an earlier cell file."""
    if family_named(spec.cell_type):
        return bool(spec.make)
    if spec.cell_type in shipped_cells():
        return bool(spec.cell_digest) and not _has_shipped_tables(spec)
    first = connection.execute(select(model_types.c.cell_digest).where(model_types.c.name == spec.cell_type)).scalar()
    return bool(first and spec.cell_digest and first != spec.cell_digest)


def listed(connection: Connection, page: Page) -> Sequence[AnyRow]:
    """One page of the model types in use, each with its count of `packs`."""
    statement = select(packs.c.model_type, func.count().label("packs")).where(packs.c.model_type.is_not(None))
    return connection.execute(page.of(statement.group_by(packs.c.model_type), packs.c.model_type)).all()


def count_without_make(connection: Connection) -> int:
    """How many packs have cycles that give a chemistry and no make."""
    chemistries = [name for name in shipped_cells() if family_named(name)]
    alone = packs.c.model_type.is_(None), packs.c.cell_type.in_(chemistries), packs.c.spec["make"].as_string().is_(None)
    has_cycles = exists().where(cycles.c.pack_id == packs.c.id)
    return connection.execute(select(func.count()).select_from(packs).where(*alone, has_cycles)).scalar_one()


def _claim(connection: Connection, name: str, cell_type: str, make: str, digest: str) -> bool:
    """Claim a name for this cell, and return whether the name is the cell's.

    An agent of release 0.1 gives no digest, so its file is taken to be the first of that name that does give one.
    """
    insert_once(connection, model_types, name=name, cell_type=cell_type, make=make, cell_digest=digest)
    ours = (model_types.c.name == name) & (model_types.c.cell_type == cell_type) & (model_types.c.make == make)
    if digest:
        connection.execute(update(model_types).where(ours, model_types.c.cell_digest == "").values(cell_digest=digest))
        ours &= model_types.c.cell_digest == digest
    return connection.execute(select(model_types.c.name).where(ours)).first() is not None


def _has_shipped_tables(spec: PackSpec) -> bool:
    """Whether the spec has a shipped cell's tables, at any size. A user's file may only share the name."""
    if spec.cell_type not in shipped_cells():
        return False
    cell = read_cell(spec.cell_type)
    group = cell.scaled_to(spec.rated_ah / spec.parallel).scaled_to(spec.rated_ah)
    return any(
        PackSpec.of(each).cell_digest == spec.cell_digest for each in (cell, cell.scaled_to(spec.rated_ah), group)
    )


def _qualified(cell_type: str, qualifier: str) -> str:
    name = f"{cell_type}.{qualifier}"
    return name if len(name) <= LONGEST_NAME else name[: LONGEST_NAME - DIGITS] + _hashed(name)


def _hashed(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:DIGITS]
