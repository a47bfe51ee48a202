"""Detecting from the readings that a file interleaves the rows of several packs."""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from cellgauge.logs.columns import Column, Columns
from cellgauge.logs.names import meanings, squash
from cellgauge.logs.packs import names_in
from cellgauge.logs.table import Sheet, Table
from cellgauge.numerics.arrays import Flags, Floats

WINDOWS = 40
"""The most windows of consecutive rows that are examined, spread over the log."""
WINDOW_ROWS = 200
"""The rows in each window."""
FEWEST_ROWS = 12
"""A shorter log is not examined."""
MOST_TURNS = 32
"""The most packs whose rows may alternate."""
MOST_SUSPECTS = 50
"""The most columns that are tried as the packs' names."""
JUMP_OF_CURRENT = 0.03
"""The smallest step of current between rows that counts as a jump, as a fraction of the peak."""
JUMP_OF_VOLTAGE = 0.003
"""The smallest step of voltage between rows that counts as a jump, as a fraction of the peak."""
CLOSER = 4
"""The factor by which a row must be closer to its own pack's previous row than to another pack's."""
_OF_A_PROGRAM = re.compile("step|mode|stat(e|us)|cycle|phase|^ns$")


def alternating_column(
    sheet: Sheet, table: Table, columns: Columns, named: Sequence[Column]
) -> tuple[str, list[str]] | None:
    """The heading and values of a column that seems to name interleaved packs, or None.

    The columns in `named` are not tried. The file is read again only if its readings jump from row to row.
    """
    taken = {*columns.numbers, *columns.texts, *(each.index for each in named)}
    free = [n for n, heading in enumerate(sheet.headings) if n not in taken and _may_name_packs(heading)]
    voltage = columns["voltage"] or columns["cells"]
    if not free or len(table) < FEWEST_ROWS:
        return None
    length = min(WINDOW_ROWS, len(table))
    starts = np.linspace(0, len(table) - length, min(WINDOWS, -(-len(table) // length))).astype(int)
    rows = starts[:, None] + np.arange(length)
    some = Table(table.frame[rows.ravel()], spool=table.spool)
    readings = np.array([some.numbers(each.index).reshape(rows.shape) for each in columns.current[:1] + voltage[:1]])
    peaks = np.fmax.reduce(np.abs(readings), axis=(1, 2))
    least = (peaks * [JUMP_OF_CURRENT, JUMP_OF_VOLTAGE][: len(readings)])[:, None]
    jumps = _quantile(np.abs(np.diff(readings)), 0.8)
    if not (jumps > least).any():
        return None
    lags = range(2, min(MOST_TURNS, length // 3) + 1)
    repeats = np.min([_quantile(np.abs(readings[..., n:] - readings[..., :-n]), 0.8) for n in lags], axis=0)
    is_periodic = bool(((jumps > least) & (CLOSER * repeats < jumps)).any())
    suspects = [n for n in free if _is_suspect(sheet.head[str(n)], is_periodic)][:MOST_SUSPECTS]
    if not suspects:
        return None
    wanted = [str(n) for n in suspects]
    labels = sheet.load(columns.numbers, suspects, lambda frame: frame.select(wanted))
    for column in suspects if len(labels) == len(table) else []:
        names = names_in(labels[column].gather(rows.ravel()))
        values = sorted(names.drop_nulls().unique())
        if 1 < len(values) <= MOST_TURNS:
            codes = names.rank("dense").fill_null(0).to_numpy().reshape(rows.shape)
            if _jumps_with(codes, readings, least) and not _is_one_pack_pulsed(codes, readings):
                return sheet.headings[column] or str(column + 1), values
    return None


def _may_name_packs(heading: str) -> bool:
    return meanings(heading).keys() <= {"pack", "name", "unit"} and not _OF_A_PROGRAM.search(squash(heading))


def _is_suspect(head: pl.Series, is_periodic: bool) -> bool:
    """Whether a column's first rows could be the names of packs.

    A second pack may join after the first rows, so beside periodic readings a column need not alternate yet.
    """
    if head.dtype.is_nested() or head.n_unique() > min(MOST_TURNS, len(head) / 3):
        return False
    return is_periodic or head.ne_missing(head.shift()).sum() > len(head) / 5


def _quantile(steps: Floats, share: float) -> Floats:
    """A quantile of the finite values along the last axis, or NaN where there are none."""
    places = (share * np.isfinite(steps).sum(axis=-1, keepdims=True)).astype(int)
    return np.take_along_axis(np.sort(steps), places, axis=-1)[..., 0]


def _turns(codes: np.ndarray) -> Flags:
    """Whether each row's name differs from the previous row's, shape (windows, rows - 1)."""
    return np.asarray((codes[:, 1:] != codes[:, :-1]) & (codes[:, 1:] > 0) & (codes[:, :-1] > 0))


def _jumps_with(codes: np.ndarray, readings: Floats, least: Floats) -> bool:
    """Whether readings are far closer to the previous row of the same name than to a neighbour of another name."""
    turns, order = _turns(codes), codes.argsort(kind="stable")
    across = np.where(turns, np.abs(np.diff(readings)), np.nan)
    by_name = np.take_along_axis(readings, order[None], axis=-1)
    within = np.full(readings.shape, np.nan)
    steps = np.where(np.diff(np.take_along_axis(codes, order, axis=-1)) == 0, np.abs(np.diff(by_name)), np.nan)
    np.put_along_axis(within, order[None, :, 1:], steps, axis=-1)
    across_usual, within_usual = _quantile(across, 0.5), _quantile(np.where(turns, within[..., 1:], np.nan), 0.5)
    alternates = turns.mean(axis=1) > 0.2
    apart = alternates & ((across_usual > least) & (CLOSER * within_usual < across_usual)).any(axis=0)
    return bool(apart.sum() > 0.05 * alternates.sum())


def _is_one_pack_pulsed(codes: np.ndarray, readings: Floats) -> bool:
    """Whether the column sets the current, as a cycler's step does, and one resistance explains the voltage's jumps."""
    steps = np.diff(readings)[:, _turns(codes)]
    steps = steps[:, np.isfinite(steps).all(axis=0)]
    known = np.isfinite(readings[0]) & (codes > 0)
    current, groups = readings[0][known], codes[known]
    means = np.bincount(groups, current) / np.bincount(groups).clip(1)
    sets_current = np.var(current - means[groups]) < 0.4 * np.var(current)
    return bool(sets_current and (steps[0] @ steps[-1]) ** 2 > 0.85 * (steps[0] @ steps[0]) * (steps[-1] @ steps[-1]))
