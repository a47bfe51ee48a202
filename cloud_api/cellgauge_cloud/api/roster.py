"""Each API replica's copy of the fleet, so that no request has to read every pack.

A small fleet is read whole for each request. A larger one is swept in the background, a slice at a time, and a request
reads only the packs that an owner has just changed. Everything comes from the store and the live state, so replicas
need not know of each other, and one that missed a change has it at its next sweep.
"""

import logging
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from typing import Annotated

from fastapi import Depends, Request
from sqlalchemy import Connection

from cellgauge_cloud.api.briefs import Entry, entry_of
from cellgauge_cloud.api.census import Census
from cellgauge_cloud.api.context import Context
from cellgauge_cloud.api.describing import by_pack
from cellgauge_service.process import Complaints, first_line
from cellgauge_store import alerts, packs, roster
from cellgauge_store.database import AnyRow

SMALL_FLEET = 200
"""A fleet of up to this many packs is read whole for each request."""
SLICE = 500
"""Packs read in one step of a sweep."""
SHARE_OF_TIME = 0.2
"""The largest fraction of a core that sweeps may use."""
PERIOD_S = 1.0
"""The shortest interval, in seconds, between the starts of sweeps and between new snapshots."""
SWITCH_S = 0.001
"""Python's thread switch interval once sweeps run, in seconds.

A request waits for the interpreter's lock a dozen times. During a slice, each wait would be Python's usual 5 ms.
"""

log = logging.getLogger(__name__)


class Roster:
    """Keeps a `Census` of the fleet up to date."""

    def __init__(self, service: Context) -> None:
        self._service, self._lock = service, threading.Lock()
        self._entries: dict[str, Entry] = {}
        self._read_s: dict[str, float] = {}
        self._events: frozenset[AnyRow] = frozenset()
        self._census = Census({}, -PERIOD_S)

    def census(self, within_s: float = 0.0) -> Census:
        """The newest snapshot. A small fleet is read again if its snapshot is older than `within_s` seconds."""
        since_s = time.monotonic() - within_s
        if self._is_small():
            with self._lock:
                if self._is_small() and self._census.read_s < since_s:
                    self._read_whole()
        else:
            self._follow_events()
        return self._census

    def run(self, stop: threading.Event) -> None:
        """Sweep a large fleet, or watch a small one for growth, until `stop` is set."""
        complain, began_s = Complaints(log), time.monotonic() - PERIOD_S
        while not stop.wait(max(began_s + PERIOD_S - time.monotonic(), 0)):
            began_s = time.monotonic()
            try:
                self._notice_growth() if self._is_small() else self._sweep(stop)
            except Exception as error:
                complain("The fleet's figures are not being updated; retrying: %s", first_line(error))

    def _is_small(self) -> bool:
        return len(self._census.entries) <= SMALL_FLEET

    def _notice_growth(self) -> None:
        with self._service.store.reading() as connection:
            count = roster.count(connection)
        if count > SMALL_FLEET:
            with self._lock:
                self._read_whole()

    def _read_whole(self) -> None:
        began_s, self._entries, self._read_s = time.monotonic(), {}, {}
        for _ in self._slices():
            pass
        self._census = Census(dict(self._entries), began_s)

    def _sweep(self, stop: threading.Event) -> None:
        sys.setswitchinterval(SWITCH_S)
        slices, shown_s, more = self._slices(), time.monotonic(), True
        while more and not stop.is_set():
            spent_s = time.thread_time()
            with self._lock:
                if self._is_small():  # requests have taken over
                    return
                more = next(slices, False)
                if not more or time.monotonic() - shown_s >= PERIOD_S:
                    self._show()
                    shown_s = time.monotonic()
            stop.wait((time.thread_time() - spent_s) * (1 / SHARE_OF_TIME - 1))

    def _slices(self) -> Iterator[bool]:
        """Brings the next slice up to date at each step, and after the last drops the packs that no step met."""
        began_s, after = time.monotonic(), ""
        while True:
            with self._service.store.reading() as connection:
                marks = roster.marks(connection, after, SLICE)
                unchanged = [last.row for mark in marks if (last := self._entries.get(mark.id)) and _holds(last, mark)]
                self._read(connection, [mark.id for mark in marks], unchanged)
            if len(marks) < SLICE:
                break
            after = marks[-1].id
            yield True
        self._drop([pack_id for pack_id, read_s in self._read_s.items() if read_s < began_s])

    def _follow_events(self) -> None:
        """Naming, retiring and all else that an owner does leaves an event, through whichever replica it came."""
        with self._service.store.reading() as connection:
            events = roster.recent_events(connection)
        if events != self._events:
            with self._lock, self._service.store.reading() as connection:
                self._read(connection, list({event.pack_id for event in events - self._events}))
                self._show()
                self._events = events

    def _read(self, connection: Connection, pack_ids: Sequence[str], unchanged: Sequence[AnyRow] = ()) -> None:
        """`unchanged` are rows that need not be read again."""
        service, now_s, rows = self._service, time.monotonic(), {row.id: row for row in unchanged}
        rows |= {row.id: row for row in roster.in_brief(connection, [each for each in pack_ids if each not in rows])}
        self._drop([pack_id for pack_id in pack_ids if pack_id not in rows])
        ids = [pack_id for pack_id in pack_ids if pack_id in rows]
        tags, raised = packs.tags_of(connection, ids), by_pack(alerts.active(connection, ids))
        for pack_id, live in zip(ids, service.live.unparsed(ids), strict=True):
            last = self._entries.get(pack_id)
            self._entries[pack_id] = entry_of(service, rows[pack_id], tags[pack_id], live, raised[pack_id], last)
            self._read_s[pack_id] = now_s

    def _drop(self, pack_ids: Sequence[str]) -> None:
        for pack_id in pack_ids:
            self._entries.pop(pack_id, None)
            self._read_s.pop(pack_id, None)

    def _show(self) -> None:
        self._census = Census(dict(self._entries), min(self._read_s.values(), default=time.monotonic()))


def _holds(entry: Entry, mark: AnyRow) -> bool:
    """The stored time of a pack's last state is shown only where the live state has none."""
    return roster.is_unchanged(entry.row, mark) and (entry.has_live_time or entry.row.heard_at == mark.heard_at)


async def _roster(request: Request) -> Roster:
    return request.app.state.roster


Fleet = Annotated[Roster, Depends(_roster)]
