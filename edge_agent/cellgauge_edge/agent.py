"""The agent's loop: read, estimate, save, publish. Nothing in it waits for the broker or the cloud."""

import logging
import queue
import sqlite3
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import closing
from typing import TYPE_CHECKING

import numpy as np

from cellgauge.errors import CellgaugeError
from cellgauge.gauge import Gauge
from cellgauge.messages import Acks, Alert, Capacity, CycleSummary, Message, State, topic
from cellgauge.samples import MAX_CELLS, Samples
from cellgauge.source import Source
from cellgauge_edge.alerts import SourceAlerts, UncertainSoc
from cellgauge_edge.disk import Disk, Snapshot
from cellgauge_edge.outbox import Outbox
from cellgauge_edge.state import describe
from cellgauge_service.link import Link, Received
from cellgauge_service.process import Complaints, Heartbeat, first_line, make_folder
from cellgauge_service.settings import AgentSettings

if TYPE_CHECKING:
    from cellgauge_edge.standalone import OwnCapacity

TICK_S = 0.1
LONGEST_BLOCK_S = 3600.0
"""Of the source's time. At a higher speed, blocks follow one another with no pause."""
SAVE_S = 5.0
LINGER_S = 2.0
"""After a log's last summary is acked, its capacity has this long to arrive."""

log = logging.getLogger(__name__)


