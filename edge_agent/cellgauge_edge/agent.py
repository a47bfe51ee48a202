"""The agent's loop: receive, estimate, save, send, publish. Nothing in it waits for the broker or the cloud."""

import logging
import queue
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from cellgauge.alerts.limits import Limits
from cellgauge.alerts.monitor import AlertMonitor
from cellgauge.errors import CellgaugeError
from cellgauge.estimation.gauge import Gauge
from cellgauge.messages import Message, State, topic
from cellgauge.pack_spec import Corrections
from cellgauge.signals.samples import MAX_CELLS
from cellgauge.signals.source import Source
from cellgauge_edge import metering
from cellgauge_edge.downlink import LINGER_S, Downlink
from cellgauge_edge.estimating import Estimation
from cellgauge_edge.history import History
from cellgauge_edge.inbox import SUBSCRIBED_KINDS, Inbox
from cellgauge_edge.outbox import Outbox
from cellgauge_edge.presence import DuplicateGuard
from cellgauge_edge.publishing import Publisher, longest_silence_s
from cellgauge_edge.saving import Parts, Saver
from cellgauge_edge.state import Latest
from cellgauge_edge.store import AgentStore
from cellgauge_edge.uplink import Uplink
from cellgauge_service.link import KEEPALIVE_S, Broker, Link, Received
from cellgauge_service.process import Complaints, Heartbeat, make_folder
from cellgauge_service.settings import AgentSettings

if TYPE_CHECKING:
    from cellgauge.estimation.own_health import OwnHealth

TICK_S = 0.1
"""The period of the loop, in real time."""
LONGEST_BLOCK_S = 3600.0
"""The most of the source's time that one pass estimates. At a higher speed, passes follow with no pause."""
CONNECTING_S = 15.0
"""How long an agent whose source has ended waits for a slow broker, so that its last state is heard."""

log = logging.getLogger(__name__)


def state_file(settings: AgentSettings, pack_id: str) -> Path:
    """The path of a pack's SQLite file. Its folder is made if need be."""
    return make_folder(settings.data_dir / "edge") / f"{pack_id}.sqlite"


