"""Several logs of one pack as one history."""

from dataclasses import replace

import numpy as np

from cellgauge.errors import CellgaugeError
from cellgauge.logs.log import Log
from cellgauge.signals.samples import Samples

PAUSE_S = 86400.0
"""Stands between two logs whose clocks do not say how far apart they are."""
UNIX_S = 1e9


def joined(logs: list[Log]) -> tuple[Samples, list[str]]:
    """The history, and what should be said of it.

    Logs with dates, or whose times do not overlap, go in the order of their time. Others go in the order given.
    """
    for odd in (log for log in logs if log.samples.cells != logs[0].samples.cells):
        raise CellgaugeError(
            f"{odd.name} has {odd.samples.cells} cells' voltages and {logs[0].name} has {logs[0].samples.cells},"
            " so they are not of one pack."
        )
    if len(logs) == 1:
        return logs[0].samples, []
    zeros = np.array([log.zero_s or 0.0 for log in logs])
    spans = np.array([(np.nanmin(log.samples.time_s), np.nanmax(log.samples.time_s)) for log in logs]) + zeros[:, None]
    order, notes = spans[:, 0].argsort(kind="stable"), []
    if (spans[:, 0] > UNIX_S).all() or (spans[order[1:], 0] > spans[order[:-1], 1]).all():
        shifts_s = zeros - zeros[order[0]]
    else:
        order, ends_s = np.arange(len(logs)), np.cumsum(np.ptp(spans, axis=1) + PAUSE_S) - PAUSE_S
        shifts_s = zeros + ends_s + spans[0, 0] - zeros[0] - spans[:, 1]
        notes.append("The logs do not share a clock, so they are taken in the order given, a day apart.")
    parts: list[Samples] = []
    last_s = -np.inf
    for number in order:
        samples = replace(logs[number].samples, time_s=logs[number].samples.time_s + shifts_s[number])
        first = int(np.argmax(np.append(samples.time_s > last_s, True)))
        if first and parts:
            notes.append(f"{logs[number].name}: {first} rows are no later than another log's, and are not counted.")
        parts.append(samples[first:])
        last_s = max(last_s, np.nanmax(samples.time_s))
    return Samples.joined(parts), notes
