"""Which states are worth their bytes on a metered link."""

import math

from cellgauge.messages import State

SOONEST_S, LATEST_S = 60.0, 900.0
MOVED_SOC, MOVED_C_RATE = 0.01, 0.05
KEEPALIVE_S = 60


class Meter:
    def __init__(self) -> None:
        self._last: State | None = None
        self._sent_s = -math.inf

    def passes(self, state: State, now_s: float) -> bool:
        """A change of alerts or of what the cloud sent down goes at once, and one of SOC or current soon."""
        last, waited_s = self._last, now_s - self._sent_s
        if last and waited_s < LATEST_S and _news(state) == _news(last):
            loaded = abs(state.current_a - last.current_a) >= MOVED_C_RATE * (state.rated_ah or 0)
            if waited_s < SOONEST_S or not (loaded or abs(state.soc - last.soc) >= MOVED_SOC):
                return False
        self._last, self._sent_s = state, now_s
        return True

    def forget(self) -> None:
        """So that the next state passes."""
        self._last = None


def _news(state: State) -> tuple[object, ...]:
    return state.alerts, "current" in state.stale, state.capacity_revision, state.cell_revision
