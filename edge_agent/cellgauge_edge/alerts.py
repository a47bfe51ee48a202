"""The agent's own faults, of its source, outbox and link, as alerts."""

import math

from cellgauge.alerts.episodes import Episodes
from cellgauge.signals.source import Condition

RELAPSE_S = 600.0
"""A fault that comes back within this time of its end has relapsed."""
RELAPSES = 3
"""After this many relapses in a row, a fault stays one alert until it has been gone for `RELAPSE_S`."""
INTERMITTENT = "This is over for now, but it keeps coming back. The alert ends after ten minutes without it."
"""The alert's message while such a fault is absent."""


class Faults:
    """Turns the faults that are present into alerts, in `episodes`. `stale` names the readings that are not fresh."""

    def __init__(self) -> None:
        self.episodes = Episodes()
        self.stale: list[str] = []
        self._seen_s: dict[str, float] = {}
        self._relapses: dict[str, int] = {}
        self._present: set[str] = set()

    def update(self, now_s: float, time_s: float, condition: Condition) -> bool:
        """Raise and clear alerts to match `condition`. Returns whether `stale` has changed."""
        for name, message in condition.faults.items():
            if name not in self._present:
                is_relapse = now_s - self._seen_s.get(name, -math.inf) < RELAPSE_S
                self._relapses[name] = self._relapses[name] + 1 if is_relapse else 0
                self.episodes.raise_(name, time_s, message)
                self.episodes.reword(name, message)
            self._seen_s[name] = now_s
        self._present = set(condition.faults)
        for name in {alert.name for alert in self.episodes.active} - self._present:
            if self._relapses[name] < RELAPSES or now_s - self._seen_s[name] >= RELAPSE_S:
                self.episodes.clear(name, time_s)
            else:
                self.episodes.reword(name, INTERMITTENT)
        changed, self.stale = self.stale != condition.stale, condition.stale
        return changed
