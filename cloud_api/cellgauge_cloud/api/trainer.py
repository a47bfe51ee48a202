"""The route of what the trainer is doing."""

from fastapi import APIRouter
from pydantic import BaseModel, Field

from cellgauge_cloud.api.context import PageByName, Service, cut
from cellgauge_service.settings import MIN_LABELS
from cellgauge_store import kinship, labels, models, training
from cellgauge_store.database import AnyRow

HOW_TO_START = (
    "Run `cellgauge trainer` with the cloud's `--database-url`, or on SQLite with its `--data-dir`. It needs the"
    " trainer extra: in a clone, `pip install '.[trainer]'`. With that installed, `cellgauge demo` starts one itself."
    " With compose, run `docker compose up -d trainer`."
)
HOW_TO_NAME = (
    "Give each one's agent `--make`, or `make` in its pack file, with the same name for every pack of the same cell."
)

router = APIRouter(tags=["models"])


class Attempt(BaseModel):
    """How a model type's last training ended."""

    ended_at: float
    outcome: training.Outcome = Field(description="`failed` is an attempt that stored no model.")
    reason: str = Field(description="Its errors are RMSEs from one cycle alone, in points of rated capacity.")
    version: str | None = Field(description="Of the model that it made.")


class Training(BaseModel):
    """A training in progress."""

    started_at: float
    progress: float = Field(description="From 0 to 1.")


class ModelTypeBody(BaseModel):
    """The packs that share a model: those of one make, or of one cell file."""

    model_type: str = Field(description="The `cell_type` of the models that are trained for it.")
    packs: int
    labelled_packs: int
    labelled_packs_needed: int
    labels: int = Field(description="Its measured capacities and capacity tests so far.")
    labels_needed: int = Field(description="The next training starts when `labels` reaches this.")
    active_version: str | None = Field(description="Null while it has no model of its own.")
    training: Training | None = Field(description="Null unless a trainer that runs is training it.")
    last_attempt: Attempt | None


class TrainerBody(BaseModel):
    """Whether a trainer runs, and one page of model types."""

    running: bool = Field(description=f"Whether a trainer has reported in the last {training.SILENT_S:g} s.")
    seen_at: float | None = Field(description="When one last did.")
    how_to_start: str | None = Field(description="Null while one runs.")
    packs_without_make: int = Field(description="They give only a chemistry, so they teach no model.")
    how_to_give_make: str | None = Field(description="Null if there are none.")
    items: list[ModelTypeBody]
    next: str | None


@router.get("/trainer")
def get_trainer(service: Service, page: PageByName) -> TrainerBody:
    """Whether a trainer runs, and for each model type its labels, its last attempt and the training in hand."""
    with service.store.reading() as connection:
        rows, cursor = cut(kinship.listed(connection, page), page, "model_type")
        names = [row.model_type for row in rows]
        trainers, without_make = training.last_seen(connection), kinship.count_without_make(connection)
        counts, attempts = labels.counts(connection, names), training.last_attempts(connection, names)
        active = models.active_versions(connection, names)
    running = [each for each in trainers if each.running]
    min_labels = min((each.min_labels for each in running or trainers[:1]), default=MIN_LABELS)
    in_hand = {each.model_type: Training(**each._asdict()) for each in reversed(running) if each.model_type}
    items = []
    for name, packs in rows:
        count = counts.get(name, labels.Count(0, 0))
        items.append(
            ModelTypeBody(
                model_type=name,
                packs=packs,
                labelled_packs=count.packs,
                labelled_packs_needed=training.LEAST_PACKS,
                labels=count.labels,
                labels_needed=training.labels_needed(attempts.get(name), min_labels),
                active_version=active.get(name),
                training=in_hand.get(name),
                last_attempt=_attempt(attempts.get(name)),
            )
        )
    return TrainerBody(
        running=bool(running),
        seen_at=trainers[0].seen_at if trainers else None,
        how_to_start=None if running else HOW_TO_START,
        packs_without_make=without_make,
        how_to_give_make=HOW_TO_NAME if without_make else None,
        items=items,
        next=cursor,
    )


def _attempt(row: AnyRow | None) -> Attempt | None:
    return Attempt(**row._asdict()) if row and row.outcome else None
