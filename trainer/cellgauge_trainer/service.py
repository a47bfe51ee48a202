"""The trainer as a service: it fine-tunes a general model for each model type that has enough new labels."""

import logging
import threading
import time
from contextlib import closing

from cellgauge.errors import CellgaugeError
from cellgauge.health.model import GENERAL, SohModel
from cellgauge_service.process import HEARTBEAT_S, Complaints, Heartbeat, first_line, make_folder
from cellgauge_service.settings import TrainerSettings
from cellgauge_store import installations, labels, models, training
from cellgauge_store.database import Store, Unavailable
from cellgauge_store.turns import turn
from cellgauge_trainer.soh import rivals
from cellgauge_trainer.soh.from_store import examples_from_store
from cellgauge_trainer.soh.promotion import Verdict, judge, reserve
from cellgauge_trainer.status import Status

log = logging.getLogger(__name__)


class _Stopped(Exception):
    """Raised from within a training when the service is told to stop."""


class Trainer:
    """Watches the store for new labels, and trains, judges and stores a model for each model type that is due."""

    def __init__(self, store: Store, settings: TrainerSettings, stop: threading.Event) -> None:
        self._store, self._settings, self._stop = store, settings, stop
        self._heartbeat, self._complain = Heartbeat(settings.heartbeat_file), Complaints(log)
        self._status = Status(store, settings.train_min_labels)

    def run(self) -> None:
        """Check for due model types every `train_period_s`, until `stop` is set."""
        log.info("Watching %s for %d new labels of a cell type.", self._store.place, self._settings.train_min_labels)
        with self._status.reported():
            self._watch()

    def _watch(self) -> None:
        due_s = 0.0
        while not self._stop.wait(max(min(due_s - time.monotonic(), HEARTBEAT_S), 0)):
            self._heartbeat.beat()
            if time.monotonic() >= due_s:
                try:
                    self.train_due()
                except _Stopped:
                    return
                except Exception as error:
                    self._complain("Cannot train, and will try again: %s", first_line(error))
                due_s = time.monotonic() + self._settings.train_period_s

    def train_due(self) -> None:
        """Retrain each model type that is due, unless another trainer holds its lock."""
        for model_type in self._due():
            with turn(self._store, f"training-{model_type}") as ours:
                if ours and (count := self._due().get(model_type)):
                    with self._status.training(model_type):
                        self._attempt(model_type, count)

    def _due(self) -> dict[str, int]:
        """The number of labels of each model type that has enough new ones."""
        with self._store.reading() as connection:
            counts, attempts = labels.counts(connection), training.last_attempts(connection)
        return {
            model_type: count.labels
            for model_type, count in counts.items()
            if count.packs >= training.LEAST_PACKS
            and count.labels >= training.labels_needed(attempts.get(model_type), self._settings.train_min_labels)
        }

    def _attempt(self, model_type: str, count: int) -> None:
        """Retrain one model type, and record a failure without holding up the others.

        After a fault of the labels, the type waits for more labels. After any other fault, it is tried again.
        """
        try:
            self._retrain(model_type, count)
        except (_Stopped, *Unavailable):
            raise
        except Exception as error:
            reason = first_line(error).replace("\0", "")
            log.warning("%s: no model was trained: %s", model_type, reason)
            with self._store.writing() as connection:
                spent = count if isinstance(error, CellgaugeError) else None
                training.note_attempt(connection, model_type, spent, "failed", reason)

    def _retrain(self, model_type: str, count: int) -> None:
        from cellgauge_trainer.optimisation import Recipe  # torch takes 200 MB, so not before it is needed
        from cellgauge_trainer.soh.fine_tuning import is_lfp
        from cellgauge_trainer.soh.training import train_model

        with self._store.snapshot() as connection:
            examples, rated_ah = examples_from_store(connection, model_type)
            if examples is None:
                raise CellgaugeError("No stored cycle has a measurement near enough to label it.")
            version = models.active_version(connection, model_type)
            own = rivals.own_model(connection, installations.find(connection, examples.groups[0]))
            reserved = reserve(examples, own if own and own.serves(rated_ah) else None)
            training_examples, held_out = examples[~reserved], examples[reserved]
            serving = rivals.now_serving(connection, held_out.groups, own)
            start = rivals.general_model(connection, GENERAL[is_lfp(examples)])

        log.info(
            "%s: training on %d examples from %d packs.",
            model_type,
            len(training_examples),
            len(training_examples.groups),
        )
        recipe = Recipe(self._settings.train_steps)
        candidate = train_model(training_examples, model_type, rated_ah, recipe, progress=self._on_step, start=start)
        candidate.card = candidate.card.model_copy(update={"source": models.FROM_STORE})
        self._record(candidate, judge(candidate, serving, held_out, training_examples.soh.mean()), version, count)

    def _record(self, candidate: SohModel, verdict: Verdict, rival: str | None, count: int) -> None:
        """Store the candidate, unless the active version is no longer `rival`.

        This is the only write of a model, so a training that is cut short leaves none.
        """
        card, reason = candidate.card, verdict.reason
        outcome: training.Outcome = "promoted" if verdict.promote else "refused"
        with self._store.writing() as connection:
            models.lock_active_model(connection, card.cell_type)
            if models.active_version(connection, card.cell_type) != rival:
                reason = "its active model changed during the training, which will be repeated"
                training.note_attempt(connection, card.cell_type, None, "failed", reason)
                log.info("%s: %s.", card.cell_type, reason)
                return
            if not models.register(connection, candidate, "active" if verdict.promote else "refused", reason):
                outcome, reason = "refused", "the same model was trained before"
            training.note_attempt(connection, card.cell_type, count, outcome, reason, card.version)
        log.info("%s was %s: %s.", card.version, outcome, reason)

    def _on_step(self, done: float) -> None:
        self._status.progress = done
        self._heartbeat.beat()
        if self._stop.is_set():
            raise _Stopped


def serve(settings: TrainerSettings, stop: threading.Event) -> None:
    """Open the store, and run a `Trainer` until `stop` is set."""
    if not settings.database_url:
        make_folder(settings.data_dir)
    with closing(Store(settings.store_url)) as store:
        if store.open(stop):
            Trainer(store, settings, stop).run()
