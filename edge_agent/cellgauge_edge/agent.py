"""The agent's loop: read, estimate, save, publish. Nothing in it waits for the broker or the cloud."""

import logging
import queue
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import fields
from typing import TYPE_CHECKING

import numpy as np

from cellgauge.alerts.limits import Limits
from cellgauge.alerts.watch import Watch
from cellgauge.errors import CellgaugeError
from cellgauge.estimation.gauge import Gauge
from cellgauge.messages import Acks, Capacity, CycleSummary, Message, Presence, State, Status, topic
from cellgauge.signals.samples import MAX_CELLS, Samples
from cellgauge.signals.source import Condition, Source
from cellgauge_edge.alerts import Faults
from cellgauge_edge.disk import Disk, Snapshot
from cellgauge_edge.home_assistant import discovery
from cellgauge_edge.outbox import Outbox
from cellgauge_edge.presence import Claim
from cellgauge_edge.state import describe
from cellgauge_service.link import Broker, Link, Received
from cellgauge_service.process import Complaints, Heartbeat, make_folder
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
        *,
        beside_state: Callable[[], Mapping[str, Message]] = dict,
        in_reach: Callable[[], bool] = lambda: True,
        own_capacity: "OwnCapacity | None" = None,
        on_broker: bool = True,
        on_state: Callable[[State], None] | None = None,
    ) -> None:
        """`beside_state` gives messages, by topic, to publish with each state: a simulator's truth. Once `in_reach`
        is false, the agent leaves the broker for good: a simulator's lost link.

        With `own_capacity` there is no cloud, so no cycle is kept for one.
        """
        if source.cells > MAX_CELLS:
            raise CellgaugeError(f"{pack_id}: has {source.cells} cells, and an agent takes at most {MAX_CELLS}.")
        self._id, self._gauge, self._source, self._settings = pack_id, gauge, source, settings
        limits = Limits(**{limit.name: getattr(settings, limit.name) for limit in fields(Limits)})
        self._watch = Watch(gauge.cell, source.cells, limits)
        self._beside_state, self._in_reach, self._complain = beside_state, in_reach, Complaints(log)
        self._own, self._on_broker, self._on_state, self._faults = own_capacity, on_broker, on_state, Faults()
        self._inbox: queue.Queue[Received] = queue.Queue(1000)
        # At QoS 1, NATS would now and then lose this agent's will: see docs/mqtt.md.
        subscriptions = {topic(pack_id, kind): 0 for kind in ("acks", "capacity", "status", "presence")}
        broker = Broker.of(settings, pack_id)
        self._link = Link(broker, f"edge-{pack_id}", subscriptions, self._inbox.put_nowait, topic(pack_id, "status"))
        self._disk = Disk(make_folder(settings.data_dir / "edge") / f"{pack_id}.sqlite")
        self._outbox = Outbox(pack_id, self._disk, self._link, 1e6 * settings.outbox_mb)
        self._claim = Claim(pack_id, self._link)
        self._revision, self._connections = 0, 0
        self._newest: Samples | None = None
        self._resumed: Samples | None = None
        self._offered: Capacity | None = None
        self._told_counts = 0, 0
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
                self._greet(stop)
            last_s = self._heard_s = time.monotonic()
            ended = False
            while not stop.is_set():
                now_s = time.monotonic()
                owed_s, last_s = (now_s - last_s) * self._settings.speed if self._settings.speed else np.inf, now_s
                self._take_messages(now_s)
                self._consider(now_s)
                taken = None if ended else self._estimate(min(owed_s, LONGEST_BLOCK_S))
                ended = taken is None
                self._save_and_send(now_s)
                self._raise_and_clear(now_s)
                self._publish(now_s)
                if self._link.up and not self._in_reach():
                    self._link.close()
                heartbeat.beat()
                if ended and self._finished(now_s):
                    break
                if not taken or 0 < self._settings.speed * TICK_S <= LONGEST_BLOCK_S:
                    stop.wait(now_s + TICK_S - time.monotonic())
            self._state_due_s = self._save_due_s = 0
            self._save_and_send(time.monotonic())
            self._publish(time.monotonic())

    def _greet(self, stop: threading.Event) -> None:
        """If the broker is there, wait for a rival to answer, and take the retained capacity."""
        self._link.wait(1.0)
        while self._link.up and not (
            self._claim.is_settled(time.monotonic()) or self._claim.gives_way or stop.wait(0.02)
        ):
            self._publish(time.monotonic())
            self._take_messages(time.monotonic())

    def _estimate(self, seconds: float) -> int | None:
        """Returns how many samples it took, or None once the source has ended."""
        samples = self._source.read(seconds)
        if samples is None:
            if summary := self._gauge.detector.finish():
                self._keep(summary)
            return None
        if len(samples):
            self._watch.take(self._gauge.run(samples, self._keep))
            self._changed = True
            timed = np.flatnonzero((np.abs(samples.time_s) < 1e15) & (np.abs(samples.current_a) < 1e15))
            if len(timed):
                self._newest, self._state_is_new = samples[timed[-1] : timed[-1] + 1], True
        return len(samples)

    def _raise_and_clear(self, now_s: float) -> None:
        """A silent source brings no new state, so the last is sent again with its flags."""
        own, time_s = self._source.condition(), self._newest.time_s[0] if self._newest else time.time()
        condition = Condition(own.faults | self._outbox.faults | self._claim.faults, own.stale)
        staled, watched = self._faults.update(now_s, time_s, condition), self._watch.episodes.changes()
        if watched:  # saved first, so that a restart does not raise it under another id
            self._changed, self._save_due_s = True, 0
            self._save_and_send(now_s)
        for alert in (changes := watched + self._faults.episodes.changes()):
            log.warning("%s: %s", self._id, alert.message if alert.active else f"{alert.name} is over.")
            self._link.publish(topic(self._id, "alerts"), alert, qos=1)
        if staled or changes:
            self._newest, self._state_is_new = self._newest or self._resumed, True

    def _keep(self, summary: CycleSummary) -> None:
        if self._own:
            if capacity := self._own.take(summary):
                self._watch.take_capacity(capacity)
            self._changed = self._state_is_new = True
        else:
            self._outbox.add(summary.model_copy(update={"capacity_revision": self._revision}))

    def _finished(self, now_s: float) -> bool:
        if self._own:
            return True
        if self._outbox.depth:
            if now_s - self._heard_s > 2 * LINGER_S:
                self._complain(
                    "%s: its source has ended, and its cycles wait for the cloud. Ctrl-C loses none."
                    " With no cloud, use --standalone.",
                    self._id,
                )
            return False
        return now_s - self._heard_s > LINGER_S

    def _take_messages(self, now_s: float) -> None:
        while not self._inbox.empty():
            message = self._inbox.get()
            kind = message.topic.rpartition("/")[2]
            try:
                if not message.payload:  # it only clears a retained message
                    continue
                if kind == "presence":
                    self._claim.hear(Presence.decode(message.payload), now_s)
                elif kind == "status":
                    self._claim.hear_status(Status.decode(message.payload), now_s)
                elif kind == "acks":
                    self._outbox.take(Acks.decode(message.payload))
                elif not self._own:
                    self._offered = Capacity.decode(message.payload)
                self._heard_s = now_s if kind in ("acks", "capacity") else self._heard_s
                self._consider(now_s)
            except CellgaugeError as error:
                log.warning("%s: a message on %s was ignored: %s.", self._id, kind, error)

    def _consider(self, now_s: float) -> None:
        """A capacity waits while it may be for another pack that has this id."""
        if self._offered and self._claim.is_settled(now_s):
            offered, self._offered = self._offered, None
            try:
                self._apply(offered)
            except CellgaugeError as error:
                log.warning("%s: a message on capacity was ignored: %s.", self._id, error)

    def _apply(self, capacity: Capacity) -> None:
        if capacity.revision > self._revision:
            self._gauge.apply(capacity.cells)
            self._watch.take_capacity(capacity.cells)
            self._revision, self._state_is_new, self._changed, self._save_due_s = capacity.revision, True, True, 0
            mean_ah = self._gauge.capacity_ah.mean()
            log.info("%s: capacity revision %d applied: %.4g Ah a cell.", self._id, self._revision, mean_ah)

    def _save_and_send(self, now_s: float) -> None:
        if self._outbox.unsaved or (self._changed and now_s >= self._save_due_s):
            self._changed, self._save_due_s = not self._outbox.save(self._snapshot()), now_s + SAVE_S
        if self._link.up and self._claim.is_settled(now_s):
            self._outbox.send(now_s)
        dropped = self._outbox.dropped
        self._outbox.tidy(now_s)
        self._changed |= self._outbox.dropped != dropped or "disk-failing" in self._outbox.faults
        self._state_is_new |= self._told_counts != (self._outbox.depth, self._outbox.dropped)

    def _publish(self, now_s: float) -> None:
        if self._connections != self._link.connections:
            self._connections, self._state_is_new = self._link.connections, True
            self._reconnected(now_s)
        self._claim.keep_up(now_s)
        heard = self._link.up and self._claim.is_settled(now_s)
        if self._newest and self._state_is_new and now_s >= self._state_due_s and (heard or self._on_state):
            state = self._state(self._newest)
            if self._on_state:
                self._on_state(state)
            for kind, message in ({**self._beside_state(), "state": state} if heard else {}).items():
                self._link.publish(topic(self._id, kind), message, retain=kind == "state")
            self._told_counts, self._state_is_new = (state.outbox, state.dropped_cycles), False
            self._state_due_s = now_s + self._settings.state_period_s - TICK_S / 2

    def _reconnected(self, now_s: float) -> None:
        self._outbox.reconnected()
        self._claim.reconnected(now_s)
        for alert in (self._watch.episodes.latest | self._faults.episodes.latest).values():
            self._link.publish(topic(self._id, "alerts"), alert, qos=1)
        if self._settings.home_assistant:
            device = self._settings.discovery_prefix, self._id, self._gauge.cell.name, self._source.cells
            self._link.publish(*discovery(*device), qos=1, retain=True)

    def _state(self, newest: Samples) -> State:
        measured = self._own.measured if self._own else self._revision > 0
        return describe(
            self._gauge,
            newest,
            self._watch.episodes.active + self._faults.episodes.active,
            self._faults.stale,
            capacity_revision=self._revision,
            soh=round(self._gauge.capacity_ah.min() / self._gauge.cell.capacity_ah, 5) if measured else None,
            self_discharge_per_day=self._watch.self_discharge_per_day,
            outbox=self._outbox.depth,
            dropped_cycles=self._outbox.dropped,
        )

    def _snapshot(self) -> Snapshot:
        cell, parts = self._gauge.cell, {"gauge": self._gauge.snapshot(), "source": self._source.snapshot()}
        parts["watch"] = self._watch.snapshot()
        parts["own"] = self._own.snapshot() if self._own else {}
        if newest := self._newest or self._resumed:
            parts["newest"] = {"time_s": newest.time_s, "current_a": newest.current_a}
        snapshot = {f"{part}.{name}": array for part, arrays in parts.items() for name, array in arrays.items()}
        snapshot["dropped"] = np.array(self._outbox.dropped)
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
        self._watch.restore(part("watch."))
        if self._own:
            self._own.restore(part("own."))
        if newest := part("newest."):
            self._resumed = Samples(newest["time_s"], newest["current_a"], *np.full((2, 1, cells), np.nan))
        self._revision = int(snapshot["revision"])
        self._outbox.dropped += int(snapshot.get("dropped", 0))
        log.info("%s: resumed, with capacity revision %d.", self._id, self._revision)
