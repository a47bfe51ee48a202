"""Which states are worth their bytes on a metered link."""

import math

from cellgauge.messages import State

SOONEST_S = 60.0
"""The least time between two states that differ only in SOC or current."""
LATEST_S = 900.0
"""The most time between two states."""
MOVED_SOC = 0.01
"""The change of SOC that is worth a state."""
MOVED_C_RATE = 0.05
"""The change of current that is worth a state."""
KEEPALIVE_S = 60
"""MQTT's keep-alive on a metered link."""


class Meter:
    """Holds back the states that say little that is new."""

    def __init__(self) -> None:
        self._last: State | None = None
        self._sent_s = -math.inf

    def passes(self, state: State, now_s: float) -> bool:
        """Whether to send this state. New alerts and revisions go at once, and a change of SOC or current soon."""
        last, waited_s = self._last, now_s - self._sent_s
        if last and waited_s < LATEST_S and _news(state) == _news(last):
            loaded = abs(state.current_a - last.current_a) >= MOVED_C_RATE * (state.rated_ah or 0)
            if waited_s < SOONEST_S or not (loaded or abs(state.soc - last.soc) >= MOVED_SOC):
                return False
        self._last, self._sent_s = state, now_s
        return True

    def forget(self) -> None:
        """Forget the last state sent, so that the next one passes."""
        self._last = None


def _news(state: State) -> tuple[object, ...]:
    return state.alerts, "current" in state.stale, state.capacity_revision, state.cell_revision
