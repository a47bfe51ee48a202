"""Several logs of one pack as one history, of which little is held in memory at a time."""

from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from pathlib import Path

import numpy as np

from cellgauge.errors import CellgaugeError
from cellgauge.logs.log import Log
from cellgauge.numerics.arrays import Floats
from cellgauge.signals.samples import Samples

PAUSE_S = 86400.0
"""Stands between two logs whose clocks do not say how far apart they are."""
UNIX_S = 1e9
HELD_READINGS = 10_000_000
"""Of several logs, no more than this is kept. The others are read again when their turn comes."""


class JoinedLogs:
    """Logs with dates, or whose times do not overlap, go in the order of their time. Others go in the order given.

    `read` is called once for each path, and `read_again` whenever a log that was not kept is needed.
    """

    def __init__(self, paths: Sequence[Path], read: Callable[[Path], Log], read_again: Callable[[Path], Log]) -> None:
        self._paths, self._read_again = paths, read_again
        self._held: dict[int, Samples] = {}
        self._times_s: list[Floats] = []
        self.cells = 0
        zeros_s = np.array([self._survey(read(path)) for path in paths])
        spans_s = np.array([(np.nanmin(each), np.nanmax(each)) for each in self._times_s]) + zeros_s[:, None]
        order = spans_s[:, 0].argsort(kind="stable")
        self.notes: list[str] = []
        if (spans_s[:, 0] > UNIX_S).all() or (spans_s[order[1:], 0] > spans_s[order[:-1], 1]).all():
            self._shifts_s = zeros_s - zeros_s[order[0]]
        else:
            order, ends_s = np.arange(len(paths)), np.cumsum(np.ptp(spans_s, axis=1) + PAUSE_S) - PAUSE_S
            self._shifts_s = zeros_s + ends_s + spans_s[0, 0] - zeros_s[0] - spans_s[:, 1]
            self.notes.append("The logs do not share a clock, so they are taken in the order given, a day apart.")
        self._rows: dict[int, slice] = {}
        last_s = -np.inf
        for number in order.tolist():
            time_s = self._times_s[number] + self._shifts_s[number]
            first = int(np.argmax(np.append(time_s > last_s, True))) if self._rows else 0
            if first:
                self.notes.append(
                    f"{paths[number]}: {first} rows are no later than another log's, and are not counted."
                )
            self._rows[number], last_s = slice(first, len(time_s)), max(last_s, np.nanmax(time_s))

    def __len__(self) -> int:
        return sum(rows.stop - rows.start for rows in self._rows.values())

    def blocks(self) -> Iterator[Samples]:
        for number, rows in self._rows.items():
            # Each block is a copy, so that the caller's last one does not keep a log alive while the next is read.
            yield from map(deepcopy, self._samples(number)[rows].blocks())

    def _samples(self, number: int) -> Samples:
        samples = self._held[number] if number in self._held else self._read_again(self._paths[number]).samples
        return replace(samples, time_s=samples.time_s + self._shifts_s[number])

    def _survey(self, log: Log) -> float:
        """Keep what is needed of the next log, and return the Unix time of its zero."""
        number, self.cells = len(self._times_s), self.cells or log.samples.cells
        if log.samples.cells != self.cells:
            raise CellgaugeError(
                f"{self._paths[number]} has {log.samples.cells} cells' voltages and {self._paths[0]} has {self.cells},"
                " so they are not of one pack."
            )
        self._times_s.append(log.samples.time_s.copy())
        fits = len(self._paths) == 1 or sum(map(len, self._times_s)) * self.cells <= HELD_READINGS
        if fits or not self._paths[number].is_file():  # a pipe cannot be read again
            self._held[number] = log.samples
        return log.zero_s or 0.0
