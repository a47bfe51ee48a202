"""Telling apart the packs whose rows share a file."""

from collections.abc import Sequence

import polars as pl

from cellgauge.errors import CellgaugeError
from cellgauge.logs.columns import GIVEN, Column, candidates, given
from cellgauge.logs.hints import Hints
from cellgauge.logs.numerals import is_missing
from cellgauge.logs.table import Sheet, Table

MOST_PACKS = 1000
"""The most packs that one file may hold."""


def pack_columns(sheet: Sheet, hints: Hints, taken: Sequence[int] = ()) -> list[Column]:
    """The columns that may name a row's pack, likeliest first. The indices in `taken` have other roles."""
    if "pack" in hints.columns:
        return given(sheet, hints, "pack")[:1]
    free = [column for column in candidates(sheet, "pack") if column.index not in taken]
    return [column for column in free if not sheet.head[str(column.index)].dtype.is_nested()][:4]


def names_in(values: pl.Series) -> pl.Series:
    """A column's values as stripped text, with null where a row names no pack."""
    names = values.cast(pl.String, strict=False).str.strip_chars()
    return names.set(is_missing(names), None)


def rows_of(frame: pl.DataFrame, columns: list[Column], pack: str) -> pl.DataFrame:
    """The rows in which any of `columns` names `pack`."""
    named = [names_in(frame[str(column.index)]).eq_missing(pack.strip()) for column in columns]
    return frame.filter(pl.any_horizontal(named))


def refuse_several(name: str, table: Table, columns: list[Column]) -> None:
    """Raise `CellgaugeError` if a column names several packs. A name on a few stray rows is taken as garbled."""
    for column in columns:
        names = names_in(table[column.index]).drop_nulls()
        counts = names.alias("name").value_counts(sort=True)
        if not 1 < len(counts) <= MOST_PACKS and column.rank != GIVEN:
            continue
        common = counts.filter(pl.col("count") > max(1, len(names) / len(counts) / 20)) if len(counts) else counts
        alternate = (names != names.shift()).sum() > len(names) / 3 and len(names) >= 3 * len(counts)
        if len(counts) > 1 and (column.rank == GIVEN or (len(common) > 1 and (column.rank == 0 or alternate))):
            listed = _listed(sorted(counts["name"]))
            split = "" if column.rank == GIVEN else f"Split it with --column pack={column}. "
            raise CellgaugeError(
                f"{name}: holds {len(counts)} packs, which {column} tells apart: {listed}. {split}Pick one with"
                " --only NAME. If they are one pack, add --column pack=none."
            )


def refuse_alternating(name: str, heading: str, packs: list[str]) -> None:
    """Raise the error for a file whose rows alternate between `packs`, as the column `heading` shows."""
    raise CellgaugeError(
        f"{name}: its readings jump from row to row with {heading!r}, as if it held {len(packs)} packs:"
        f" {_listed(packs)}. Split it with --column pack={heading!r}, and add --only NAME to pick one."
        " If they are one pack, add --column pack=none."
    )


def _listed(packs: list[str]) -> str:
    return ", ".join(map(repr, packs[:8]))[:300] + ", ..." * (len(packs) > 8)
