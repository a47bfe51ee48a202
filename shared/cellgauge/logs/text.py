"""Separated text, read a block at a time so that memory goes only to the columns that are wanted."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import polars as pl

from cellgauge.errors import CellgaugeError
from cellgauge.logs.decoding import Lines, blocks, encodings
from cellgauge.logs.hints import DECIMALS, Hints
from cellgauge.logs.layout import (
    HEAD_ROWS,
    HEADER_LINES,
    SEPARATORS,
    Layout,
    NoRows,
    Score,
    are_units,
    find_layout,
    split,
)
from cellgauge.logs.limits import MAX_LINE_BYTES, check_size
from cellgauge.logs.names import meanings
from cellgauge.logs.numerals import Numerals
from cellgauge.logs.sections import Section, worded_rows
from cellgauge.logs.table import PLACE, POLARS_FAULTS, Keep, Sheet, Table

OPENING_BYTES = 2 * MAX_LINE_BYTES
"""The number of bytes at a file's start in which its encoding and layout are found."""
MOST_QUOTED_LINES = 20
"""The most lines that a row with quoted fields may span."""
_WRAPPED = re.compile(rb'(?m)^"(?=[^"\n]*[,;\t])((?:[^"\n]++|"")*+)"[,;]*$')
"""A whole line in quotes, as a spreadsheet saves one that it took for a single value."""
_TOTALS = re.compile(rb'(?i)\n("?(totals?|sum|summe|mean|average|min|max)\b.*\n+){1,9}\Z')


