"""Publishing what nobody acknowledges: the pack's state, its alerts, and its discovery by Home Assistant."""

import logging
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from cellgauge.messages import Alert, Message, State, topic
from cellgauge.signals.samples import Samples
from cellgauge.signals.source import Condition
from cellgauge_edge import metering
from cellgauge_edge.alerts import Faults
from cellgauge_edge.estimating import Estimation
from cellgauge_edge.home_assistant import discovery
from cellgauge_edge.presence import DuplicateGuard
from cellgauge_edge.saving import Parts, Saver
from cellgauge_edge.state import Latest, describe
from cellgauge_service.link import Link
from cellgauge_service.settings import AgentSettings

log = logging.getLogger(__name__)


def longest_silence_s(settings: AgentSettings) -> float:
    """The longest time between two states of a pack whose samples keep coming."""
    return settings.state_period_s + (metering.LATEST_S if settings.metered else 0)


@dataclass
class Publisher:
    """Publishes the state at most once in each `state_period_s`, and each alert as it is raised or cleared."""

    pack_id: str
    settings: AgentSettings
    parts: Parts
    saver: Saver
    link: Link
    guard: DuplicateGuard
    estimation: Estimation
    latest: Latest
    beside_state: Callable[[], Mapping[str, Message]]
    """Gives further messages, by topic, to publish with each state."""
    on_state: Callable[[State], None] | None
    """Is given each state, whether or not there is a broker."""
    early_s: float
    """How much sooner than its period a state may go, so that the loop's jitter does not delay it by a tick."""
    _faults: Faults = field(default_factory=Faults, init=False)
    _meter: metering.Meter = field(default_factory=metering.Meter, init=False)
    _connections: int = field(default=0, init=False)
    _was_heard: bool = field(default=False, init=False)
    _state_due_s: float = field(default=0.0, init=False)

    def publish_alerts(self, now_s: float, save_and_send: Callable[[float], None]) -> None:
        """Update the agent's own faults, and publish every alert that has changed.

        The monitor's alerts are saved first, by `save_and_send`, so that a restart does not raise them under new ids.
        """
        parts, latest = self.parts, self.latest
        of_source, time_s = parts.source.condition(), latest.sample.time_s[0] if latest.sample else time.time()
        faults = of_source.faults | parts.outbox.faults | self.guard.faults | self.estimation.pop_faults()
        while parts.gauge.notes:
            log.warning("%s: %s", self.pack_id, parts.gauge.notes.popleft())
        stale_changed = self._faults.update(now_s, time_s, Condition(faults, of_source.stale))
        if of_monitor := parts.monitor.episodes.changes():
            self.saver.changed(0)
            save_and_send(now_s)
        for alert in (changes := of_monitor + self._faults.episodes.changes()):
            log.warning("%s: %s", self.pack_id, alert.message if alert.active else f"{alert.name} is over.")
            self._publish_alert(alert)
        if stale_changed or changes:  # a silent source brings no new state, so the last goes again with its flags
            latest.sample, latest.state_is_new = latest.sample or self.saver.newest, True

    def publish_state(self, now_s: float) -> None:
        """Keep up the agent's presence, and publish the state if it is new and due."""
        latest = self.latest
        if self._connections != self.link.connections:
            self._connections = self.link.connections
            self._reconnected(now_s)
        self.guard.keep_up(now_s)
        is_heard = self.link.up and self.guard.is_settled(now_s)
        latest.state_is_new |= is_heard and not self._was_heard
        self._was_heard = is_heard
        if latest.sample and latest.state_is_new and now_s >= self._state_due_s and (is_heard or self.on_state):
            latest.published_counts, latest.state_is_new = (self.parts.outbox.depth, self.parts.outbox.dropped), False
            self._state_due_s, state = now_s + self.settings.state_period_s - self.early_s, None
            with self.estimation.guarded():
                state = self.state_at(latest.sample)
            if state and self.on_state:
                self.on_state(state)
            if state and is_heard and (not self.settings.metered or self._meter.passes(state, now_s)):
                for kind, message in {**self.beside_state(), "state": state}.items():
                    self.link.publish(topic(self.pack_id, kind), message, retain=kind == "state")

    def release_last_state(self) -> None:
        """Let the next state go at once, past the period and the meter, because the agent is stopping."""
        self._state_due_s = 0
        self.latest.state_is_new |= self.settings.metered
        self._meter.forget()

    def state_at(self, sample: Samples) -> State:
        """The `state` message, from the gauge's present estimates and the newest sample."""
        parts = self.parts
        return describe(
            parts.gauge,
            sample,
            parts.monitor.episodes.active + self._faults.episodes.active,
            self._faults.stale,
            capacity_revision=parts.downlink.capacity_revision,
            self_discharge_per_day=parts.monitor.self_discharge_per_day,
            next_within_s=longest_silence_s(self.settings),
            outbox=parts.outbox.depth,
            dropped_cycles=parts.outbox.dropped,
        )

    def _publish_alert(self, alert: Alert) -> None:
        self.link.publish(topic(self.pack_id, "alerts"), alert, qos=1)

    def _reconnected(self, now_s: float) -> None:
        self.parts.outbox.reconnected()
        self.parts.history.reconnected()
        self._meter.forget()
        self.guard.reconnected(now_s)
        for alert in (self.parts.monitor.episodes.latest | self._faults.episodes.latest).values():
            self._publish_alert(alert)
        if self.settings.home_assistant:
            device = self.settings.discovery_prefix, self.pack_id, self.parts.gauge.spec
            self.link.publish(*discovery(*device), qos=1, retain=True)
