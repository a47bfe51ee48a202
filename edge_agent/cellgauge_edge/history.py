"""The agent's own points of history, kept until the cloud has them. They fill in for states that never reached it."""

import math
import secrets
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cellgauge.messages import MAX_POINTS, Acks, HistoryPoints, State, topic
from cellgauge.numerics.arrays import Records, listed
from cellgauge_service.link import Delivered, Link

FIGURES = ("time_s", "soc", "soc_std", "soe", "current_a", "voltage_v", "capacity_revision")
"""The fields of a `State` that a point copies."""
POINT = np.dtype([(name, "f8") for name in ("at", *FIGURES, "temperature_c")])
"""One point of history. `at` is the Unix time by the agent's clock."""
BATCH = 15
"""The points that are gathered for one message. While the cloud is silent, as release 0.1's is, no more are sent."""
FIRST_WAIT_S = 10.0
"""The wait for the cloud's answer before a message is sent again. It doubles with each try."""
FINE = 2 * 1440
"""The newest points, which are all kept, as in the cloud: two days at one a minute."""
HOURLY = 90 * 24
"""The older points, of which one an hour is kept, as in the cloud: 90 days."""
HOUR_S = 3600
CLOCK_STEP_S = 5.0
"""A larger jump of the wall clock against the uptime means that the clock was set."""


def uptime_s() -> float:
    """A clock that is never set, and that runs on while the machine sleeps."""
    return time.clock_gettime(time.CLOCK_BOOTTIME) if hasattr(time, "CLOCK_BOOTTIME") else time.monotonic()


class Sent(NamedTuple):
    """The message that waits for its answer."""

    key: str
    points: int
    uptime_s: float
    is_delivered: Delivered


class History:
    """Keeps one point in each `step_s` of real time, and sends them. `clocks` gives the Unix time and the uptime."""

    def __init__(
        self,
        pack_id: str,
        link: Link,
        step_s: int,
        clocks: Callable[[], tuple[float, float]] = lambda: (time.time(), uptime_s()),
    ) -> None:
        self._topic, self._link, self._step_s, self._clocks = topic(pack_id, "history"), link, step_s, clocks
        self.points: Records = np.zeros(0, POINT)
        self._unjournalled = self._of_earlier_runs = 0
        self._boot_at, self._step, self._due_s, self._wait_s = math.nan, math.nan, math.inf, FIRST_WAIT_S
        self._sent: Sent | None = None
        self._clock_error_s: float | None = None
        self._is_answered = False

    @property
    def is_due(self) -> bool:
        """Whether the present step has no point yet."""
        return self._now_at() // self._step_s != self._step

    def add(self, state: State) -> None:
        """Make this step's point from a state, unless its current is stale."""
        now_at = self._now_at()
        self._step = now_at // self._step_s
        if "current" in state.stale:
            return
        point = (round(now_at, 1), *(getattr(state, name) for name in FIGURES), state.warmest_c)
        self.points = np.append(self.points, np.array([point], POINT))
        self._unjournalled += 1
        if len(self.points) > FINE + HOURLY + MAX_POINTS:
            self._thin()

    def send(self, now_s: float) -> None:
        """Send the oldest points, if a batch is ready or the last message has waited too long."""
        if self._sent and not self._sent.is_delivered():  # still on its way to the broker
            self._due_s = max(self._due_s, now_s + FIRST_WAIT_S)
        elif len(self.points) and (now_s >= self._due_s or (not self._sent and len(self.points) >= BATCH)):
            now_at, key = self._now_at(), secrets.token_hex(4)
            points = self.points[: MAX_POINTS if self._is_answered else BATCH]
            columns = {name: listed(points[name], 6) for name in POINT.names or ()}
            message = HistoryPoints(key=key, sent_at=round(now_at, 1), clock_error_s=self._clock_error_s, **columns)
            if delivered := self._link.send(self._topic, message):
                self._sent, self._is_answered = Sent(key, len(points), now_at - self._boot_at, delivered), False
                self._due_s, self._wait_s = now_s + self._wait_s, min(2 * self._wait_s, BATCH * max(self._step_s, 2))

    def on_acks(self, acks: Acks) -> None:
        """Drop the points that the cloud has stored, or learn this clock's error if the cloud reports its own."""
        if self._sent and self._sent.key in acks.history:
            self._drop(np.arange(len(self.points)) < self._sent.points)
            self._is_answered, self._wait_s, self._due_s = True, FIRST_WAIT_S, 0.0
            if len(self.points) <= 1:  # the clock may drift until the next batch
                self._due_s, self._clock_error_s = math.inf, None
        elif self._sent and acks.clock and self._sent.key == acks.clock.key:
            # The cloud read its clock between the sending and now. The least error that allows that is taken, so a
            # slow message or answer never makes a right clock wrong.
            now_at = self._now_at()
            sent_at = self._boot_at + self._sent.uptime_s
            self._clock_error_s = round(min(max(acks.clock.at, sent_at), now_at) - acks.clock.at, 1)
            self._sent, self._due_s, self._wait_s = None, 0.0, FIRST_WAIT_S

    def reconnected(self) -> None:
        """Give up on the message that is under way, and send afresh."""
        self._sent, self._due_s, self._wait_s = None, 0.0 if len(self.points) else math.inf, FIRST_WAIT_S
        self._clock_error_s = None

    def unjournalled(self) -> bytes:
        """The bytes of the points that were added since the last call."""
        fresh, self._unjournalled = self.points[max(len(self.points) - self._unjournalled, 0) :], 0
        return fresh.tobytes()

    def restore(self, points: Records) -> None:
        """Start from an earlier run's points, an array of `POINT`."""
        self.points, self._of_earlier_runs = points.copy(), len(points)

    def _now_at(self) -> float:
        """A board with no clock of its own learns the time when its link returns. This run's points move with it."""
        now_at, since_boot_s = self._clocks()
        if abs(step_s := now_at - since_boot_s - self._boot_at) > CLOCK_STEP_S:
            self.points["at"][self._of_earlier_runs :] += round(step_s, 1)
            self._clock_error_s = None
        self._boot_at = now_at - since_boot_s
        return now_at

    def _thin(self) -> None:
        kept = np.diff(self.points["at"] // HOUR_S, prepend=np.nan) != 0
        kept[-FINE:] = True
        self._drop(~kept | (np.cumsum(kept[::-1])[::-1] > FINE + HOURLY))

    def _drop(self, which: Records) -> None:
        self._of_earlier_runs -= int(which[: self._of_earlier_runs].sum())
        self.points, self._sent = self.points[~which], None