class TextSheet(Sheet):
    """A sheet of delimited text, such as CSV, in any encoding."""

    def __init__(self, name: str, file: Path, hints: Hints, score: Score, whole_lines: bool = False) -> None:
        """`whole_lines` is for a file whose last line may still be being written."""
        with file.open("rb") as stream:
            opening = stream.read(OPENING_BYTES)
        is_cut = whole_lines or len(opening) == OPENING_BYTES
        self._file, (self.encoding, layout, self._wrapped) = file, _likeliest(name, opening, score, is_cut, hints)
        self.added_lines, self.unread_rows = 0, 0
        """For a file converted from JSON: the header lines added, and the unreadable rows left empty."""
        self._layout, self._score, count = layout, score, len(layout.headings)
        padded = [[field or None for field in row[:count]] + [None] * (count - len(row)) for row in layout.rows]
        head = pl.DataFrame(padded, dict.fromkeys(map(str, range(count)), pl.String), orient="row")
        form = f"{self.encoding.upper()} text, separated by {SEPARATORS[layout.separator]}"
        super().__init__(name, form, layout.headings, head, hints)
        self.units = [given or suffix for given, suffix in zip(layout.units, self.units, strict=True)]
        self._numerals = Numerals(name, DECIMALS.get(hints.decimal or ""), "," if layout.separator == ";" else None)
        self._separator, self.row_word = layout.separator.replace(" ", "\t"), "line"
        if layout.depth:
            self.headings = ["Cycle", *self.headings[1:]]  # which the outermost summaries give
        self.restart()

    def restart(self) -> None:
        """Forget the position in the file, so that the next block is read as its start."""
        self._line, self._cycle = 0, "1"
        self._section, self._titles = Section(self._layout, self._score), list[bytes]()

    def load(self, numbers: Sequence[int], texts: Sequence[int] = (), keep: Keep = pl.DataFrame.clone) -> Table:
        """Read the whole file from its start, a block at a time. See `Sheet.load`."""
        self.restart()
        frames, dropped = list[pl.DataFrame](), Counter[str]()
        with self._file.open("rb") as stream:
            for block in blocks(self.name, stream, self.encoding):
                table = self.parse(block, numbers, texts)
                frames.append(keep(table.frame))
                dropped += table.dropped
                check_size(self.name, self._line, len(numbers) + len(texts))
        frames = frames or [keep(self.parse(b"", numbers, texts).frame)]
        dropped["under an earlier header with other names"] = self._layout.rows_above
        dropped.update({"empty": -self.unread_rows, "that cannot be read": self.unread_rows})
        return Table(pl.concat(frames, rechunk=False), [self.row_word], +dropped)

    def parse(self, block: bytes, numbers: Sequence[int], texts: Sequence[int]) -> Table:
        """Parse the file's next block of UTF-8 lines, with the columns `numbers` as floats and `texts` as text."""
        layout, dropped = self._layout, Counter[str]()
        if self._section.refusal:
            raise CellgaugeError(self._section.refusal)
        if self._line < layout.first_line and block:
            *titles, block = block.split(b"\n", layout.first_line - self._line)
            self._line += len(titles)
            self._titles += titles
        if self._wrapped:
            block = _unwrapped(block)
        if block and not block.endswith(b"\n"):
            usual = min((len(row) for row in layout.rows[:-1]), default=0)
            cut = len(split(block.decode(), layout.separator)) < usual
            dropped["cut short"], block = int(cut), b"" if cut else block + b"\n"
        if totals := _TOTALS.search(block[-4000:]):
            dropped["of totals"], block = len(totals[0].strip().split(b"\n")), block[: 1 - len(totals[0])]
        if b"#" in block:
            block = re.sub(rb"(?m)^#(?![A-Z/0]+[!?]?[,;\t]).*", b"", block)
        if layout.separator == " ":
            block = re.sub(rb" +", b"\t", re.sub(rb"(?m)^ +| +$", b"", block))
        self._numerals.learn(self.head[str(column)] for column in numbers)
        frame, lines = self._placed(block, numbers, texts)
        if not layout.depth and len(worded := worded_rows(frame, numbers, layout.headings)):
            frame = self._by_section(block, frame, worded[PLACE].to_list(), numbers, texts, dropped)
        self._line, frame = self._line + lines, frame.with_columns(pl.col(PLACE) - self.added_lines)
        if layout.depth:
            frame = self._samples_alone(frame, dropped)
        if (surplus := frame[str(layout.width)]).null_count() < len(frame):
            too_long = surplus.str.strip_chars().fill_null("") != ""
            if too_long.any() and not self._hints.skip_bad:
                raise CellgaugeError(
                    f"{self.name}, {self.row_word} {frame[PLACE].filter(too_long)[0]}: has more values than the header"
                    " has names. Mend it, or add --skip-bad."
                )
            dropped["too long"], frame = int(too_long.sum()), frame.filter(~too_long)
        frame = frame.select(PLACE, *map(str, sorted({*numbers, *texts})))
        return Table(self._parsed(frame, numbers, dropped) if numbers else frame, [self.row_word], +dropped)

    def _by_section(
        self, block: bytes, frame: pl.DataFrame, worded: list[int], numbers: Sequence[int], texts: Sequence[int],
        dropped: Counter[str],
    ) -> pl.DataFrame:  # fmt: skip
        """`frame` without the headers among the lines `worded`, and with the rows under each read in its order."""
        lines, wanted, headers = block.split(b"\n"), sorted({*numbers, *texts}), []
        section, titles = self._section, {tuple(self._split(line)) for line in self._titles}
        for place in worded:
            fields = self._split(lines[place - self._line - 1])
            is_title = tuple(fields) in titles and fields != self._layout.headings and not are_units(fields)
            if not is_title and section.is_opened_by(fields, wanted):
                headers.append((place, fields))
        parts, done, first = [], self._line, (section.places, section.width)
        for place, fields in [*headers, (self._line + len(lines), [])]:
            if (section.places, section.width) == first:
                parts.append(frame.filter(pl.col(PLACE).is_between(done, place, "none")))
            else:
                rows = b"\n".join([*lines[done - self._line : place - self._line - 1], b""])
                part = self._placed(rows, (), wanted)[0]
                parts.append(part.with_columns(pl.col(PLACE) + (done - self._line)).select(frame.columns))
            if fields:
                section.follow(fields, wanted, f"{self.name}, {self.row_word} {place - self.added_lines}")
            done = place
        dropped["of text"] += len(headers)
        return pl.concat(parts)

    def _split(self, line: bytes) -> list[str]:
        text, separator = (_unwrapped(line) if self._wrapped else line).decode(), self._layout.separator
        return split(text.replace("\t", " ") if separator == " " else text, separator)

    def _placed(self, block: bytes, numbers: Sequence[int], texts: Sequence[int]) -> tuple[pl.DataFrame, int]:
        """The block's wanted columns, and its number of lines. An extra last column holds any surplus field."""
        section = self._section
        names = {section.places[column]: str(column) for column in (*numbers, *texts, *range(self._layout.depth))}
        return self._fields(block, dict(sorted((names | {section.width: str(self._layout.width)}).items())), numbers)

    def _fields(self, block: bytes, columns: dict[int, str], numbers: Sequence[int]) -> tuple[pl.DataFrame, int]:
        """Split a block into `columns`, which maps position to name. Plain numbers are parsed here, for speed."""
        names = [columns.get(place, f"_{place}") for place in range(self._section.width + 1)]
        content, marks = (
            self._separator.join(names).encode() + b"\n" + block,
            {self._numerals.mark(str(n)) for n in numbers},
        )
        plain = not self._layout.depth and (marks <= {".", None} or (marks == {","} and self._separator != ","))
        quoted = b'"' in block
        for typed in [numbers, ()] if plain and not (marks == {","} and b"." in block) else [()]:
            try:
                frame = pl.read_csv(
                    content,
                    separator=self._separator,
                    columns=list(columns),
                    infer_schema=False,
                    schema_overrides={str(column): pl.Float64 for column in typed},
                    decimal_comma=bool(typed) and marks == {","},
                    quote_char='"' if quoted else None,
                    truncate_ragged_lines=True,
                )
            except POLARS_FAULTS:
                continue
            if not quoted or len(frame) == block.count(b"\n"):
                return frame.with_row_index(PLACE, self._line + 1), len(frame)
        return self._oddly_quoted(block, columns), block.count(b"\n")

    def _oddly_quoted(self, block: bytes, columns: dict[int, str]) -> pl.DataFrame:
        """The slow parser, for a block with a field that spans lines or with a lone quotation mark."""
        reader, rows, line = csv.reader(io.StringIO(block.decode()), delimiter=self._separator), [], 0
        try:
            for fields in reader:
                if reader.line_num - line > MOST_QUOTED_LINES or (
                    reader.line_num - line > 1 and self._has_rows(fields)
                ):
                    raise csv.Error
                rows.append([self._line + line + 1, *(fields[n] or None if n < len(fields) else None for n in columns)])
                line = reader.line_num
        except csv.Error:
            place = f"{self.row_word} {self._line + line + 1}"
            raise CellgaugeError(f"{self.name}, {place}: opens a quotation that does not close. Mend it.") from None
        return pl.DataFrame(rows, {PLACE: pl.UInt32, **dict.fromkeys(columns.values(), pl.String)}, orient="row")

    def _has_rows(self, fields: list[str]) -> bool:
        lines = (line for field in fields for line in field.split("\n")[1:])
        return any(line.count(self._separator) >= len(self.headings) - 1 for line in lines)

    def _samples_alone(self, frame: pl.DataFrame, dropped: Counter[str]) -> pl.DataFrame:
        leading = [pl.col(str(column)).str.strip_chars().replace("", None) for column in range(self._layout.depth)]
        samples = frame.select(pl.all_horizontal(each.is_null() for each in leading)).to_series()
        frame = frame.with_columns(leading[0].str.extract(r"^(\d+)$").forward_fill().fill_null(self._cycle))
        self._cycle, dropped["of summaries"] = frame["0"][-1] if len(frame) else self._cycle, int((~samples).sum())
        return frame.filter(samples)


