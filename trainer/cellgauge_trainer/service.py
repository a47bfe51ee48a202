"""The trainer as a service: it retrains a model type when enough new labels are stored, and registers the result."""

import logging
import threading
import time
from contextlib import closing

from cellgauge.errors import CellgaugeError
from cellgauge.health.model import SohModel
from cellgauge_service.process import HEARTBEAT_S, Complaints, Heartbeat, first_line, make_folder
from cellgauge_service.settings import TrainerSettings
from cellgauge_store import models
from cellgauge_store.database import Store
from cellgauge_store.turns import turn
from cellgauge_trainer.soh.from_store import examples_from_store
from cellgauge_trainer.soh.promotion import Verdict, judge, reserve

GROWTH = 0.25
"""Labels must also have grown by this share since the last training, so that a large store is not retrained forever."""

log = logging.getLogger(__name__)


class _Stopped(Exception):
    pass


class Trainer:
    def __init__(self, store: Store, settings: TrainerSettings, stop: threading.Event) -> None:
        self._store, self._settings, self._stop = store, settings, stop
        self._heartbeat, self._complain = Heartbeat(settings.heartbeat_file), Complaints(log)

    def run(self) -> None:
        log.info("Watching %s for %d new labels of a cell type.", self._store.place, self._settings.train_min_labels)
        due_s = 0.0
        while not self._stop.wait(max(min(due_s - time.monotonic(), HEARTBEAT_S), 0)):
            self._heartbeat.beat()
            if time.monotonic() >= due_s:
                try:
                    self.look()
                except _Stopped:
                    return
                except Exception as error:
                    self._complain("Cannot train, and will try again: %s", first_line(error))
                due_s = time.monotonic() + self._settings.train_period_s

    def look(self) -> None:
        """Retrain each model type that is due, unless another trainer is at it."""
        for model_type in self._due():
            with turn(self._store, f"training-{model_type}") as ours:
                if ours and (labels := self._due().get(model_type)):
                    try:
                        self._retrain(model_type, labels)
                    except CellgaugeError as error:
                        log.warning("%s: no model was trained: %s", model_type, error)
                        with self._store.writing() as connection:
                            models.note_training(connection, model_type, labels)

    def _due(self) -> dict[str, int]:
        with self._store.reading() as connection:
            counts = models.label_counts(connection)
        return {
            model_type: labels
            for model_type, (labels, trained_at) in counts.items()
            if labels - trained_at >= max(self._settings.train_min_labels, GROWTH * trained_at)
        }

    def _retrain(self, model_type: str, labels: int) -> None:
        with self._store.snapshot() as connection:
            examples, rated_ah = examples_from_store(connection, model_type)
        if examples is None:
            raise CellgaugeError("No stored cycle has a measurement near enough to label it.")
        version, active = self._active(model_type)
        reserved = reserve(examples, active)
        training = examples[~reserved]

        from cellgauge_trainer.descent import Recipe  # torch takes 200 MB, so not before it is needed
        from cellgauge_trainer.soh.training import train_model

        log.info("%s: training on %d examples from %d packs.", model_type, len(training), len(training.groups))
        recipe = Recipe(self._settings.train_steps)
        candidate = train_model(training, model_type, rated_ah, recipe, progress=self._on_step)
        candidate.card = candidate.card.model_copy(update={"source": models.FROM_STORE})
        self._record(candidate, judge(candidate, active, examples[reserved], training.soh.mean()), version, labels)

    def _record(self, candidate: SohModel, verdict: Verdict, rival: str | None, labels: int) -> None:
        """The one write of a training, so one that is cut short leaves nothing."""
        card = candidate.card
        with self._store.writing() as connection:
            models.hold(connection, card.cell_type)
            if models.active_version(connection, card.cell_type) != rival:
                log.info("%s: its active model changed during the training, which will be repeated.", card.cell_type)
                return
            new = models.register(connection, candidate, "active" if verdict.promote else "refused", verdict.reason)
            models.note_training(connection, card.cell_type, labels)
        outcome = "trained before" if not new else "promoted" if verdict.promote else "refused"
        log.info("%s was %s: %s.", card.version, outcome, verdict.reason)

    def _active(self, model_type: str) -> tuple[str | None, SohModel | None]:
        """The version that a candidate would replace, and the model that serves these packs now."""
        with self._store.reading() as connection:
            version = models.active_version(connection, model_type)
            (pack,) = models.labelled_packs(connection, model_type, 1)
            serving = models.serving_version(connection, model_type, pack.cell_type)
            try:
                return version, models.load(connection, serving) if serving else None
            except ValueError:  # damaged, so anything that works beats it
                return version, None

    def _on_step(self, _: float) -> None:
        self._heartbeat.beat()
        if self._stop.is_set():
            raise _Stopped


def serve(settings: TrainerSettings, stop: threading.Event) -> None:
    if not settings.database_url:
        make_folder(settings.data_dir)
    with closing(Store(settings.store_url)) as store:
        if store.open(stop):
            Trainer(store, settings, stop).run()
