"""Which rows of logs on one clock make one history: a later log counts only where the earlier ones have no rows."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cellgauge.numerics.arrays import Floats

HOLE_STEPS = 2.5
"""A time step over this multiple of the median step is a hole, which another log may fill."""
MOST_HOLES = 5000
"""The most holes that are considered in one log. The longest are kept."""


class Piece(NamedTuple):
    """Consecutive rows of one log."""

    begin_s: float
    end_s: float
    log: int
    start: int
    stop: int


def pieces_of(times_s: Sequence[Floats], shifts_s: Floats, order: Iterable[int]) -> list[Piece]:
    """The row ranges that make up the joined history, in time order.

    `times_s` holds each log's times, and adding `shifts_s` puts them on one clock. `order` lists the logs' indices by
    their first time.
    """

    def reached_s(log: int) -> Floats:
        """The latest time so far at each row, so that a row from the past stays beside its neighbours."""
        latest_s = np.fmax.accumulate(times_s[log])
        return np.asarray(np.where(np.isnan(latest_s), np.nanmin(latest_s), latest_s) + shifts_s[log])

    pieces: list[Piece] = []
    for log in order:
        begin_s, end_s = (float(end(times_s[log]) + shifts_s[log]) for end in (np.nanmin, np.nanmax))
        if not pieces or begin_s > pieces[-1].end_s:
            pieces.append(Piece(begin_s, end_s, log, 0, len(times_s[log])))
            continue
        rivals = [each for each in pieces if each.end_s >= begin_s]
        pieces = pieces[: len(pieces) - len(rivals)]
        covered = sorted(
            part
            for other in {each.log for each in rivals}
            for part in _between_holes([each for each in rivals if each.log == other], reached_s(other))
        )
        pieces += _rejoined(sorted(covered + _uncovered(log, reached_s(log), covered)))
    return pieces


def _cut(log: int, time_s: Floats, edges: Iterable[int]) -> list[Piece]:
    return [Piece(time_s[start], time_s[stop - 1], log, start, stop) for start, stop in pairwise(edges)]


def _between_holes(pieces: list[Piece], time_s: Floats) -> list[Piece]:
    """The pieces of one log, cut at its holes."""
    step_s = np.diff(time_s)
    holes = np.flatnonzero(step_s > HOLE_STEPS * (np.median(step_s[step_s > 0]) if step_s.any() else 0))
    holes = np.sort(holes[step_s[holes].argsort()[-MOST_HOLES:]]) + 1
    parts = []
    for each in pieces:
        inside = holes[(holes > each.start) & (holes < each.stop)].tolist()
        parts += _cut(each.log, time_s, [each.start, *inside, each.stop])
    return parts


def _uncovered(log: int, time_s: Floats, covered: list[Piece]) -> list[Piece]:
    slot = np.searchsorted([each.begin_s for each in covered], time_s, "right")
    slot[time_s <= np.array([-np.inf, *(each.end_s for each in covered)])[slot]] = -1
    edges = np.flatnonzero(np.diff(slot, prepend=-2, append=-2)).tolist()
    return [each for each in _cut(log, time_s, edges) if slot[each.start] >= 0]


def _rejoined(pieces: list[Piece]) -> list[Piece]:
    """The pieces, with neighbours that are consecutive rows of one log merged."""
    joined = pieces[:1]
    for each in pieces[1:]:
        if (each.log, each.start) == (joined[-1].log, joined[-1].stop):
            joined[-1] = joined[-1]._replace(end_s=each.end_s, stop=each.stop)
        else:
            joined.append(each)
    return joined