def _unwrapped(lines: bytes) -> bytes:
    return _WRAPPED.sub(lambda line: line[1].replace(b'""', b'"'), lines)


def _likeliest(name: str, opening: bytes, score: Score, whole_lines: bool, hints: Hints) -> tuple[str, Layout, bool]:
    """The encoding in which the header makes most sense, the layout, and whether whole lines are in quotes."""
    found, candidates, first = [], encodings(opening), opening.rstrip(b"\0")[:4096] or opening[:4096]
    if candidates[0] in ("utf-8", "cp1252") and sum(byte < 9 for byte in first) > 16 + len(first) / 50:
        raise NoRows(f"{name}: is not text, nor a kind of file that cellgauge reads. Export it as CSV.")
    for encoding in candidates:
        decoder = Lines(name, encoding)
        text = decoder.feed(opening) + (b"" if whole_lines else decoder.unfinished)
        head = text.split(b"\n", HEADER_LINES + HEAD_ROWS)[: HEADER_LINES + HEAD_ROWS]
        last = [line for line in head if line.strip()][-20:]
        wrapped = 2 * sum(bool(_WRAPPED.fullmatch(line)) for line in last) > len(last)
        lines = [(_unwrapped(line) if wrapped else line).decode() for line in head]
        try:
            found.append((encoding, find_layout(name, lines, score, hints.are_numbered), wrapped))
        except CellgaugeError:
            if not found and encoding == candidates[-1]:
                raise
    return max(found, key=lambda each: sum(bool(meanings(heading)) for heading in each[1].headings))
