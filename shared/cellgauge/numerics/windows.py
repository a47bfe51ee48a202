"""Trailing windows for the networks that run beside a filter: means over equal slots of time, whatever the sampling.

Training and inference both go through here. No window holds a later sample than the row that it is given for.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellgauge.numerics.arrays import Flags, Floats, Ints, Records
from cellgauge.numerics.compiled import compiled, kernel
from cellgauge.numerics.onnx import Inputs

AT_ONCE = 2048
"""The most cells times windows that are made at once, which bounds the memory."""
TOTAL, KNOWN_S = range(2)


class Windows:
    """The trailing window of each cell and channel."""

    def __init__(self, cells: int, idle_before: list[bool], slots: int, slot_s: float) -> None:
        """A slot from before the start or a gap takes the first value after it, or 0 where `idle_before` says so.

        `idle_before` has an entry for each channel.
        """
        self._slot_s, self._idle = float(slot_s), np.array(idle_before)
        self._filled_s = np.full(1, np.nan)
        self._sums = np.zeros((2, cells, len(idle_before)))
        self._slots = np.zeros((cells, len(idle_before), slots), np.float32)

    def slide(self, steps: Records, values: Floats) -> Iterator[tuple[Ints, Inputs]]:
        """Take `values` of (rows, cells, channels). Gives the rows at which a slot filled, with the windows then.

        Those are (rows, cells, channels, slots). A channel that was missing for all of the newest slot ends in NaN.
        """
        first, room = 0, min(max(AT_ONCE // len(self._slots), 1), len(steps))
        while first < len(steps):
            rows, windows = np.empty(room, np.int64), np.empty((room, *self._slots.shape), np.float32)
            state = self._filled_s, self._sums, self._slots
            first, count = _slide(*state, self._slot_s, self._idle, first, steps, values, rows, windows)
            if count:
                yield rows[:count], windows[:count]

    def state(self) -> dict[str, NDArray[Any]]:
        """The arrays of a snapshot, under their stored names."""
        return {"filled_s": self._filled_s, "sums": self._sums, "slots": self._slots}


@kernel
def _add(sums: Floats, values: Floats, span_s: float) -> None:
    for cell in range(values.shape[0]):
        for channel in range(values.shape[1]):
            if not math.isnan(values[cell, channel]):
                sums[TOTAL, cell, channel] += values[cell, channel] * span_s
                sums[KNOWN_S, cell, channel] += span_s


@kernel
def _push(sums: Floats, slots: Inputs, afresh: bool) -> None:
    for cell in range(slots.shape[0]):
        for channel in range(slots.shape[1]):
            series, known_s = slots[cell, channel], sums[KNOWN_S, cell, channel]
            for slot in range(len(series) - 1):
                series[slot] = math.nan if afresh else series[slot + 1]
            series[-1] = sums[TOTAL, cell, channel] / known_s if known_s > 0 else math.nan
            sums[TOTAL, cell, channel] = sums[KNOWN_S, cell, channel] = 0.0


@kernel
def _copy_filled(slots: Inputs, idle: Flags, window: Inputs) -> None:
    for cell in range(slots.shape[0]):
        for channel in range(slots.shape[1]):
            later = slots[cell, channel, -1]
            for slot in range(slots.shape[2] - 1, -1, -1):
                value = slots[cell, channel, slot]
                later = window[cell, channel, slot] = later if math.isnan(value) else value
                later = 0.0 if idle[channel] else later


@compiled
def _slide(
    filled_s: Floats, sums: Floats, slots: Inputs, slot_s: float, idle: Flags,
    first: int, steps: Records, values: Floats, rows: Ints, windows: Inputs,
) -> tuple[int, int]:  # fmt: skip
    """Returns the next row to take, and how many windows it wrote."""
    count = 0
    for row in range(first, len(steps)):
        step = steps[row]
        if not step.usable:
            continue
        due = step.gap_s > 0 or math.isnan(filled_s[0])
        left_s = 0.0 if due else min(step.step_s, (slots.shape[2] + 1) * slot_s)
        if due:
            _push(sums, slots, True)  # to empty the sums
            _add(sums, values[row], 1.0)
            _push(sums, slots, True)
            filled_s[0] = 0.0
        while left_s > 0:
            span_s = min(left_s, slot_s - filled_s[0])
            _add(sums, values[row], span_s)
            filled_s[0], left_s = filled_s[0] + span_s, left_s - span_s
            if filled_s[0] >= slot_s - 1e-6:
                _push(sums, slots, False)
                filled_s[0], due = 0.0, True
        if due:
            _copy_filled(slots, idle, windows[count])
            rows[count], count = row, count + 1
            if count == len(rows):
                return row + 1, count
    return len(steps), count
