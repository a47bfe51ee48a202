"""Finding the table in the opening lines of a text: its header, its separator and its units."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, takewhile

from cellgauge.errors import CellgaugeError
from cellgauge.logs.limits import MAX_COLUMNS
from cellgauge.logs.names import meanings, squash, units_of

HEADER_LINES = 2000
"""The number of lines that are searched for the header."""
HEAD_ROWS = 200
"""The number of rows after the header that are used to judge what the columns hold."""
SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
"""The field separators that are tried, with their names for the user."""

Score = Callable[[Sequence[str]], int]
"""A function that rates a row of names as the header of the wanted table. Higher is better."""

_VALUE = re.compile(
    r"""(?![\s"]*\d+(?:_[^\W\d]{2}.*[^\W\d]|[-.: ]+[^\W\d]{3,}[ (\[]+[^\W\d]))[\s"'=]*[-+\N{MINUS SIGN}]?[.,]?\d"""
)
"""Matches a field that starts like a number, but not a name such as `000_Battery Current` or `1 Voltage (V)`."""
_OF_SUMMARIES = re.compile("start|end|onset|oneset|mean|average|duration|efficiency")


class NoRows(CellgaugeError):
    """A file holds no samples: it is empty, or lacks a log's columns. Among several files, it may be left out."""

    def __init__(self, message: str, is_empty: bool = False) -> None:
        super().__init__(message)
        self.is_empty = is_empty

    @property
    def as_note(self) -> str:
        """The error as a note that the file was left out."""
        return f"{str(self).partition('. ')[0].removesuffix('.')}, so it was left out."


@dataclass(frozen=True)
class Layout:
    """Where the table stands in a text file, and how its fields are separated."""

    separator: str
    headings: list[str]
    units: list[str]
    """Each column's unit from a row or a column of units, or an empty string."""
    first_line: int
    """The line at which the data rows begin, counting from 0."""
    rows: list[list[str]]
    """The first data rows, split into fields."""
    width: int
    """The number of fields in a row."""
    depth: int = 0
    """The number of empty fields before a sample, in exports that nest samples under cycle and step summaries."""
    rows_above: int = 0
    """The number of data rows under an earlier, different header, which are skipped."""


def split(line: str, separator: str) -> list[str]:
    """A line's fields, stripped and unquoted. With spaces as separator, a bracketed unit stays with its name."""
    if separator == " ":
        return re.split(r"\s+(?![\s(\[/])(?<!/ )", line.strip().lstrip("#% "))
    if '"' not in line:
        return list(map(str.strip, line.split(separator))) if line else []
    try:
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        fields = line.split(separator)
    return [field.strip() for field in fields]


def find_layout(name: str, lines: list[str], score: Score, numbered: bool = False) -> Layout:
    """Find the header, separator and units in a file's first lines. `name` is the file's name, for messages.

    Among headers with the best score, the one with the most rows under it wins, because the others head summaries. If
    an earlier header has nearly the same names, the table starts there instead.

    With `numbered`, the user has given the columns by number, so the table needs no header.
    """
    found = list(_headers(lines, score))
    if not any(line.strip() for line in lines):
        raise NoRows(f"{name}: is empty.", is_empty=True)
    if not any(points > 3 for points, *_ in found) and (bare := _without_header(lines)):
        above = [
            fields for _, number, separator, fields in found if number < bare.first_line and separator == bare.separator
        ]
        if not any(abs(len(fields) - bare.width) <= (bare.separator != " ") for fields in above):
            if numbered:
                return bare
            raise NoRows(
                f"{name}: has no row of column names. Add one, or number its {bare.width} columns, as in"
                " --column time=1 --column voltage=2 --column current=3 --column cells=4-19."
            )
    if not found:
        raise NoRows(f"{name}: has no row of column names in its first {HEADER_LINES:,} lines. Add one.")
    best = max(points for points, *_ in found)
    if stacked := _stacked(found, best, score):
        return _below(name, lines, *stacked)
    rivals = {tuple(fields): (number, separator) for points, number, separator, fields in found[::-1] if points == best}
    starts = sorted({number for number, _ in rivals.values()})
    ends = dict(zip(starts, [*starts[1:], len(lines)], strict=True))

    def merit(fields: tuple[str, ...]) -> tuple[int, bool, int, int]:
        number, separator = rivals[fields]
        return ends[number] - number, separator != " ", sum(bool(meanings(each)) for each in fields), len(fields)

    headings = max(rivals, key=merit)
    if len(headings) > MAX_COLUMNS:
        raise CellgaugeError(f"{name}: has more than {MAX_COLUMNS:,} columns. Keep the ones that matter.")
    number, separator = rivals[headings]
    alike = {n: fields for points, n, mark, fields in found if mark == separator and points >= min(best, 7)}
    alike = {n: fields for n, fields in alike.items() if n == number or (best >= 7 and _are_alike(fields, headings))}
    for start, end in pairwise([*sorted(alike), len(lines)]):
        if start == number or any(_is_row(line, separator) for line in lines[start + 1 : end]):
            break
    layout = _below(name, lines[:end], start, separator, alike[start])
    skipped = range(min(starts[0], start) + 1, start) if best >= 7 else ()
    return replace(layout, rows_above=sum(_is_row(lines[n], separator) for n in skipped))


def _are_alike(one: Sequence[str], other: Sequence[str]) -> bool:
    """Whether two headers name mostly the same columns, and `one` adds no column typical of a summary."""
    ours, theirs = (set(map(squash, each)) for each in (one, other))
    return 2 * len(ours & theirs) >= len(ours | theirs) and not any(map(_OF_SUMMARIES.search, ours - theirs))


def _is_row(line: str, separator: str) -> bool:
    return sum(bool(_VALUE.match(field)) for field in split(line, separator)) > 2


def _stacked(
    found: list[tuple[int, int, str, list[str]]], best: int, score: Score
) -> tuple[int, str, list[str]] | None:
    """A two-row header of devices over readings, if it scores clearly better than any single row."""
    rows = {(number, separator): fields for _, number, separator, fields in found if number < HEAD_ROWS}
    for (number, separator), lower in rows.items():
        upper = rows.get((number - 1, separator), [])
        if len(upper) == len(lower) <= MAX_COLUMNS and 2 * sum(map(bool, upper)) > len(upper) and not are_units(lower):
            headings = [_under(*pair) for pair in zip(upper, lower, strict=True)]
            if score(headings) >= max(best + 2, 7):
                return number, separator, headings
    return None


def _under(device: str, reading: str) -> str:
    """One heading from a two-row header, without the device's address.

    Under a time stands its zone, which is dropped.
    """
    if meanings(device).keys() & {"time", "date"}:
        return device
    return " ".join([re.sub(r"\s*\[\d+\]$", "", device), reading]).strip()


def is_header(fields: list[str]) -> bool:
    """Whether a row could be a header: it has at least two filled fields, and fewer than half are numbers."""
    filled = [field for field in fields if field]
    return len(filled) > 1 and sum(bool(_VALUE.match(field)) for field in filled) < len(filled) / 2


def _without_header(lines: list[str]) -> Layout | None:
    """The layout of a table with no header, or None if the lines hold no rows of numbers."""
    for separator in ("\t", ";", "|", ",", " "):
        rows = {n: split(line, separator) for n, line in enumerate(lines[:HEAD_ROWS]) if separator in line.strip()}
        rows = {n: row for n, row in rows.items() if lines[n][0] != "#" and sum(bool(_VALUE.match(f)) for f in row) > 2}
        if rows:
            width = min(max(len(row) - _indent(row[::-1]) for row in rows.values()), MAX_COLUMNS)
            headings = [f"column {number}" for number in range(1, width + 1)]
            return Layout(separator, headings, [""] * width, min(rows), list(rows.values()), width)
    return None


def _headers(lines: list[str], score: Score) -> Iterator[tuple[int, int, str, list[str]]]:
    seen, budget = set(), 4 * MAX_COLUMNS
    for number, line in enumerate(lines[:HEADER_LINES]):
        if line in seen or (number > 50 and _VALUE.match(line)) or budget < 0:
            continue
        seen.add(line)
        marks = [mark for mark in SEPARATORS if mark in line]
        for separator in marks if re.search(r"[^\W\d_]", line) else []:
            if separator == " " and len(marks) > 1:
                continue
            if is_header(fields := split(line, separator)):
                budget -= sum(map(bool, fields))
                yield score(fields[:MAX_COLUMNS]), number, separator, fields


def _below(name: str, lines: list[str], number: int, separator: str, headings: list[str]) -> Layout:
    after = range(number + 1, min(number + 1 + HEAD_ROWS, len(lines)))
    rows = {n: fields for n in after if any(fields := split(lines[n], separator))}
    layout = Layout(separator, headings, [""] * len(headings), number + 1, [], len(headings))
    if rows and are_units(rows[first := min(rows)]):
        units = (rows.pop(first) + layout.units)[: len(headings)]
        layout = replace(layout, units=units, first_line=first + 1)
    depth = _indent(headings)
    if depth and number and _indent(split(lines[number - 1], separator)) == depth - 1:
        samples = {n: fields for n, fields in rows.items() if _indent(fields) >= depth}
        layout, rows = (replace(layout, depth=depth), samples) if samples else (layout, rows)
    rows = {n: fields for n, fields in rows.items() if any(map(_VALUE.match, fields)) and lines[n][0] != "#"}
    lengths = sorted(len(fields) - _indent(fields[::-1]) for fields in rows.values())
    if lengths and lengths[len(lengths) // 2] > len(headings):
        if separator == " " or (separator == "," and not any("." in lines[n] for n in rows)):
            raise CellgaugeError(
                f"{name}, line {min(rows) + 1}: has more values than the header has names."
                " If values hold commas or spaces, separate them with semicolons."
            )
        layout = replace(layout, width=min(lengths[-1], MAX_COLUMNS))
    for column, heading in enumerate(headings[1:], 1):
        if squash(heading) in ("unit", "units") and rows:
            layout.units[column - 1] = "".join(rows[min(rows)][column : column + 1])
    return replace(layout, rows=list(rows.values()))


def _indent(fields: list[str]) -> int:
    return len(list(takewhile(lambda field: not field, fields)))


def are_units(fields: list[str]) -> bool:
    """Whether a row holds units, as under a header: at least one known unit, and no readings."""
    known = {spelling for role in ("time", "current", "voltage", "temperature") for spelling in units_of(role)}
    return any(squash(field) in known for field in fields) and not any(_VALUE.match(f) and f != "1" for f in fields)
