"""One cell's readings over time, beside the range of the pack's other cells."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection, LargeBinary, func, select

from cellgauge.signals.samples import Sensed
from cellgauge_store.cell_readings import HEADER, STEPS_PER_UNIT, Layout, decode, layout_of
from cellgauge_store.database import AnyRow
from cellgauge_store.history import left_of
from cellgauge_store.paging import Page
from cellgauge_store.tables import history

READ_AT_ONCE = 1000
"""Points of history read in one query."""
_DELTAS = [f"delta_{name}" for name in STEPS_PER_UNIT]
"""A cell's reading minus the median cell's at the same moment."""
_MEANS = ("time_s", *STEPS_PER_UNIT, *_DELTAS)
_LOWS = [*(f"min_{name}" for name in STEPS_PER_UNIT), *(f"others_min_{name}" for name in (*STEPS_PER_UNIT, *_DELTAS))]
_HIGHS = [*(name.replace("min_", "max_") for name in _LOWS), "temperature_estimated"]
_FIELDS = [*_MEANS, *_LOWS, *_HIGHS]


def layouts(connection: Connection, pack_id: str, span: tuple[int, int]) -> list[Layout]:
    """The distinct layouts of a pack's stored points within `span`, a pair of Unix times."""
    headers = select(func.substr(history.c.cells, 1, HEADER.size, type_=LargeBinary)).distinct()
    found = connection.execute(headers.where(*_with_cells(pack_id, span))).scalars()
    return [layout for header in found if (layout := layout_of(header))]


def listed(
    connection: Connection,
    pack_id: str,
    cell: int,
    sensed: Sensed | None,
    page: Page,
    span: tuple[int, int],
    step_s: int,
) -> list[dict[str, Any]]:
    """The means and extremes in each step, for one step more than the page's limit. `cell` counts from 1.

    Points from a time when the pack had no such cell, or was `sensed` in another way, are left out.
    """
    starts, tables, steps = list[int](), list[NDArray[np.float64]](), set[int]()
    for layout, rows in _runs(connection, pack_id, left_of(span, page, step_s), page.newest_first):
        if layout and cell <= layout.cells and (layout.sensed == sensed or None in (layout.sensed, sensed)):
            starts += (theirs := [at - at % step_s for at, _, _ in rows])
            tables.append(_fields(rows, layout.cells, cell - 1))
            steps.update(theirs)
            if len(steps) > page.limit:
                break
    if not tables:
        return []
    firsts = np.flatnonzero(np.diff(starts, prepend=-1))
    merged = _merged(np.concatenate(tables), firsts)[: page.limit + 1]
    values = np.where(np.isnan(merged), None, merged.round(6)).tolist()  # type: ignore[call-overload]
    return [dict(zip(_FIELDS, row, strict=True), at=starts[n]) for n, row in zip(firsts, values, strict=False)]


def _with_cells(pack_id: str, span: tuple[int, int]) -> tuple[Any, ...]:
    return history.c.pack_id == pack_id, history.c.at.between(*span), history.c.cells.is_not(None)


def _runs(
    connection: Connection, pack_id: str, span: tuple[int, int], newest_first: bool
) -> Iterator[tuple[Layout | None, list[AnyRow]]]:
    """The points in order, as runs that have one layout."""
    page = Page(READ_AT_ONCE, None, newest_first)
    while True:
        points = select(*history.c["at", "time_s", "cells"]).where(*_with_cells(pack_id, left_of(span, page, 1)))
        if not (rows := connection.execute(page.of(points, history.c.at)).all()):
            return
        for header, run in groupby(rows, lambda row: row[2][: HEADER.size]):
            yield layout_of(header), list(run)
        page = Page(READ_AT_ONCE, rows[-1].at, newest_first)


def _fields(rows: Sequence[AnyRow], cells: int, index: int) -> NDArray[np.float64]:
    """The figures of the cell at `index`, with shape (points, len(_FIELDS))."""
    _, time_s, packed = zip(*rows, strict=True)
    values, estimated = decode(packed, cells)
    own, median = values[:, :, index].copy(), _median(values)
    values[:, :, index] = np.nan
    lowest, highest = np.fmin.reduce(values, axis=2), np.fmax.reduce(values, axis=2)
    lows, highs = ([own, others, others - median] for others in (lowest, highest))
    return np.column_stack([time_s, own, own - median, *lows, *highs, estimated[:, index]])


def _median(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """The median over the cells that have a reading. NumPy's `nanmedian` is far slower on many short rows."""
    known = np.isfinite(values).sum(axis=2, keepdims=True)
    middles = np.concatenate([(known - 1) // 2, known // 2], axis=2)
    return np.take_along_axis(np.sort(values, axis=2), middles, axis=2).mean(axis=2)


def _merged(table: NDArray[np.float64], firsts: NDArray[np.intp]) -> NDArray[np.float64]:
    """Reduce `table` to one row for each step. `firsts` indexes each step's first row, and NaN is ignored."""
    values, lows, highs = np.split(table, [len(_MEANS), len(_MEANS) + len(_LOWS)], axis=1)
    counts = np.add.reduceat(np.isfinite(values).astype(int), firsts)
    means = np.add.reduceat(np.nan_to_num(values), firsts) / np.where(counts, counts, np.nan)
    return np.hstack([means, np.fmin.reduceat(lows, firsts), np.fmax.reduceat(highs, firsts)])
