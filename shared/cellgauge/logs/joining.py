"""Several logs of one pack as one history, of which little is held in memory at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from cellgauge.errors import CellgaugeError
from cellgauge.logs.account import condensed
from cellgauge.logs.log import Log
from cellgauge.logs.overlaps import pieces_of
from cellgauge.numerics.arrays import Floats
from cellgauge.signals.samples import Samples

PAUSE_S = 86400.0
"""The pause that is put between two logs that share no clock."""
UNIX_S = 1e9
"""A larger time is taken as Unix time. This is September 2001."""


class JoinedLogs:
    """Several logs of one pack as one history.

    Logs with dates, or whose times do not overlap, are sorted by time. Others stay in the order given.
    """

    def __init__(self, logs: Sequence[Log], names: Sequence[str], notes: Sequence[str] = ()) -> None:
        """`names` are the logs' files, and `notes` are about any file that was left out."""
        self._logs, first = logs, logs[0]
        self.cells, self.sensed, self.series = first.cells, first.sensed, first.series
        for log, name in zip(logs, names, strict=True):
            if (log.cells, log.sensed, log.series) != (self.cells, self.sensed, self.series):
                raise CellgaugeError(
                    f"{name} has {_voltages_of(log)} and {names[0]} has {_voltages_of(first)},"
                    " so they are not of one pack."
                )
        self.accounts = list({id(log.account): log.account for log in logs}.values())
        """One for each set of files that have the same columns."""
        found = [*notes, *(text for account in self.accounts for text in account.notes)]
        times_s, zeros_s = [log.readings.time_s for log in logs], np.array([log.zero_s or 0.0 for log in logs])
        spans_s = np.array([(np.nanmin(each), np.nanmax(each)) for each in times_s]) + zeros_s[:, None]
        order = spans_s[:, 0].argsort(kind="stable")
        dated = (spans_s[:, 0] > UNIX_S).all() or (len(self.accounts) == 1 and first.account.shares_a_clock)
        if dated or (spans_s[order[1:], 0] > spans_s[order[:-1], 1]).all():
            self._shifts_s, self.zero_s = zeros_s - zeros_s[order[0]], logs[order[0]].zero_s
        else:
            order, ends_s = np.arange(len(logs)), np.cumsum(np.ptp(spans_s, axis=1) + PAUSE_S) - PAUSE_S
            self._shifts_s, self.zero_s = zeros_s + ends_s + spans_s[0, 0] - zeros_s[0] - spans_s[:, 1], None
            found.append("The logs do not share a clock, so they are taken in the order given, a day apart.")
        self._pieces = pieces_of(times_s, self._shifts_s, order.tolist())
        lost = [len(log) for log in logs]
        for piece in self._pieces:
            lost[piece.log] -= piece.stop - piece.start
        found += [
            f"{names[n]}: {lost[n]} rows are at times that another log covers, and are not counted."
            for n in order
            if lost[n]
        ]
        self.notes = condensed(found)
        """Every note of the reader. One that many files share is given once."""

    def __len__(self) -> int:
        return sum(piece.stop - piece.start for piece in self._pieces)

    @property
    def span_s(self) -> tuple[float, float]:
        """The times of the first and the last row."""
        return float(self._pieces[0].begin_s), float(max(piece.end_s for piece in self._pieces))

    @property
    def cycle(self) -> Floats | None:
        """Each row's cycle number, shape (rows,), or None unless every log has a cycle column."""
        parts = [each[p.start : p.stop] for p in self._pieces if (each := self._logs[p.log].cycle) is not None]
        return np.concatenate(parts) if len(parts) == len(self._pieces) else None

    def blocks(self) -> Iterator[Samples]:
        """The history in blocks of rows, on one clock. A signal that only some logs have is NaN in the others."""
        nothing = [log.readings[:0] for log in {id(log.account): log for log in self._logs}.values()]
        for piece in self._pieces:
            for block in self._logs[piece.log].blocks(piece.start, piece.stop):
                whole = Samples.joined([block, *nothing]) if len(nothing) > 1 else block
                yield replace(whole, time_s=block.time_s + self._shifts_s[piece.log])


def _voltages_of(log: Log) -> str:
    return {
        "cells": f"{log.cells} cells' voltages",
        "extremes": f"the lowest and the highest of {log.series} cells",
        "string": "only the string's voltage",
    }[log.sensed]
