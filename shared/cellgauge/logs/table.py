"""A CSV or Parquet file as named columns, however it was saved."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from cellgauge.arrays import Floats
from cellgauge.errors import CellgaugeError

MAX_BYTES = 4_000_000_000
MAX_EXPANSION = 200
"""A gzip file may grow this many times. Logs grow about five times."""
HEADER_LINES = 100
"""The header is looked for this far down, below any titles."""

_MISSING = ["", "-", "--", "nan", "na", "n/a", "#n/a", "null", "none"]
_BOMS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


@dataclass(frozen=True)
class Table:
    """Columns under lower-case names. Empty rows are gone."""

    path: Path
    frame: pl.DataFrame
    lines: pl.Series
    """Where each row stands in the file."""
    decimal_comma: bool = False

    def place(self, row: int) -> str:
        return f"{'row' if self.lines.name == 'row' else 'line'} {self.lines[row]}"

    def texts(self, name: str) -> list[str]:
        return self.frame[name].cast(pl.String).fill_null("").str.strip_chars().to_list()

    def numbers(self, name: str) -> Floats:
        """A column as floats, with NaN where a value is missing. Any other text is an error."""
        column = self.frame[name]
        if column.dtype == pl.String:
            column = self._parse(column)
        elif not (column.dtype.is_numeric() or column.dtype == pl.Null):
            raise CellgaugeError(f"{self.path}: {name} holds {column.dtype}, not numbers.")
        return np.require(column.cast(pl.Float64).to_numpy(), requirements=["C", "W"])

    def _parse(self, column: pl.Series) -> pl.Series:
        numbers = column.cast(pl.Float64, strict=False)
        if numbers.null_count() == column.null_count():
            return numbers
        text = column.str.strip_chars().str.replace("\N{MINUS SIGN}", "-", literal=True)
        if self.decimal_comma or not text.str.contains(".", literal=True).any():
            ambiguous = text.str.contains(r"^-?[1-9]\d{0,2},\d{3}$")
            if self.decimal_comma or (text.str.contains(",", literal=True) & ~ambiguous).any():
                text = text.str.replace(",", ".", literal=True)
        numbers = text.cast(pl.Float64, strict=False)
        wrong = (numbers.is_null() & ~text.fill_null("").str.to_lowercase().is_in(_MISSING)).arg_true()
        if len(wrong):
            raise CellgaugeError(
                f"{self.path}, {self.place(wrong[0])}: {column.name} is {column[wrong[0]][:40]!r}, which is not a"
                " plain number. Write it without units or thousands separators, or leave it empty."
            )
        return numbers


def read_table(path: Path, required: Sequence[str]) -> Table:
    """Read a table whose header has the `required` names, in any letter case."""
    content = _content(path)
    table = _parquet(path, content) if content[:4] == b"PAR1" else _text(path, _utf8(path, content), required)
    if missing := [name for name in required if name not in table.frame.columns]:
        raise CellgaugeError(
            f"{path}: has no column {' or '.join(missing)}. Its columns are {', '.join(table.frame.columns)[:300]}."
        )
    if table.frame.is_empty():
        raise CellgaugeError(f"{path}: has a header but no rows.")
    return table


def _content(path: Path) -> bytes:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise CellgaugeError(f"{path}: is larger than {MAX_BYTES // 10**9} GB. Split it.")
        content = path.read_bytes()
        if content[:2] == b"\x1f\x8b":
            limit = min(MAX_BYTES, MAX_EXPANSION * len(content) + 10**7)
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(limit + 1)
            if len(content) > limit:
                raise CellgaugeError(f"{path}: unpacks to more than {limit // 10**6} MB. Unpack it first.")
    except (OSError, EOFError, zlib.error) as error:
        raise CellgaugeError(f"{path}: cannot be read: {getattr(error, 'strerror', None) or error}.") from None
    return content


def _names(path: Path, header: Sequence[str]) -> list[str]:
    names = [re.sub(r"[\s-]+", "_", name.strip()).lower() or f"column_{n + 1}" for n, name in enumerate(header)]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise CellgaugeError(f"{path}: has two columns named {twice}. Remove or rename one.")
    return names


def _parquet(path: Path, content: bytes) -> Table:
    try:
        frame = pl.read_parquet(content)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise CellgaugeError(f"{path}: is a damaged Parquet file: {str(error).splitlines()[0]}.") from None
    frame.columns = _names(path, frame.columns)
    return Table(path, frame, pl.int_range(1, len(frame) + 1, eager=True).alias("row"))


def _utf8(path: Path, content: bytes) -> bytes:
    encoding = next((name for bom, name in _BOMS if content.startswith(bom)), None)
    if encoding is None and content[:200].count(0) > len(content[:200]) / 3:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    if encoding:
        content = content.decode(encoding, errors="replace").encode()
    elif not content.isascii():
        try:
            content.decode()
        except UnicodeDecodeError:
            content = content.decode("cp1252", errors="replace").encode()
    if 0 in content[:4096]:
        raise CellgaugeError(f"{path}: is neither CSV nor Parquet. Save it as one of those.")
    content = content.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a\x00")
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in content else content


def _header(path: Path, lines: list[bytes], required: Sequence[str]) -> tuple[int, str, list[str]]:
    """The line, separator and names of the likeliest header: the first with most of the required names."""
    best, found = (-1, False), None
    for number, line in enumerate(lines):
        for separator in ",;\t|" if line.strip() else "":
            fields = next(csv.reader([line[:100_000].decode(errors="replace")], delimiter=separator))
            names = {re.sub(r"[\s-]+", "_", field.strip()).lower() for field in fields}
            score = (len(names.intersection(required)), len(fields) > 1)
            if score > best:
                best, found = score, (number, separator, fields)
    if found is None:
        raise CellgaugeError(f"{path}: is empty.")
    return found[0], found[1], _names(path, found[2])


def _is_units(names: Sequence[str], values: Sequence[str | None]) -> bool:
    """Whether a row only repeats the units that the names end in. One that gives other units is not passed over."""
    units = [re.sub(r"deg|\W", "", (value or "").lower()) for value in values]
    return all(name.endswith(f"_{unit}") for name, unit in zip(names, units, strict=False) if unit)


def _text(path: Path, content: bytes, required: Sequence[str]) -> Table:
    lines = content[:2_000_000].split(b"\n", HEADER_LINES)[:HEADER_LINES]
    number, separator, names = _header(path, lines, required)
    body = content[sum(len(line) + 1 for line in lines[: number + 1]) :]
    # One column more than the header has shows up rows that are too long.
    columns = [*names, " surplus"]
    header = separator.join(map(str, range(len(columns)))).encode() + b"\n"
    try:
        frame = pl.read_csv(header + body, separator=separator, infer_schema=False, truncate_ragged_lines=True)
    except pl.exceptions.PolarsError as error:
        raise CellgaugeError(f"{path}: is not valid CSV: {str(error).splitlines()[0][:200]}.") from None
    frame.columns = columns
    filled = pl.all().str.strip_chars().str.len_bytes().fill_null(0) > 0
    first = pl.col(names[0]).fill_null("").str.strip_chars().str.to_lowercase()
    data = frame.select(pl.any_horizontal(filled) & ~first.str.starts_with("#") & (first != names[0])).to_series()
    if len(frame) and _is_units(names, frame.row(0)):
        data[0] = False
    table = Table(path, frame.filter(data), (data.arg_true() + number + 2).alias("line"), separator == ";")
    surplus = (table.frame[" surplus"].str.strip_chars().str.len_bytes() > 0).arg_true()
    if len(surplus):
        raise CellgaugeError(
            f"{path}, {table.place(surplus[0])}: has more values than the header has names."
            " If the numbers have decimal commas, separate them with semicolons."
        )
    return Table(path, table.frame.drop(" surplus"), table.lines, table.decimal_comma)
