"""Handling packs' states: each becomes the live state at once, and one in each step is stored as history."""

import contextlib
import logging
import threading
import time
from collections import deque
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import redis
from sqlalchemy import Connection

from cellgauge.errors import CellgaugeError
from cellgauge.messages import HistoryPoints, State, Truth
from cellgauge_cloud import metrics
from cellgauge_cloud.live import LiveStates
from cellgauge_cloud.truth import true_figures
from cellgauge_service.process import Complaints, first_line
from cellgauge_service.settings import CloudSettings
from cellgauge_store import erasures, history, packs, sightings, specs
from cellgauge_store.database import Store, Unavailable
from cellgauge_store.specs import Build

MOST_PACKS = 200_000
"""Packs that one replica follows."""
MOST_POINTS = 200_000
"""Points of history queued while the database is unavailable. Beyond that the oldest are dropped."""
AT_ONCE = 200
"""Points, and new packs, written in one transaction."""
MOST_SIMULATED = 10_000
"""Packs whose simulated truth is kept."""
SIGHTINGS_AT_ONCE = 1000
"""Sightings written in one transaction."""
FLUSH_S = 0.05
"""Seconds between writes of live state, and of history."""
SIGHTINGS_S = 30.0
"""Seconds between writes of when each pack was last heard."""
PRUNE_S = 600.0
"""Seconds between prunings of history, once none is due."""

log = logging.getLogger(__name__)


@dataclass(slots=True)
class _Pack:
    pointed_at: int = -1
    outbox: int = 0
    told: tuple[float | None, int, bool] | None = None
    """The rating and the count of cells that the store was last told of, and whether its state was fresh."""
    heard_at: float | None = None
    """Of its newest state, until that is in `sightings`."""
    registered: bool = False
    erased: bool = False
    """What is still queued for it is passed over."""


class _Arrival(NamedTuple):
    """A state that the store must be told of. `heard_at` is None for one that the broker had retained."""

    pack_id: str
    pack: _Pack
    build: Build
    heard_at: float | None


