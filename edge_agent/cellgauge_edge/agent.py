"""The agent's loop: read, estimate, save, publish. Nothing in it waits for the broker or the cloud."""

import logging
import queue
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from pydantic import ValidationError

from cellgauge.alerts.limits import Limits
from cellgauge.alerts.watch import Watch
from cellgauge.errors import CellgaugeError, explain
from cellgauge.estimation.gauge import Gauge
from cellgauge.messages import Acks, CycleSummary, Message, Presence, State, Status, topic
from cellgauge.pack_spec import Corrections
from cellgauge.signals.samples import MAX_CELLS, Samples
from cellgauge.signals.source import Condition, Source
from cellgauge_edge import metering
from cellgauge_edge.alerts import Faults
from cellgauge_edge.disk import Disk
from cellgauge_edge.downlink import KINDS, LINGER_S, Downlink
from cellgauge_edge.history import History
from cellgauge_edge.home_assistant import discovery
from cellgauge_edge.outbox import Outbox
from cellgauge_edge.presence import Claim
from cellgauge_edge.saving import SOON_S, Parts, Saver
from cellgauge_edge.state import LastReadings, describe
from cellgauge_service.link import KEEPALIVE_S, Broker, Link, Received
from cellgauge_service.process import Complaints, Heartbeat, first_line, make_folder
from cellgauge_service.settings import AgentSettings

if TYPE_CHECKING:
    from cellgauge.estimation.own_health import OwnHealth

TICK_S = 0.1
LONGEST_BLOCK_S = 3600.0
"""Of the source's time. At a higher speed, blocks follow one another with no pause."""
ESTIMATE_ERRORS = (ValueError, ArithmeticError)
"""What numerics raise, and a message that is given a value out of its range."""

log = logging.getLogger(__name__)


