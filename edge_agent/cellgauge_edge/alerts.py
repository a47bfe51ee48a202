"""The agent's own faults, of its source, outbox and link, as alerts."""

import math

from cellgauge.alerts.episodes import Episodes
from cellgauge.signals.source import Condition

RELAPSE_S = 600.0
"""A fault that comes back within this time is then cleared only once it has been gone as long."""


class Faults:
    def __init__(self) -> None:
        self.episodes = Episodes()
        self.stale: list[str] = []
        self._seen_s: dict[str, float] = {}
        self._relapsed: set[str] = set()

    def update(self, now_s: float, time_s: float, condition: Condition) -> bool:
        """`now_s` is the agent's clock, and `time_s` the pack's. Returns whether what is stale has changed."""
        for name, message in condition.faults.items():
            if not self.episodes.is_active(name) and now_s - self._seen_s.get(name, -math.inf) < RELAPSE_S:
                self._relapsed.add(name)
            self.episodes.raise_(name, time_s, message)
            self._seen_s[name] = now_s
        for name in {alert.name for alert in self.episodes.active} - condition.faults.keys():
            if name not in self._relapsed or now_s - self._seen_s[name] >= RELAPSE_S:
                self.episodes.clear(name, time_s)
                self._relapsed.discard(name)
        changed, self.stale = self.stale != condition.stale, condition.stale
        return changed