class States:
    """Queues what arrives on the network thread, for `keep_live` and `keep_history` to write."""

    def __init__(self, store: Store, live: LiveStates, settings: CloudSettings) -> None:
        self._store, self._live, self._settings = store, live, settings
        self._packs: dict[str, _Pack] = {}
        self._truths: dict[str, Truth] = {}
        self._new: deque[_Arrival] = deque()
        self._points: deque[tuple[_Pack, dict[str, Any]]] = deque(maxlen=MOST_POINTS)
        self._complain = Complaints(log)
        metrics.OUTBOX.labels("all").set_function(lambda: sum(each.outbox for each in list(self._packs.values())))
        metrics.OUTBOX.labels("deepest").set_function(
            lambda: max((each.outbox for each in list(self._packs.values())), default=0)
        )

    def on_state(self, pack_id: str, state: State, payload: bytes, retained: bool) -> None:
        """Queue a state as the live one, and as a point of history if it is the first fresh one of its step."""
        now_at, step_s = time.time(), self._settings.history_step_s
        heard_at = None if retained else now_at
        if (pack := self._packs.get(pack_id)) is None:
            if len(self._packs) >= MOST_PACKS:
                raise CellgaugeError(f"this replica already follows {MOST_PACKS:,} packs")
            pack = self._packs[pack_id] = _Pack()
        if pack.told != (told := (state.rated_ah, len(state.cells.soc), not retained)) and len(self._new) < MOST_PACKS:
            pack.told = told
            build = Build(state.cell_type, state.rated_ah, len(state.cells.soc), state.time_s)
            self._new.append(_Arrival(pack_id, pack, build, heard_at))
        pack.outbox, pack.heard_at = state.outbox, heard_at or pack.heard_at
        truth = true_figures(self._truths.get(pack_id), state)
        self._live.put_state(pack_id, payload, heard_at, truth)
        if not retained and (at := int(now_at // step_s * step_s)) != pack.pointed_at and "current" not in state.stale:
            point = history.point(pack_id, at, pack.pointed_at, state, *((truth.soc, truth.soh) if truth else ()))
            self._points.append((pack, point))
            pack.pointed_at = at

    def forget(self, pack_id: str) -> None:
        """Drop an erased pack's queued data and live state. A pack later heard under its id is a new one."""
        if pack := self._packs.pop(pack_id, None):
            pack.erased = True
        self._truths.pop(pack_id, None)
        self._live.put_erasure(pack_id)

    def fill_in(self, pack_id: str, points: HistoryPoints, arrived_at: float) -> None:
        """Store an agent's own points of history now. `arrived_at` is Unix time. Raises `erasures.Erased`."""
        with self._store.writing() as connection:
            erasures.check(connection, pack_id, arrived_at)
            history.fill_in(connection, pack_id, points, arrived_at, self._settings.history_step_s)

    def on_status(self, pack_id: str, online: bool) -> None:
        """Queue whether a pack is online."""
        if self._has_room(pack_id):
            self._live.put_status(pack_id, online)

    def on_presence(self, pack_id: str) -> None:
        """Queue the fact that a pack was heard just now."""
        if self._has_room(pack_id):
            self._live.put_presence(pack_id)

    def on_truth(self, pack_id: str, truth: Truth) -> None:
        """Keep a simulator's truth for the state that follows it."""
        if pack_id in self._truths or len(self._truths) < MOST_SIMULATED:
            self._truths[pack_id] = truth

    def keep_live(self, stop: threading.Event) -> None:
        """Flush the live state until `stop` is set, retrying while Redis is down."""
        while not stop.wait(FLUSH_S):
            try:
                self._live.flush()
            except redis.RedisError as error:
                self._complain("Redis cannot be reached, so live state is not kept: %s", first_line(error))
                stop.wait(0.5)

    def keep_history(self, stop: threading.Event) -> None:
        """Register new packs, write history and sightings, and prune, until `stop` is set."""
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
        """They leave their queues only after the commit. Points wait until every pack before them is registered."""
        points = [self._points[n] for n in range(min(len(self._points), AT_ONCE))]
        new = [self._new[n] for n in range(min(len(self._new), AT_ONCE))]
        if len(new) == AT_ONCE:
            points = []
        if new or points:
            with self._store.writing() as connection:
                self._register(connection, [each for each in new if not each.pack.erased])
                kept = self._still_stored(connection, {point["pack_id"]: pack for pack, point in points})
                history.add(
                    connection, [point for pack, point in points if point["pack_id"] in kept and not pack.erased]
                )
            for waiting, written in ((self._new, new), (self._points, points)):
                for _ in written:
                    waiting.popleft()

    def _register(self, connection: Connection, new: list[_Arrival]) -> None:
        outdated = erasures.outdated(connection, [(each.pack_id, each.heard_at) for each in new])
        for each in compress(new, outdated):
            each.pack.told = None  # so that its next state registers it again
        new = [each for each, is_outdated in zip(new, outdated, strict=True) if not is_outdated]
        for each in sorted(new, key=lambda each: each.pack_id):  # or replicas could deadlock
            packs.register(connection, each.pack_id)
            specs.update_from_state(connection, each.pack_id, each.build, each.heard_at is not None)
        sightings.note(connection, {each.pack_id: each.heard_at for each in new if each.heard_at})
        for each in new:
            each.pack.registered = True

    def _write_sightings(self) -> None:
        """In short transactions, because each keeps its packs from being erased."""
        due = [(pack_id, pack) for pack_id, pack in list(self._packs.items()) if pack.registered and pack.heard_at]
        for first in range(0, len(due), SIGHTINGS_AT_ONCE):
            heard = dict(due[first : first + SIGHTINGS_AT_ONCE])
            heard_at = {pack_id: at for pack_id, pack in heard.items() if (at := pack.heard_at)}
            with self._store.writing() as connection:
                kept = self._still_stored(connection, heard)
                sightings.note(
                    connection, {pack_id: heard_at[pack_id] for pack_id in kept if not heard[pack_id].erased}
                )
            for pack_id, pack in heard.items():
                if pack.heard_at == heard_at[pack_id]:
                    pack.heard_at = None

    def _still_stored(self, connection: Connection, heard: dict[str, _Pack]) -> set[str]:
        """A pack may have been erased with no word to this replica yet. Its next state then registers it again."""
        kept = sightings.keep_packs(connection, list(heard))
        for pack_id in heard.keys() - kept:
            heard[pack_id].told = None
        return kept