def state_file(settings: AgentSettings, pack_id: str) -> Path:
    return make_folder(settings.data_dir / "edge") / f"{pack_id}.sqlite"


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
        own_health: "OwnHealth | None" = None,
        on_broker: bool = True,
        on_state: Callable[[State], None] | None = None,
        suits: Callable[[Corrections], bool] = lambda corrections: True,
    ) -> None:
        """`beside_state` gives messages, by topic, to publish with each state: a simulator's truth. Once `in_reach`
        is false, the agent leaves the broker for good: a simulator's lost link.

        With `own_health` there is no cloud, so no cycle is kept for one. `suits` tells whether the gauge was made
        with such corrections.
        """
        if source.cells > MAX_CELLS:
            raise CellgaugeError(f"{pack_id}: has {source.cells} cells, and an agent takes at most {MAX_CELLS}.")
        self._id, self._gauge, self._source, self._settings = pack_id, gauge, source, settings
        limits = Limits(**{limit.name: getattr(settings, limit.name) for limit in fields(Limits)})
        self._watch = Watch(gauge.given_cell, source.cells, limits, gauge.spec)
        self._beside_state, self._in_reach, self._complain = beside_state, in_reach, Complaints(log)
        self._own, self._on_broker, self._on_state, self._faults = own_health, on_broker, on_state, Faults()
        self._suits = suits
        self._inbox: queue.Queue[Received] = queue.Queue(1000)
        # At QoS 1, NATS would now and then lose this agent's will: see docs/mqtt.md.
        subscriptions = {topic(pack_id, kind): 0 for kind in ("acks", *KINDS, "status", "presence")}
        broker, keepalive_s = Broker.of(settings, pack_id), metering.KEEPALIVE_S if settings.metered else KEEPALIVE_S
        self._link = Link(
            broker, f"edge-{pack_id}", subscriptions, self._inbox.put_nowait, topic(pack_id, "status"), keepalive_s
        )
        self._meter = metering.Meter()
        self._next_within_s = settings.state_period_s + (metering.LATEST_S if settings.metered else 0)
        self._disk = Disk(state_file(settings, pack_id))
        self._outbox = Outbox(pack_id, self._disk, self._link, 1e6 * settings.outbox_mb, self._next_within_s)
        self._claim, self._history = Claim(pack_id, self._link), History(pack_id, self._link, settings.history_step_s)
        self._downlink = Downlink(pack_id, gauge, self._watch, backlog=self._outbox.depth > 0)
        parts = Parts(gauge, source, self._watch, self._downlink, self._outbox, self._history, own_health)
        self._saver = Saver(pack_id, self._disk, parts)
        self._connections, self._failure, self._corrections, self._asked_s = 0, "", 0, 0.0
        self._newest: Samples | None = None
        self._last_readings, self._rewirings = LastReadings(), source.rewirings
        self._told_counts = 0, 0
        self._state_is_new = self._point_is_new = False
        self._state_due_s = self._heard_s = 0.0
        self._missed = self._saver.restore()

    @property
    def corrections(self) -> Corrections:
        """Of the spec, as the cloud last sent them."""
        return self._downlink.amendments.corrections

    @property
    def is_outdated(self) -> bool:
        """Whether a new agent must take over: the pack reports other voltages than the gauge is for, or its owner has
        corrected its spec.
        """
        return self._source.rewirings != self._rewirings or not self._suits(self.corrections)

    def run(self, stop: threading.Event) -> None:
        """Until `stop` is set, it `is_outdated`, or the source has ended and the cloud has all of its cycles.

        The source is left open.
        """
        heartbeat = Heartbeat(self._settings.heartbeat_file)
        with closing(self._disk), closing(self._link):
            self._catch_up()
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
                if self.is_outdated or (ended and self._finished(now_s)):
                    break
                if not taken or 0 < self._settings.speed * TICK_S <= LONGEST_BLOCK_S:
                    stop.wait(now_s + TICK_S - time.monotonic())
            self._state_due_s, self._state_is_new = 0, self._state_is_new or self._settings.metered
            self._meter.forget()
            self._save_and_send(time.monotonic(), is_last=True)
            self._publish(time.monotonic())

    def _catch_up(self) -> None:
        """From the saved state to where the journal ends."""
        if len(samples := self._missed.samples):
            with self._guarded():
                self._watch.take(self._gauge.run(samples, self._keep))
            self._saver.newest = replace(samples[-1:], voltage_v=np.full((1, samples.cells), np.nan))
            self._saver.changed()
        for played_s in np.arange(0, self._missed.played_s, LONGEST_BLOCK_S):
            self._estimate(min(self._missed.played_s - played_s, LONGEST_BLOCK_S))

    def _greet(self, stop: threading.Event) -> None:
        """If the broker is there, wait for a rival to answer, and take the retained capacity and cell."""
        self._link.wait(1.0)
        while self._link.up and not (
            self._claim.is_settled(time.monotonic()) or self._claim.gives_way or stop.wait(0.02)
        ):
            self._publish(time.monotonic())
            self._take_messages(time.monotonic())

    def _estimate(self, seconds: float) -> int | None:
        """Returns how many samples it took, or None once the source has ended."""
        if self.is_outdated:
            return 0
        samples, self._asked_s = self._source.read(seconds), self._asked_s + seconds
        if samples is None:
            with self._guarded():
                if summary := self._gauge.detector.finish():
                    self._keep(summary)
            return None
        if len(samples):
            if self._source.corrections != self._corrections:
                self._corrections = self._source.corrections
                self._start_afresh()
            with self._guarded():
                self._watch.take(estimates := self._gauge.run(samples, self._keep))
                self._saver.journal.take(estimates, self._asked_s, self._source.replays)
            self._saver.changed()
            self._asked_s = 0.0
            if newest := self._last_readings.newest(samples, self._gauge.spec.sensed):
                self._newest = self._saver.newest = newest
                self._state_is_new = self._point_is_new = True
        return len(samples)

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """No estimate ends the agent. What was measured and learnt stays, and SOC is found afresh."""
        try:
            yield
        except ESTIMATE_ERRORS as error:
            cause = explain(error) if isinstance(error, ValidationError) else first_line(error)
            self._failure = f"Estimation failed and has started afresh ({cause[:300]}). Check the cell and the filter."
            self._start_afresh()

    def _start_afresh(self) -> None:
        self._gauge.start_afresh()
        self._saver.changed(SOON_S)

    def _raise_and_clear(self, now_s: float) -> None:
        """A silent source brings no new state, so the last is sent again with its flags."""
        own, time_s = self._source.condition(), self._newest.time_s[0] if self._newest else time.time()
        failed, self._failure = {"estimate-failing": self._failure} if self._failure else {}, ""
        condition = Condition(own.faults | self._outbox.faults | self._claim.faults | failed, own.stale)
        while self._gauge.notes:
            log.warning("%s: %s", self._id, self._gauge.notes.popleft())
        staled, watched = self._faults.update(now_s, time_s, condition), self._watch.episodes.changes()
        if watched:  # saved first, so that a restart does not raise it under another id
            self._saver.changed(0)
            self._save_and_send(now_s)
        for alert in (changes := watched + self._faults.episodes.changes()):
            log.warning("%s: %s", self._id, alert.message if alert.active else f"{alert.name} is over.")
            self._link.publish(topic(self._id, "alerts"), alert, qos=1)
        if staled or changes:
            self._newest, self._state_is_new = self._newest or self._saver.newest, True

    def _keep(self, summary: CycleSummary) -> None:
        if self._own:
            if capacity := self._own.add_cycle(summary):
                self._watch.take_capacity(capacity)
            self._state_is_new = True
            self._saver.changed(SOON_S)
        else:
            self._outbox.add(self._downlink.stamped(summary))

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
        return now_s - self._heard_s > self._downlink.patience_s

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
                    self._outbox.take(acks := Acks.decode(message.payload), now_s)
                    self._history.take(acks)
                elif not self._own:
                    self._downlink.receive(kind, message.payload)
                self._heard_s = now_s if kind in ("acks", *KINDS) else self._heard_s
                self._consider(now_s)
            except CellgaugeError as error:
                log.warning("%s: a message on %s was ignored: %s.", self._id, kind, error)

    def _consider(self, now_s: float) -> None:
        """What the cloud sends waits while it may be for another pack that has this id."""
        if self._claim.is_settled(now_s) and self._downlink.apply(self._saver.newest is not None):
            self._state_is_new = True
            self._saver.changed(0)

    def _save_and_send(self, now_s: float, *, is_last: bool = False) -> None:
        if self._newest and self._point_is_new and self._history.is_due and not self._own:
            with self._guarded():
                self._history.add(self._state(self._newest))
            self._point_is_new = False
        self._saver.save_what_is_due(now_s, is_last=is_last)
        if self._link.up and self._claim.is_settled(now_s):
            self._outbox.send(now_s)
            self._history.send(now_s)
        dropped = self._outbox.dropped
        self._outbox.tidy(now_s)
        if self._outbox.dropped != dropped:
            self._saver.changed(SOON_S)
        self._state_is_new |= self._told_counts != (self._outbox.depth, self._outbox.dropped)

    def _publish(self, now_s: float) -> None:
        if self._connections != self._link.connections:
            self._connections, self._state_is_new = self._link.connections, True
            self._reconnected(now_s)
        self._claim.keep_up(now_s)
        heard = self._link.up and self._claim.is_settled(now_s)
        if self._newest and self._state_is_new and now_s >= self._state_due_s and (heard or self._on_state):
            self._told_counts, self._state_is_new = (self._outbox.depth, self._outbox.dropped), False
            self._state_due_s, state = now_s + self._settings.state_period_s - TICK_S / 2, None
            with self._guarded():
                state = self._state(self._newest)
            if state and self._on_state:
                self._on_state(state)
            if state and heard and (not self._settings.metered or self._meter.passes(state, now_s)):
                for kind, message in {**self._beside_state(), "state": state}.items():
                    self._link.publish(topic(self._id, kind), message, retain=kind == "state")

    def _reconnected(self, now_s: float) -> None:
        self._outbox.reconnected()
        self._history.reconnected()
        self._meter.forget()
        self._claim.reconnected(now_s)
        for alert in (self._watch.episodes.latest | self._faults.episodes.latest).values():
            self._link.publish(topic(self._id, "alerts"), alert, qos=1)
        if self._settings.home_assistant:
            device = self._settings.discovery_prefix, self._id, self._gauge.spec
            self._link.publish(*discovery(*device), qos=1, retain=True)

    def _state(self, newest: Samples) -> State:
        return describe(
            self._gauge,
            newest,
            self._watch.episodes.active + self._faults.episodes.active,
            self._faults.stale,
            capacity_revision=self._downlink.capacity_revision,
            self_discharge_per_day=self._watch.self_discharge_per_day,
            next_within_s=self._next_within_s,
            outbox=self._outbox.depth,
            dropped_cycles=self._outbox.dropped,
        )
