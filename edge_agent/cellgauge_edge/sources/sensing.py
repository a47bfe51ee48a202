"""Whose voltage a live pack reports: every cell's, the extremes with the string's, or the string's alone."""

import math
from collections.abc import Iterable

from cellgauge.signals.channels.comparing import MISSED_S
from cellgauge.signals.samples import Sensed
from cellgauge.signals.slots import is_filled
from cellgauge_edge.sources.frames import MISSED, Frame
from cellgauge_edge.sources.roles import VOLTAGE, goes_by_meaning, is_mapped
from cellgauge_edge.sources.settings import LiveSettings
from cellgauge_edge.sources.wiring import LONGEST_STEP_S, cell_volts, extreme_volts

DETAIL: dict[Sensed | None, int] = {None: 0, "string": 1, "extremes": 2, "cells": 3}
"""The order of the kinds of sensing, from the least to the most detailed."""
LEAST_SETTLING_S = 3.0
"""The shortest wait before a first guess gives way to less detail."""
SAVED_CELLS_S = 300.0
"""The shortest wait before the cells' voltages of an earlier run are given up."""


def sensed_in(frames: Iterable[Frame], series: int) -> Sensed | None:
    """The most detailed sensing that any of the frames shows. None if they hold no voltage."""
    found: Sensed | None = None
    for frame in frames:
        if series == 1 or is_filled(cell_volts(frame)).any():
            return "cells"
        if is_filled(extreme_volts(frame)).all():
            found = "extremes"
        elif frame.values.get(VOLTAGE, math.nan) > 0:
            found = found or "string"
    return found


def most_possible(settings: LiveSettings) -> Sensed:
    """The most detailed sensing that the source's map allows."""

    def may_come(role: str) -> bool:
        return is_mapped(settings, role) or (role not in settings.map and goes_by_meaning(settings))

    return "cells" if may_come("cells") else "extremes" if may_come("min_cell") and may_come("max_cell") else "string"


class Sensing:
    """Settles `sensed`. It starts from a guess, so that the agent runs before anything is heard.

    More detail is taken up at once. Less is accepted only after a wait, and never once the guess has been heard:
    voltages that stop are a fault.
    """

    def __init__(self, settings: LiveSettings, series: int, saved: Sensed | None) -> None:
        """`saved` is what an earlier run had. Its state is at stake, so it gets the longer wait."""
        possible = "cells" if series == 1 else most_possible(settings)
        saved = saved if series != 1 and DETAIL[saved] <= DETAIL[possible] else None
        self.sensed: Sensed = saved or possible
        self._series, self._is_saved, self._slow_s = series, saved is not None, MISSED * settings.cells_period_s
        held_s = settings.holds_s + settings.period_s if math.isfinite(settings.holds_s) else 0.0
        settling_s = max(LEAST_SETTLING_S, 2.5 * settings.period_s, held_s)
        self._wait_s = MISSED_S if saved == "extremes" else max(SAVED_CELLS_S, self._slow_s) if saved else settling_s
        self._heard: Sensed | None = None
        self._span_s, self._last_s = 0.0, math.nan
        self._differs_since: tuple[float, float] | None = None
        """As `_span_s`, which is of the source's time, and on the agent's clock."""

    @property
    def is_open(self) -> bool:
        """Whether frames should be kept back, because the guess is about to be given up."""
        return not self._is_saved and self._heard not in (None, self.sensed)

    @property
    def awaits_cells(self) -> bool:
        """Whether the cells come so seldom that they need not have been heard yet."""
        return self.sensed == "cells" and self._heard != "cells" and self._span_s < self._slow_s

    def update(self, frames: list[Frame], now_s: float, *, ended: bool) -> bool:
        """Judge new frames. Returns whether `sensed` has changed. `now_s` is the agent's clock."""
        if self._heard == "cells":
            return False
        self._heard = max(self._heard, sensed_in(frames, self._series), key=DETAIL.__getitem__)
        before_s = self._span_s
        for frame in frames:
            step_s, self._last_s = frame.time_s - self._last_s, frame.time_s
            self._span_s += min(step_s, LONGEST_STEP_S) if step_s > 0 else 0.0
        if self._heard is None or self._heard == self.sensed:
            return False
        since_s, since_at_s = self._differs_since = self._differs_since or (before_s, now_s)
        has_waited = self._span_s - since_s >= self._wait_s
        has_waited |= self.is_open and (ended or now_s - since_at_s >= self._wait_s)
        if has_changed := has_waited or DETAIL[self._heard] > DETAIL[self.sensed]:
            self.sensed = self._heard
        return has_changed
