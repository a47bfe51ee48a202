"""Assembling values that come one by one into frames, and knowing how old each is."""

import math
from dataclasses import dataclass

from cellgauge_edge.sources.roles import BMS_SOC, CURRENT, MAX_CELL, MIN_CELL, POWER, VOLTAGE, Slot
from cellgauge_edge.sources.settings import LiveSettings

UNKNOWN_PACE_S = 30.0
"""The age at which a value is stale, while its usual interval is not known."""
LEAST_STALE_S = 5.0
"""The least age at which a value is stale."""
MISSED = 3.5
"""A value is stale after this many of its usual intervals, so after three missed turns."""


@dataclass
class Latest:
    """A slot's newest value and its time, the usual interval between its values, and how many have come."""

    value: float
    time_s: float
    usual_s: float = math.nan
    count: int = 1


@dataclass(frozen=True)
class Frame:
    """The values of one moment, by slot."""

    time_s: float
    values: dict[Slot, float]
    """Of every slot ever heard. A stale one is NaN."""
    whole: bool
    """One message held it all."""
    fresh: frozenset[Slot]
    """Those whose value is of this frame's moment, and not left from an earlier one."""


class Assembler:
    """A frame takes what comes within half a period of its first value, so it falls into step with a gateway's bursts.

    Its current, or the power that stands for it, is the mean of those that came.
    """

    def __init__(self, settings: LiveSettings) -> None:
        self._settings, self.holds = settings, settings.holds_s > 0
        self.latest: dict[Slot, Latest] = {}
        self._opened_s: float | None = None
        self._last_s, self._loads = math.nan, list[float]()
        self._new, self._string_then_v = set[Slot](), math.nan

    @property
    def load(self) -> Slot:
        """The current's slot, or the power's for a source that has no current."""
        return POWER if POWER in self.latest and CURRENT not in self.latest else CURRENT

    def add(self, time_s: float, readings: dict[Slot, float]) -> list[Frame]:
        """Add one message's readings. Returns the frames that this closes."""
        frames = self.due(time_s)
        if readings.keys() <= {BMS_SOC}:  # nothing is estimated from it, so it makes no sample
            self._note(time_s, readings)
            return frames
        period_s = self._settings.period_s
        if self.holds and self._opened_s is None and 1.5 * period_s < time_s - self._last_s <= UNKNOWN_PACE_S:
            self._last_s = time_s - period_s  # until now, nothing had changed
            frames.append(self._close(whole=False))
        if CURRENT in readings and self.load == POWER:
            self._loads = []
        self._note(time_s, readings)
        if not math.isnan(readings.get(self.load, math.nan)):
            self._loads.append(readings[self.load])
        self._opened_s, self._last_s = time_s if self._opened_s is None else self._opened_s, time_s
        cells = [slot for slot in self.latest if slot[0] == "cells"]
        voltages = cells or [VOLTAGE, *self.latest.keys() & {MIN_CELL, MAX_CELL}]
        if self.load in readings and all(slot in readings for slot in voltages):
            frames.append(self._close(whole=True))
        return frames

    def due(self, now_s: float) -> list[Frame]:
        """The open frame, if its time is up or the clock has been set back."""
        if self._opened_s is None or math.isnan(now_s) or -1 < now_s - self._opened_s < self._settings.period_s / 2:
            return []
        return [self._close(whole=False)]

    def stale_s(self, slot: Slot) -> float:
        """The age at which a slot's value is stale."""
        usual_s = self.latest[slot].usual_s if slot in self.latest else math.nan
        own_s = max(MISSED * usual_s, LEAST_STALE_S) if usual_s > 0 else UNKNOWN_PACE_S
        if 0 < self._settings.holds_s < math.inf:  # its pace then tells nothing
            own_s = self._settings.holds_s + LEAST_STALE_S
        if slot[0] == "cells" and self._settings.cells_period_s:
            return max(MISSED * self._settings.cells_period_s, self._settings.stale_s or 0)
        return self._settings.stale_s or max(own_s, MISSED * self._settings.period_s, self._settings.holds_s)

    def _note(self, time_s: float, readings: dict[Slot, float]) -> None:
        self._new.update(readings)
        for slot, value in readings.items():
            if (latest := self.latest.get(slot)) is None:
                self.latest[slot] = Latest(value, time_s)
                continue
            if (since_s := time_s - latest.time_s) > self._settings.period_s / 10:
                known = latest.usual_s > 0  # one long silence must not become the rule
                latest.usual_s = (
                    latest.usual_s + 0.3 * (min(since_s, 4 * latest.usual_s) - latest.usual_s) if known else since_s
                )
            latest.value, latest.time_s, latest.count = value, time_s, latest.count + 1

    def _close(self, whole: bool) -> Frame:
        values = {
            slot: latest.value if abs(self._last_s - latest.time_s) <= self.stale_s(slot) else math.nan
            for slot, latest in self.latest.items()
        }
        if self._loads:
            values[self.load] = sum(self._loads) / len(self._loads)
        fresh = frozenset(values if self.holds else self._new)
        if self._settings.cells_period_s:
            self._follow_the_string(values)
        self._opened_s, self._loads, self._new = None, [], set()
        return Frame(self._last_s, values, whole, fresh)

    def _follow_the_string(self, values: dict[Slot, float]) -> None:
        """An old voltage does not belong to the present current. So between readings, cells move with the string."""
        string_v = values.get(VOLTAGE, math.nan)
        if any(role == "cells" for role, _ in self._new):
            self._string_then_v = string_v
            return
        cells = {slot: value for slot, value in values.items() if slot[0] == "cells" and value > 0}
        moved = string_v / self._string_then_v - 1 if self._string_then_v > 0 else math.nan
        step = moved * sum(cells.values()) / max(len(cells), 1)
        values.update({slot: value + step for slot, value in cells.items()})
