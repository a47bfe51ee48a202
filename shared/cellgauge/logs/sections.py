"""Following a new header in the middle of a text file, as where two exports were pasted together."""

from collections.abc import Sequence
from typing import NoReturn

import polars as pl

from cellgauge.errors import CellgaugeError
from cellgauge.logs.layout import Layout, Score, are_units, is_header
from cellgauge.logs.names import meanings, squash
from cellgauge.logs.numerals import is_missing

SURE_SCORE = 6
"""The score of a header that surely names two of time, current and voltage."""


def worded_rows(frame: pl.DataFrame, numbers: Sequence[int], headings: Sequence[str]) -> pl.DataFrame:
    """The rows that may be a header: they have words in place of numbers, or a heading in place of a text."""
    if not numbers:
        return frame.filter(pl.any_horizontal(pl.col(pl.String).is_in([each for each in headings if each])))
    if any(frame[str(column)].dtype != pl.String for column in numbers):
        return frame.clear()
    worded = [pl.col(str(column)).str.contains(r"^\W*\pL|\pL{3}") for column in numbers]
    opening = [pl.col(str(column)).str.contains(r"^[^0-9+-]|^[0-9]+[_ ][^0-9]{3}") for column in numbers[:2]]
    frame = frame.filter(pl.any_horizontal(opening))  # which is far quicker, and leaves few rows
    named = [each & ~is_missing(frame[str(column)]) for each, column in zip(worded, numbers, strict=True)]
    return frame.filter(pl.sum_horizontal(named) >= len(numbers) // 3 + 1)


class Section:
    """The column positions under the latest header. Columns keep their indices from the file's first header."""

    def __init__(self, layout: Layout, score: Score) -> None:
        self._first, self._score = layout, score
        self._keys = _keys(layout.headings)
        self.places, self.width = dict(enumerate(range(layout.width))), layout.width
        """Where each column now stands, and how many fields a row has."""
        self.refusal: str | None = None
        """Why no more rows can be read. It is kept, because reading a growing file continues after an error."""

    def is_opened_by(self, fields: list[str], wanted: Sequence[int]) -> bool:
        """Whether a row of words is a header, or the units under one."""
        if any(self._first.units) and are_units(fields):
            return True
        if not is_header(fields):
            return False
        shared = len(set(_keys(fields)) & {key for key in self._keys if key[0]})
        return (
            shared > max(1, len(wanted) / 2)
            or min(self._score(fields), self._score(self._first.headings)) >= SURE_SCORE
        )

    def follow(self, fields: list[str], wanted: Sequence[int], place: str) -> None:
        """Adopt a new header's column order. `place` names its line in messages.

        Raises `CellgaugeError` if a wanted column is gone or has changed its unit, or if a cell is added.
        """
        headings, units = self._first.headings, self._first.units
        if any(units) and are_units(fields):
            for column in wanted:
                unit = "".join(fields[self.places[column] :][:1])
                if unit and units[column] and squash(unit) != squash(units[column]):
                    self._refuse(f"{place}: the unit of {headings[column]!r} changes to {unit!r}")
            return
        found = {key: number for number, key in enumerate(_keys(fields))}
        for column in wanted:
            if self._keys[column] not in found:
                self._refuse(f"{place}: is a new header, which has no {headings[column]!r}")
        for key, number in found.items():
            if key not in self._keys and "cells" in meanings(fields[number]):
                self._refuse(f"{place}: is a new header, which adds {fields[number]!r}")
        self.places = {column: found[key] for column, key in enumerate(self._keys) if key in found}
        self.width = len(fields) + self._first.width - len(headings)

    def _refuse(self, cause: str) -> NoReturn:
        self.refusal = f"{cause}. Split the file there."
        raise CellgaugeError(self.refusal)


def _keys(headings: Sequence[str]) -> list[tuple[str, int]]:
    """Each squashed heading with its occurrence number, which tells equal headings apart."""
    seen: dict[str, int] = {}
    keys = []
    for name in map(squash, headings):
        seen[name] = seen.get(name, 0) + 1
        keys.append((name, seen[name]))
    return keys
