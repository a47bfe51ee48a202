"""The model registry. Each cell type has at most one active model."""

import time
from collections.abc import Collection, Sequence
from typing import Literal

from sqlalchemy import Connection, select, update

from cellgauge.cell.schema import Cell
from cellgauge.health.card import Card
from cellgauge.health.model import CELL, GENERAL, SohModel
from cellgauge.pack_spec import PackSpec
from cellgauge_store import kinship
from cellgauge_store.database import AnyRow, insert_once, lock
from cellgauge_store.paging import Page
from cellgauge_store.tables import model_files, models

Status = Literal["active", "inactive", "refused"]
FROM_STORE = "The cycle store."
"""The source on the card of a model that the trainer made."""


def register(connection: Connection, model: SohModel, status: Status, reason: str) -> bool:
    """Add a model, unless its version is already there. Returns whether it was new."""
    card = model.card
    row = {"version": card.version, "cell_type": card.cell_type, "registered_at": time.time(), "reason": reason}
    is_new = insert_once(connection, models, **row, card=card.model_dump(), status=status)
    if model.cell:  # its capacity is a rating that the model serves, and release 0.1 did not store it
        insert_once(
            connection, model_files, version=card.version, arch=CELL, content=model.cell.model_dump_json().encode()
        )
    if not is_new:
        return False
    files = [{"version": card.version, "arch": arch, "content": content} for arch, content in model.files.items()]
    connection.execute(model_files.insert(), files)
    if status == "active":
        activate(connection, card.version, card.cell_type)
    return True


def lock_active_model(connection: Connection, cell_type: str) -> None:
    """Lock a cell type's choice of active model until the transaction ends."""
    lock(connection, f"models {cell_type}")


def activate(connection: Connection, version: str, cell_type: str) -> None:
    """Make this version the active model of its cell type, in place of any other."""
    lock_active_model(connection, cell_type)
    active = (models.c.cell_type == cell_type) & (models.c.status == "active")
    connection.execute(update(models).where(active).values(status="inactive"))
    connection.execute(update(models).where(models.c.version == version).values(status="active"))


def active_version(connection: Connection, cell_type: str) -> str | None:
    """The version of a cell type's active model, or None."""
    active = (models.c.cell_type == cell_type) & (models.c.status == "active")
    return connection.execute(select(models.c.version).where(active)).scalar()


def find(connection: Connection, version: str) -> AnyRow | None:
    """A model's row, with its card and status, or None."""
    return connection.execute(select(models).where(models.c.version == version)).first()


def load(connection: Connection, version: str) -> SohModel:
    """Build a stored model with its networks. Raises `ValueError` if it cannot be used."""
    card = connection.execute(select(models.c.card).where(models.c.version == version)).scalar_one()
    rows = connection.execute(select(*model_files.c["arch", "content"]).where(model_files.c.version == version))
    files = {row.arch: row.content for row in rows}
    cell = Cell.model_validate_json(files.pop(CELL)) if CELL in files else None
    return SohModel(Card.model_validate(card), files, cell)


def listed(connection: Connection, page: Page) -> Sequence[AnyRow]:
    """One page of models, ordered by version."""
    return connection.execute(page.of(select(models), models.c.version)).all()


def serving_version(connection: Connection, model_type: str | None, spec: PackSpec) -> str | None:
    """The version of the model that serves a pack, or None.

    It is the model type's active model, or else one that was shipped or given for the pack's cell. That fallback keeps
    serving packs that name a make after the trainer has replaced it for packs that name none.
    """
    if model_type and (version := active_version(connection, model_type)):
        return version
    if spec.cell_type in GENERAL.values():
        return None
    given = models.c.cell_type == spec.cell_type, models.c.card["source"].as_string() != FROM_STORE
    statement = select(models.c.version).where(*given, models.c.status != "refused")
    version = connection.execute(
        statement.order_by(models.c.status != "active", models.c.registered_at.desc())
    ).scalar()
    return version if version and not kinship.is_namesake(connection, spec) else None


def active_versions(connection: Connection, cell_types: Collection[str]) -> dict[str, str]:
    """The active model's version for each of these cell types that has one."""
    active = models.c.cell_type.in_(cell_types), models.c.status == "active"
    return {row[0]: row[1] for row in connection.execute(select(*models.c["cell_type", "version"]).where(*active))}
