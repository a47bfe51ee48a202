"""Telling the store that this trainer is alive, and how far its training is."""

import logging
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager

from cellgauge_service.process import HEARTBEAT_S, Complaints, first_line
from cellgauge_store import training
from cellgauge_store.database import Store

LAST_REPORT_S = 3.0
"""How long a trainer that is told to stop waits for its last report to reach the database."""

log = logging.getLogger(__name__)


class Status:
    """A trainer's row in the store. Set `progress` to the share of the present training that is done."""

    def __init__(self, store: Store, min_labels: int) -> None:
        self._store, self._min_labels, self._id = store, min_labels, uuid.uuid4().hex
        self._changed, self._complain, self._stopped = threading.Event(), Complaints(log), False
        self._in_hand: tuple[str, float] | tuple[None, None] = None, None
        self.progress = 0.0

    @contextmanager
    def reported(self) -> Iterator[None]:
        """Report while the context is open. A thread does so, because reading a large store takes longer than a trainer
        may be silent."""
        reporter = threading.Thread(target=self._report_until_stopped, daemon=True)
        reporter.start()
        try:
            yield
        finally:
            self._stopped = True
            self._changed.set()
            reporter.join(LAST_REPORT_S)

    @contextmanager
    def training(self, model_type: str) -> Iterator[None]:
        """Show `model_type` as being trained while the context is open."""
        self.progress, self._in_hand = 0.0, (model_type, time.time())
        self._changed.set()
        try:
            yield
        finally:
            self._in_hand = None, None
            self._changed.set()

    def _report_until_stopped(self) -> None:
        while True:
            self._changed.clear()
            stopped, (model_type, started_at) = self._stopped, self._in_hand
            in_hand = {"model_type": model_type, "started_at": started_at, "progress": round(self.progress, 3)}
            try:
                with self._store.writing() as connection:
                    training.report(connection, self._id, stopped=stopped, min_labels=self._min_labels, **in_hand)
            except Exception as error:
                self._complain("Cannot report to the store, and will try again: %s", first_line(error))
            if stopped:
                return
            self._changed.wait(HEARTBEAT_S)
