"""Which packs are known to hold the same cell, and so share networks. The name that they share is their model type."""

import hashlib

from sqlalchemy import Connection, or_, select

from cellgauge.cell.catalogue import shipped_cells
from cellgauge.cell.schema import family_named
from cellgauge.pack_spec import PackSpec
from cellgauge_store.database import lock
from cellgauge_store.tables import packs

LONGEST_NAME, DIGITS = 64, 8


def model_type(connection: Connection, pack_id: str, spec: PackSpec) -> str | None:
    """None for a pack of which only the chemistry is known: it shares with no other."""
    if family_named(spec.cell_type):
        return _qualified(spec.cell_type, spec.make) if spec.make else None
    if spec.cell_type in shipped_cells() or not spec.cell_digest:
        return spec.cell_type
    return _of_cell_file(connection, pack_id, spec)


def _of_cell_file(connection: Connection, pack_id: str, spec: PackSpec) -> str:
    """Two files may have one name. The first to be heard keeps the name, and each other has its digest added."""
    lock(connection, f"naming {spec.cell_type}")
    digest, make = (packs.c.spec[field].as_string() for field in ("cell_digest", "make"))
    namesakes = select(packs.c.model_type).where(packs.c.cell_type == spec.cell_type, digest != "").limit(1)
    same_cell = or_(digest == spec.cell_digest, *([make == spec.make] if spec.make else []))
    if shared := connection.execute(namesakes.where(same_cell)).scalar():
        return str(shared)
    is_taken = connection.execute(namesakes.where(packs.c.id != pack_id, packs.c.model_type == spec.cell_type)).first()
    return _qualified(spec.cell_type, spec.cell_digest[:DIGITS]) if is_taken else spec.cell_type


def _qualified(cell_type: str, qualifier: str) -> str:
    name = f"{cell_type}.{qualifier}"
    if len(name) <= LONGEST_NAME:
        return name
    return name[: LONGEST_NAME - DIGITS] + hashlib.sha256(name.encode()).hexdigest()[:DIGITS]
