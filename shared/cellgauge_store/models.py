"""The model registry. Each cell type has at most one active model."""

import time
from collections import Counter
from collections.abc import Sequence
from typing import Literal

from sqlalchemy import Connection, func, select, union_all, update

from cellgauge.health.card import Card
from cellgauge.health.model import SohModel
from cellgauge_store.database import AnyRow, insert_once, lock
from cellgauge_store.paging import Page
from cellgauge_store.tables import capacity_tests, cycles, model_files, models, packs, trainings

Status = Literal["active", "inactive", "refused"]
FROM_STORE = "The cycle store."
"""The source on the card of a model that the trainer made."""
_LABELS = ((cycles, cycles.c.measured), (capacity_tests, capacity_tests.c.id > 0))
_SHARES = packs.c.model_type.is_not(None)


def register(connection: Connection, model: SohModel, status: Status, reason: str) -> bool:
    """Add a model, unless its version is already there. Returns whether it was new."""
    card = model.card
    row = {"version": card.version, "cell_type": card.cell_type, "registered_at": time.time(), "reason": reason}
    if not insert_once(connection, models, **row, card=card.model_dump(), status=status):
        return False
    files = [{"version": card.version, "arch": arch, "content": content} for arch, content in model.files.items()]
    connection.execute(model_files.insert(), files)
    if status == "active":
        activate(connection, card.version, card.cell_type)
    return True


def hold(connection: Connection, cell_type: str) -> None:
    """Keep others from changing its active model until this transaction ends."""
    lock(connection, f"models {cell_type}")


def activate(connection: Connection, version: str, cell_type: str) -> None:
    hold(connection, cell_type)
    active = (models.c.cell_type == cell_type) & (models.c.status == "active")
    connection.execute(update(models).where(active).values(status="inactive"))
    connection.execute(update(models).where(models.c.version == version).values(status="active"))


def active_version(connection: Connection, cell_type: str) -> str | None:
    active = (models.c.cell_type == cell_type) & (models.c.status == "active")
    return connection.execute(select(models.c.version).where(active)).scalar()


def find(connection: Connection, version: str) -> AnyRow | None:
    return connection.execute(select(models).where(models.c.version == version)).first()


def load(connection: Connection, version: str) -> SohModel:
    card = connection.execute(select(models.c.card).where(models.c.version == version)).scalar_one()
    files = connection.execute(
        select(model_files.c.arch, model_files.c.content).where(model_files.c.version == version)
    )
    return SohModel(Card.model_validate(card), {row.arch: row.content for row in files})


def listed(connection: Connection, page: Page) -> Sequence[AnyRow]:
    return connection.execute(page.of(select(models), models.c.version)).all()


def serving_version(connection: Connection, model_type: str | None, cell_type: str) -> str | None:
    """The active model of a model type. Failing that, one that was shipped or given for the whole cell type."""
    if model_type and (version := active_version(connection, model_type)):
        return version
    statement = select(models.c.version).where(models.c.cell_type == cell_type, models.c.status == "active")
    return connection.execute(statement.where(models.c.card["source"].as_string() != FROM_STORE)).scalar()


def label_counts(connection: Connection) -> dict[str, tuple[int, int]]:
    """By model type: its measured capacities and capacity tests, now and when it was last trained."""
    counts: Counter[str] = Counter()
    for table, which in _LABELS:
        labels = select(packs.c.model_type, func.count()).join_from(table, packs).group_by(packs.c.model_type)
        rows = connection.execute(labels.where(which, table.c.cell_type == packs.c.cell_type, _SHARES))
        counts.update({row[0]: row[1] for row in rows})
    trained = {row.cell_type: row.labels for row in connection.execute(select(trainings))}
    return {cell_type: (count, trained.get(cell_type, 0)) for cell_type, count in counts.items()}


def labelled_packs(connection: Connection, model_type: str, most: int) -> Sequence[AnyRow]:
    """The packs of a model type whose capacity was last measured or tested, by id."""
    labels = union_all(
        *(
            select(table.c.pack_id, table.c.received_at)
            .join_from(table, packs)
            .where(which, table.c.cell_type == packs.c.cell_type, packs.c.model_type == model_type)
            for table, which in _LABELS
        )
    ).subquery()
    newest = select(labels.c.pack_id).group_by(labels.c.pack_id).order_by(func.max(labels.c.received_at).desc())
    return connection.execute(select(packs).where(packs.c.id.in_(newest.limit(most))).order_by(packs.c.id)).all()


def note_training(connection: Connection, cell_type: str, labels: int) -> None:
    if not insert_once(connection, trainings, cell_type=cell_type, labels=labels):
        connection.execute(update(trainings).where(trainings.c.cell_type == cell_type).values(labels=labels))