class Agent:
    def __init__(
        self,
        pack_id: str,
        gauge: Gauge,
        source: Source,
        settings: AgentSettings,
        beside_state: Callable[[], Mapping[str, Message]] = dict,
        *,
        own_capacity: "OwnCapacity | None" = None,
        on_broker: bool = True,
        on_state: Callable[[State], None] | None = None,
    ) -> None:
        """`beside_state` gives messages, by topic, to publish with each state: a simulator's truth.

        With `own_capacity` there is no cloud, so no cycle is kept for one.
        """
        if source.cells > MAX_CELLS:
            raise CellgaugeError(f"{pack_id}: has {source.cells} cells, and an agent takes at most {MAX_CELLS}.")
        self._id, self._gauge, self._source, self._settings = pack_id, gauge, source, settings
        self._beside_state, self._complain = beside_state, Complaints(log)
        self._own, self._on_broker, self._on_state, self._faults = own_capacity, on_broker, on_state, SourceAlerts()
        self._inbox: queue.Queue[Received] = queue.Queue(1000)
        subscriptions = {topic(pack_id, "acks"): 1, topic(pack_id, "capacity"): 1}
        self._link = Link(
            settings.mqtt_url, f"edge-{pack_id}", subscriptions, self._inbox.put_nowait, topic(pack_id, "status")
        )
        self._disk = Disk(make_folder(settings.data_dir / "edge") / f"{pack_id}.sqlite")
        self._outbox, self._uncertain = Outbox(pack_id, self._disk, self._link), UncertainSoc()
        self._revision, self._connections = 0, 0
        self._unsaved: list[CycleSummary] = []
        self._newest: Samples | None = None
        self._resumed: Samples | None = None
        self._state_is_new = self._changed = False
        self._state_due_s = self._save_due_s = self._heard_s = 0.0
        if snapshot := self._disk.load():
            self._restore(snapshot)

    def run(self, stop: threading.Event) -> None:
        """Until `stop` is set, or the source has ended and the cloud has all of its cycles."""
        heartbeat = Heartbeat(self._settings.heartbeat_file)
        with closing(self._disk), closing(self._link), closing(self._source):
            if self._on_broker:
                self._link.start()
                self._link.wait(1.0)  # for the retained capacity, if the broker is there
            last_s = self._heard_s = time.monotonic()
            ended = False
            while not stop.is_set():
                now_s = time.monotonic()
                owed_s, last_s = (now_s - last_s) * self._settings.speed if self._settings.speed else np.inf, now_s
                self._guarded(self._take_messages)
                taken = None if ended else self._estimate(min(owed_s, LONGEST_BLOCK_S))
                ended = taken is None
                self._watch_source()
                self._guarded(self._save_and_send)
                self._publish(now_s)
                heartbeat.beat()
                if ended and self._finished(now_s):
                    break
                if not taken or 0 < self._settings.speed * TICK_S <= LONGEST_BLOCK_S:
                    stop.wait(now_s + TICK_S - time.monotonic())
            self._state_due_s = self._save_due_s = 0
            self._guarded(self._save_and_send)
            self._publish(time.monotonic())

    def _estimate(self, seconds: float) -> int | None:
        """Returns how many samples it took, or None once the source has ended."""
        samples = self._source.read(seconds)
        if samples is None:
            if summary := self._gauge.detector.finish():
                self._keep(summary)
            return None
        if len(samples):
            estimates = self._gauge.run(samples, self._keep)
            self._changed = True
            timed = np.flatnonzero((np.abs(samples.time_s) < 1e15) & (np.abs(samples.current_a) < 1e15))
            if len(timed):
                self._newest, self._state_is_new = samples[timed[-1] : timed[-1] + 1], True
                if alert := self._uncertain.update(self._newest.time_s[0], estimates.pack.soc_std[-1]):
                    self._announce(alert)
        return len(samples)

    def _watch_source(self) -> None:
        """A silent source brings no new state, so the last is sent again with its flags."""
        if (condition := self._source.condition()) != self._faults.condition:
            self._newest, self._state_is_new = self._newest or self._resumed, True
            for alert in self._faults.update(self._newest.time_s[0] if self._newest else time.time(), condition):
                self._announce(alert)

    def _announce(self, alert: Alert) -> None:
        log.warning("%s: %s", self._id, alert.message)
        self._link.publish(topic(self._id, "alerts"), alert, qos=1)

    def _keep(self, summary: CycleSummary) -> None:
        if self._own:
            self._own.take(summary)
            self._changed = self._state_is_new = True
        else:
            self._unsaved.append(summary.model_copy(update={"capacity_revision": self._revision}))

    def _finished(self, now_s: float) -> bool:
        if self._own:
            return True
        if self._unsaved or not self._outbox.empty:
            if now_s - self._heard_s > 5 * LINGER_S:
                self._complain(
                    "%s: its source has ended, and its cycles wait for the cloud. Ctrl-C loses none."
                    " With no cloud, use --standalone.",
                    self._id,
                )
            return False
        return now_s - self._heard_s > LINGER_S

    def _guarded(self, work: Callable[[], None]) -> None:
        """A full or failing disk must not stop estimation. Summaries wait in memory until it recovers."""
        try:
            work()
        except sqlite3.Error as error:
            self._complain("%s: cannot use %s: %s", self._id, self._disk.path, first_line(error))

    def _take_messages(self) -> None:
        while not self._inbox.empty():
            message, self._heard_s = self._inbox.get(), time.monotonic()
            kind = message.topic.rpartition("/")[2]
            try:
                if kind == "acks":
                    self._outbox.take(Acks.decode(message.payload))
                elif message.payload and not self._own:  # an empty one only clears the retained message
                    self._apply(Capacity.decode(message.payload))
            except CellgaugeError as error:
                log.warning("%s: a message on %s was ignored: %s.", self._id, kind, error)

    def _apply(self, capacity: Capacity) -> None:
        if capacity.revision > self._revision:
            self._gauge.apply(capacity.cells)
            self._revision, self._state_is_new, self._changed, self._save_due_s = capacity.revision, True, True, 0
            mean_ah = self._gauge.capacity_ah.mean()
            log.info("%s: capacity revision %d applied: %.4g Ah a cell.", self._id, self._revision, mean_ah)

    def _save_and_send(self) -> None:
        now_s = time.monotonic()
        if self._unsaved or (self._changed and now_s >= self._save_due_s):
            self._disk.save(self._snapshot(), self._unsaved)
            self._unsaved, self._changed, self._save_due_s = [], False, now_s + SAVE_S
        self._outbox.send(now_s)

    def _publish(self, now_s: float) -> None:
        if self._connections != self._link.connections:
            self._connections, self._state_is_new = self._link.connections, True
            self._outbox.reconnected()
            for alert in filter(None, [self._uncertain.alert, *self._faults.alerts.values()]):
                self._link.publish(topic(self._id, "alerts"), alert, qos=1)
        if self._newest and self._state_is_new and now_s >= self._state_due_s and (self._link.up or self._on_state):
            condition = self._faults.condition
            alerts = [*self._uncertain.active, *condition.faults]
            state = describe(self._gauge, self._newest, self._revision, alerts, condition.stale)
            if self._on_state:
                self._on_state(state)
            for kind, message in self._beside_state().items():
                self._link.publish(topic(self._id, kind), message)
            self._link.publish(topic(self._id, "state"), state, retain=True)
            self._state_is_new, self._state_due_s = False, now_s + self._settings.state_period_s - TICK_S / 2

    def _snapshot(self) -> Snapshot:
        cell, parts = self._gauge.cell, {"gauge": self._gauge.snapshot(), "source": self._source.snapshot()}
        parts["own"] = self._own.snapshot() if self._own else {}
        if newest := self._newest or self._resumed:
            parts["newest"] = {"time_s": newest.time_s, "current_a": newest.current_a}
        snapshot = {f"{part}.{name}": array for part, arrays in parts.items() for name, array in arrays.items()}
        return snapshot | {"revision": np.array(self._revision), "rated_ah": np.array(cell.capacity_ah)}

    def _restore(self, snapshot: Snapshot) -> None:
        def part(prefix: str) -> Snapshot:
            return {name.removeprefix(prefix): array for name, array in snapshot.items() if name.startswith(prefix)}

        cells, rated_ah = len(snapshot["gauge.cells"]), float(snapshot["rated_ah"])
        if cells != self._source.cells or abs(rated_ah / self._gauge.cell.capacity_ah - 1) > 0.1:
            self._disk.close()
            raise CellgaugeError(
                f"{self._disk.path}: is the state of a pack of {cells} cells of {rated_ah:g} Ah, and this one has"
                f" {self._source.cells} of {self._gauge.cell.capacity_ah:g} Ah. Give this pack another name."
            )
        self._gauge.restore(part("gauge."))
        self._source.restore(part("source."))
        if self._own:
            self._own.restore(part("own."))
        if newest := part("newest."):
            self._resumed = Samples(newest["time_s"], newest["current_a"], *np.full((2, 1, cells), np.nan))
        self._revision = int(snapshot["revision"])
        log.info("%s: resumed, with capacity revision %d.", self._id, self._revision)