class Agent:
    """The edge agent of one pack. It resumes from the pack's state file, which it holds locked until `run` ends."""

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
        """Wire up the agent's parts, and restore their saved state.

        Args:
            beside_state: Gives messages, by topic, to publish with each state, such as a simulator's truth.
            in_reach: Once this is false, the agent leaves the broker for good, as a simulator's lost link does.
            own_health: Tracks SOH here. There is then no cloud, so no cycle is kept for one.
            on_broker: Whether to connect to the broker at all.
            on_state: Is given each state, whether or not there is a broker.
            suits: Tells whether `gauge` was made with the given corrections of the pack's spec.
        """
        if source.cells > MAX_CELLS:
            raise CellgaugeError(f"{pack_id}: has {source.cells} cells, and an agent takes at most {MAX_CELLS}.")
        self._id, self._settings, self._complain = pack_id, settings, Complaints(log)
        self._in_reach, self._on_broker, self._suits = in_reach, on_broker, suits
        self._rewirings = source.rewirings
        limits = Limits(**{limit.name: getattr(settings, limit.name) for limit in fields(Limits)})
        monitor = AlertMonitor(gauge.given_cell, source.cells, limits, gauge.spec)

        received: queue.Queue[Received] = queue.Queue(1000)
        self._link = link = _link_of(pack_id, settings, received.put_nowait)
        self._store = AgentStore(state_file(settings, pack_id))
        outbox = Outbox(pack_id, self._store, link, 1e6 * settings.outbox_mb, longest_silence_s(settings))
        self._guard = guard = DuplicateGuard(pack_id, link)
        history = History(pack_id, link, settings.history_step_s)
        downlink = Downlink(pack_id, gauge, monitor, backlog=outbox.depth > 0)
        self._parts = parts = Parts(gauge, source, monitor, downlink, outbox, history, own_health)

        saver, latest = Saver(pack_id, self._store, parts), Latest()
        self._estimation = estimation = Estimation(parts, saver, latest)
        self._inbox = Inbox(pack_id, received, parts, saver, guard, latest)
        self._publisher = Publisher(
            pack_id, settings, parts, saver, link, guard, estimation, latest, beside_state, on_state, early_s=TICK_S / 2
        )
        self._uplink = Uplink(parts, saver, link, guard, estimation, latest, self._publisher.state_at)
        self._missed = saver.restore()

    @property
    def corrections(self) -> Corrections:
        """The owner's corrections of the pack's spec, as the cloud last sent them."""
        return self._parts.downlink.amendments.corrections

    @property
    def is_outdated(self) -> bool:
        """Whether a new agent must take over: the pack reports other voltages than the gauge is for, or its owner has
        corrected its spec.
        """
        can_hand_over = "disk-failing" not in self._parts.outbox.faults  # corrections reach the next agent by the disk
        return self._parts.source.rewirings != self._rewirings or (can_hand_over and not self._suits(self.corrections))

    def run(self, stop: threading.Event) -> None:
        """Loop until `stop` is set, the agent `is_outdated`, or the source has ended and the cloud has all its cycles.

        The source is left open.
        """
        heartbeat, speed = Heartbeat(self._settings.heartbeat_file), self._settings.speed
        with closing(self._store), closing(self._link):
            self._catch_up()
            if self._on_broker:
                self._link.start()
                self._greet(stop)
            last_s = self._inbox.cloud_heard_s = time.monotonic()
            ended = False
            while not stop.is_set():
                now_s = time.monotonic()
                owed_s, last_s = (now_s - last_s) * speed if speed else np.inf, now_s
                self._inbox.drain(now_s)
                self._inbox.apply_downlink(now_s)
                sample_count = None if ended else self._estimate(min(owed_s, LONGEST_BLOCK_S))
                ended = sample_count is None
                self._uplink.save_and_send(now_s)
                self._publisher.publish_alerts(now_s, self._uplink.save_and_send)
                self._publisher.publish_state(now_s)
                if self._link.up and not self._in_reach():
                    self._link.close()
                heartbeat.beat()
                if self.is_outdated or (ended and self._is_finished(now_s)):
                    break
                if not sample_count or 0 < speed * TICK_S <= LONGEST_BLOCK_S:
                    stop.wait(now_s + TICK_S - time.monotonic())
            self._publisher.release_last_state()
            self._uplink.save_and_send(time.monotonic(), is_last=True)
            self._publisher.publish_state(time.monotonic())

    def _catch_up(self) -> None:
        """Go from the saved state to where the journal ends."""
        self._estimation.replay(self._missed.samples)
        for played_s in np.arange(0, self._missed.played_s, LONGEST_BLOCK_S):
            self._estimate(min(self._missed.played_s - played_s, LONGEST_BLOCK_S))

    def _greet(self, stop: threading.Event) -> None:
        """If the broker is there, wait for a duplicate agent to answer, and receive the retained capacity and cell."""
        self._link.wait(1.0)
        while self._link.up and not (
            self._guard.is_settled(time.monotonic()) or self._guard.gives_way or stop.wait(0.02)
        ):
            self._publisher.publish_state(time.monotonic())
            self._inbox.drain(time.monotonic())

    def _estimate(self, seconds: float) -> int | None:
        """An outdated agent leaves the source's samples to its successor."""
        return 0 if self.is_outdated else self._estimation.advance(seconds)

    def _is_finished(self, now_s: float) -> bool:
        """Whether, with the source ended, the cloud has every cycle and has stopped answering."""
        silence_s = now_s - self._inbox.cloud_heard_s
        if self._parts.outbox.depth and not self._parts.own:
            if silence_s > 2 * LINGER_S:
                self._complain(
                    "%s: its source has ended, and its cycles wait for the cloud. Ctrl-C loses none."
                    " With no cloud, use --standalone.",
                    self._id,
                )
            return False
        if self._on_broker and not (self._link.up and self._guard.is_settled(now_s)) and silence_s < CONNECTING_S:
            return False
        return bool(self._parts.own) or silence_s > self._parts.downlink.patience_s


def _link_of(pack_id: str, settings: AgentSettings, on_message: Callable[[Received], None]) -> Link:
    # At QoS 1, NATS would now and then lose this agent's will: see docs/mqtt.md.
    subscriptions = {topic(pack_id, kind): 0 for kind in SUBSCRIBED_KINDS}
    broker, keepalive_s = Broker.of(settings, pack_id), metering.KEEPALIVE_S if settings.metered else KEEPALIVE_S
    return Link(broker, f"edge-{pack_id}", subscriptions, on_message, topic(pack_id, "status"), keepalive_s)
