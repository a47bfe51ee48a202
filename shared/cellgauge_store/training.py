"""What the trainers are doing, and how each model type's last training ended."""

import math
import time
from collections.abc import Collection, Sequence
from typing import Any, Literal

from sqlalchemy import Connection, delete, func, select

from cellgauge_store.database import AnyRow, insert_into
from cellgauge_store.tables import trainers, trainings

Outcome = Literal["promoted", "refused", "failed"]
GROWTH = 0.25
"""Labels must also have grown by this share since the last training, so that a large store is not retrained forever."""
LEAST_PACKS = 2
"""Labelled packs needed for a training: one to train on, and one to validate on."""
SILENT_S = 30.0
"""Seconds without a report after which a trainer counts as stopped."""


def labels_needed(last: AnyRow | None, min_labels: int) -> int:
    """The total count of labels at which the training after the attempt `last` starts."""
    had: int = last.labels if last else 0
    return had + max(min_labels, math.ceil(GROWTH * had))


def note_attempt(
    connection: Connection,
    model_type: str,
    labels: int | None,
    outcome: Outcome,
    reason: str,
    version: str | None = None,
) -> None:
    """Store how a training ended. With `labels` None the count stays, so the same labels are tried again."""
    values: dict[str, Any] = {"ended_at": time.time(), "outcome": outcome, "reason": reason, "version": version}
    values |= {} if labels is None else {"labels": labels}
    insert = insert_into(connection, trainings).values({"cell_type": model_type, "labels": 0} | values)
    connection.execute(insert.on_conflict_do_update(index_elements=["cell_type"], set_=values))


def last_attempts(connection: Connection, model_types: Collection[str] | None = None) -> dict[str, AnyRow]:
    """The last training of each of these model types, or of all. A row from release 0.1 has only `labels`."""
    wanted = [] if model_types is None else [trainings.c.cell_type.in_(model_types)]
    return {row.cell_type: row for row in connection.execute(select(trainings).where(*wanted))}


def report(connection: Connection, trainer_id: str, **values: Any) -> None:
    """Note that a trainer is alive, with its columns of `trainers`, and forget the others that no longer are."""
    values["seen_at"] = now_at = _now_at(connection)
    insert = insert_into(connection, trainers).values(id=trainer_id, **values)
    connection.execute(insert.on_conflict_do_update(index_elements=["id"], set_=values))
    gone = select(trainers.c.id).where(trainers.c.seen_at < now_at - SILENT_S).with_for_update(skip_locked=True)
    connection.execute(delete(trainers).where(trainers.c.id.in_(gone)))


def last_seen(connection: Connection) -> Sequence[AnyRow]:
    """The trainers, newest report first, each with whether it is `running`."""
    running = ~trainers.c.stopped & (trainers.c.seen_at > _now_at(connection) - SILENT_S)
    return connection.execute(select(trainers, running.label("running")).order_by(trainers.c.seen_at.desc())).all()


def _now_at(connection: Connection) -> float:
    """Unix time by the database's clock, because the trainer's host and the cloud's may disagree."""
    if connection.dialect.name != "postgresql":
        return time.time()
    return float(connection.execute(select(func.extract("epoch", func.clock_timestamp()))).scalar_one())
