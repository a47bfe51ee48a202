"""What becomes of packs' states: each is live at once, and one now and then is stored as history."""

import contextlib
import logging
import threading
import time
from collections import deque
from dataclasses import dataclass
from typing import Any

import redis

from cellgauge.errors import CellgaugeError
from cellgauge.messages import HistoryPoints, State, Truth
from cellgauge_cloud import metrics
from cellgauge_cloud.live import LiveStates
from cellgauge_cloud.truth import true_figures
from cellgauge_service.process import Complaints, first_line
from cellgauge_service.settings import CloudSettings
from cellgauge_store import history, packs, sightings, specs
from cellgauge_store.database import Store, Unavailable
from cellgauge_store.specs import Build

MOST_PACKS, MOST_POINTS, AT_ONCE = 200_000, 200_000, 200
"""Packs that one replica follows; and points of history, as kept while the database is away and as written."""
MOST_SIMULATED = 10_000
FLUSH_S, SIGHTINGS_S, PRUNE_S = 0.05, 30.0, 600.0

log = logging.getLogger(__name__)


@dataclass(slots=True)
class _Pack:
    pointed_at: int = -1
    outbox: int = 0
    told: tuple[float | None, int, bool] | None = None
    """The rating and the count of cells that the store was last told of, and whether its state was fresh."""


class States:
    def __init__(self, store: Store, live: LiveStates, settings: CloudSettings) -> None:
        self._store, self._live, self._settings = store, live, settings
        self._packs: dict[str, _Pack] = {}
        self._truths: dict[str, Truth] = {}
        self._new: deque[tuple[str, Build, bool]] = deque()
        self._points: deque[dict[str, Any]] = deque(maxlen=MOST_POINTS)
        self._heard_at: dict[str, float] = {}
        self._complain = Complaints(log)
        metrics.OUTBOX.labels("all").set_function(lambda: sum(each.outbox for each in list(self._packs.values())))
        metrics.OUTBOX.labels("deepest").set_function(
            lambda: max((each.outbox for each in list(self._packs.values())), default=0)
        )

    def take(self, pack_id: str, state: State, payload: bytes, retained: bool) -> None:
        now_at, step_s = time.time(), self._settings.history_step_s
        if (pack := self._packs.get(pack_id)) is None:
            if len(self._packs) >= MOST_PACKS:
                raise CellgaugeError(f"this replica already follows {MOST_PACKS:,} packs")
            pack = self._packs[pack_id] = _Pack()
        if pack.told != (told := (state.rated_ah, len(state.cells.soc), not retained)) and len(self._new) < MOST_PACKS:
            pack.told = told
            self._new.append(
                (pack_id, Build(state.cell_type, state.rated_ah, len(state.cells.soc), state.time_s), not retained)
            )
        pack.outbox = state.outbox
        if not retained:
            self._heard_at[pack_id] = now_at
        truth = true_figures(self._truths.get(pack_id), state)
        self._live.put_state(pack_id, payload, None if retained else now_at, truth)
        if not retained and (at := int(now_at // step_s * step_s)) != pack.pointed_at and "current" not in state.stale:
            self._points.append(
                history.point(pack_id, at, pack.pointed_at, state, *((truth.soc, truth.soh) if truth else ()))
            )
            pack.pointed_at = at

    def fill_in(self, pack_id: str, points: HistoryPoints, arrived_at: float) -> None:
        with self._store.writing() as connection:
            history.fill_in(connection, pack_id, points, arrived_at, self._settings.history_step_s)

    def take_status(self, pack_id: str, online: bool) -> None:
        if self._has_room(pack_id):
            self._live.put_status(pack_id, online)

    def take_presence(self, pack_id: str) -> None:
        if self._has_room(pack_id):
            self._live.put_presence(pack_id)

    def take_truth(self, pack_id: str, truth: Truth) -> None:
        """It comes just before its state."""
        if pack_id in self._truths or len(self._truths) < MOST_SIMULATED:
            self._truths[pack_id] = truth

    def keep_live(self, stop: threading.Event) -> None:
        while not stop.wait(FLUSH_S):
            try:
                self._live.flush()
            except redis.RedisError as error:
                self._complain("Redis cannot be reached, so live state is not kept: %s", first_line(error))
                stop.wait(0.5)

    def keep_history(self, stop: threading.Event) -> None:
        prune_s = sightings_s = 0.0
        while not stop.wait(FLUSH_S):
            try:
                self._write()
                if time.monotonic() >= sightings_s:
                    self._write_sightings()
                    sightings_s = time.monotonic() + SIGHTINGS_S
                if time.monotonic() >= prune_s:
                    with self._store.writing() as connection:
                        done = history.prune(connection, time.time(), self._settings.history_days)
                    prune_s = time.monotonic() + PRUNE_S * done
            except Exception as error:
                self._complain("Cannot store packs' history; retrying: %s", first_line(error))
                stop.wait(1)
        with contextlib.suppress(*Unavailable):
            self._write_sightings()

    def _has_room(self, pack_id: str) -> bool:
        return pack_id in self._packs or len(self._packs) < MOST_PACKS

    def _write(self) -> None:
        """They leave their queues only after the commit."""
        new = [self._new[n] for n in range(min(len(self._new), AT_ONCE))]
        points = [self._points[n] for n in range(min(len(self._points), AT_ONCE))]
        if new or points:
            with self._store.writing() as connection:
                for pack_id, build, is_fresh in sorted(new, key=lambda each: each[0]):  # or replicas could deadlock
                    packs.register(connection, pack_id)
                    specs.take_from_state(connection, pack_id, build, is_fresh)
                history.add(connection, points)
            for waiting, written in ((self._new, new), (self._points, points)):
                for _ in written:
                    waiting.popleft()

    def _write_sightings(self) -> None:
        if heard_at := self._heard_at.copy():
            with self._store.writing() as connection:
                sightings.note(connection, heard_at)
            for pack_id in (each for each in heard_at if self._heard_at[each] == heard_at[each]):
                del self._heard_at[pack_id]
