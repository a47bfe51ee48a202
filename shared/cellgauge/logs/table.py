"""A table in two stages: its headings and first rows, and then just the columns that are wanted."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from cellgauge.errors import CellgaugeError
from cellgauge.logs.hints import DECIMALS, Hints
from cellgauge.logs.layout import HEAD_ROWS
from cellgauge.logs.limits import check_size
from cellgauge.logs.numerals import Numerals, is_missing
from cellgauge.logs.spool import ROW, Spool
from cellgauge.logs.suffixes import column_suffix, in_one_unit, is_overruled
from cellgauge.numerics.arrays import Floats

PLACE = "place"
"""The column with each row's line or row number in its source."""
PART = "part"
"""The column with the index of each row's sheet or file, in a joined table."""
POLARS_FAULTS = (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError)
"""The exceptions that Polars raises on a damaged file."""
BLOCK_VALUES = 8_000_000
"""The number of values that are loaded at a time from a typed table."""

Keep = Callable[[pl.DataFrame], pl.DataFrame]
"""A function that reduces each block of rows, as it is read, to what is to be kept."""


@dataclass(frozen=True)
class Table:
    """The loaded columns of a sheet, with each row's place in its file."""

    frame: pl.DataFrame
    """The columns, named by their indices in the sheet, with `PLACE` and perhaps `PART`."""
    places: Sequence[str] = ("line",)
    """For each part, the words before a row's number in a message, such as `line`."""
    dropped: Counter[str] = field(default_factory=Counter)
    """The number of rows dropped, by reason."""
    spool: Spool | None = None
    """The store of the columns that are not in `frame`."""

    @classmethod
    def joined(cls, tables: "Sequence[Table]", names: Sequence[str] = ()) -> "Table":
        """The tables' rows, one table after another. With `names`, a row's place also names its file."""
        if len(tables) == 1 and not names:
            return tables[0]
        frames, places = [], list[str]()
        for table, name in zip(tables, names or [""] * len(tables), strict=True):
            part = pl.col(PART) if PART in table.frame else pl.lit(0, pl.Int32)
            frames.append(table.frame.with_columns((part + len(places)).alias(PART)))
            places += [f"{name}, {place}" if name else place for place in table.places]
        dropped = sum((table.dropped for table in tables), Counter[str]())
        return cls(pl.concat(frames, how="diagonal_relaxed"), places, dropped, tables[0].spool)

    def __len__(self) -> int:
        return len(self.frame)

    def __getitem__(self, column: int) -> pl.Series:
        return self.frame[str(column)]

    def numbers(self, column: int) -> Floats:
        """One column's values, shape (rows,), with NaN where there is no number."""
        return self.block([column], slice(None))[0]

    def block(self, columns: Sequence[int], rows: slice) -> Floats:
        """Several columns' values, shape (columns, rows), with NaN where there is no number."""
        if self.spool and set(columns) <= set(self.spool.columns):
            values = self.spool.read(columns, self.frame[ROW][rows].to_numpy())
        else:
            chunks = (chunk.to_numpy() for column in columns for chunk in self[column][rows].get_chunks())
            values = np.concatenate([np.empty(0), *chunks]).reshape(len(columns), -1)
        values[np.isinf(values)] = np.nan
        return values

    def part(self, rows: slice) -> "Table":
        """The table with only a range of its rows."""
        return replace(self, frame=self.frame[rows])

    def place(self, row: int) -> str:
        """Where a row stands in its file, for a message, such as `line 12`."""
        part = self.frame[PART][int(row)] if PART in self.frame else 0
        return f"{self.places[part]} {self.frame[PLACE][int(row)]}"

    def reversed(self) -> "Table":
        """The table with its rows in reverse order."""
        return replace(self, frame=self.frame.reverse())


class Sheet(ABC):
    """An opened table whose headings and first rows are known, and whose columns are loaded on request."""

    def __init__(self, name: str, form: str, headings: list[str], head: pl.DataFrame, hints: Hints) -> None:
        """`name` and `form` describe the file to the user. `head` holds the first rows, by column index."""
        self.name, self.form, self.headings, self.head, self._hints = name, form, headings, head, hints
        self._suffixes = [column_suffix(column, hints.units.values()) for column in head]
        self.units = list(self._suffixes)
        """Each column's unit from a row of units or from its values' suffixes, or an empty string."""
        self._numerals = Numerals(name, DECIMALS.get(hints.decimal or ""))
        self.row_word = "row"
        self.optional: set[int] = set()
        """The indices of the columns in which anything but a number is read as missing."""

    @abstractmethod
    def load(self, numbers: Sequence[int], texts: Sequence[int] = (), keep: Keep = pl.DataFrame.clone) -> Table:
        """Load the columns `numbers` as floats and `texts` unparsed. Rows that hold no sample are dropped."""

    def first_numbers(self, column: int) -> Floats:
        """A column's first rows as floats, or an empty array if its type is neither text nor number."""
        values = self.head[str(column)]
        if values.dtype == pl.String:
            self._numerals.learn([values])
            values = self._numbers_in(values, Numerals(self.name, self._numerals.mark(values.name) or "."))[0]
        return values.cast(pl.Float64, strict=False).to_numpy() if values.dtype.is_numeric() else np.empty(0)

    def _numbers_in(self, texts: pl.Series, numerals: Numerals) -> tuple[pl.Series, pl.Series]:
        """The numbers in the column's unit, and a mask of the unreadable texts."""
        suffix = self._suffixes[int(texts.name)]
        if not suffix or is_overruled(suffix, self._hints.units.values()):
            return numerals.parse(texts, suffix)
        return in_one_unit(numerals, texts, suffix)

    def _any_numbers_in(self, texts: pl.Series) -> pl.Series:
        """The numbers of an optional column, with null for anything unreadable."""
        try:
            if self._suffixes[int(texts.name)]:
                return self._numbers_in(texts, self._numerals)[0]
            return self._numerals.parse(texts, "%")[0]
        except CellgaugeError:
            return texts.cast(pl.Float64, strict=False)

    def _parsed(self, frame: pl.DataFrame, numbers: Sequence[int], dropped: Counter[str]) -> pl.DataFrame:
        """The frame with the columns `numbers` parsed. A row of only words, such as a repeated header, is dropped."""
        self._numerals.learn(frame[str(column)] for column in numbers)
        parsed, wrong = [], {}
        for column in numbers:
            values = frame[str(column)]
            if values.dtype == pl.String and column in self.optional:
                values = self._any_numbers_in(values)
            elif values.dtype == pl.String:
                values, wrong[column] = self._numbers_in(values, self._numerals)
            elif not (values.dtype.is_numeric() or values.dtype == pl.Null):
                raise CellgaugeError(f"{self.name}: {self.headings[column]!r} holds {values.dtype}, not numbers.")
            parsed.append(values if values.dtype == pl.Float64 else values.cast(pl.Float64))
        result = pl.DataFrame(frame.to_dict() | {values.name: values for values in parsed})
        blank = np.zeros(len(frame), bool)
        if all(values.null_count() for values in parsed):
            blank = np.logical_and.reduce([values.is_null().to_numpy() for values in parsed])
        bad = np.logical_or.reduce([np.zeros(len(frame), bool), *(each.to_numpy() for each in wrong.values())])
        if (unread := np.flatnonzero(bad & ~blank)).size and not self._hints.skip_bad:
            row = int(unread[0])
            column = next(column for column, each in wrong.items() if each[row])
            raise CellgaugeError(
                f"{self.name}, {self.row_word} {frame[PLACE][row]}: {self.headings[column]!r} is"
                f" {frame[str(column)][row][:40]!r}, which is not a number. Mend it, or add --skip-bad."
            )
        if not (blank.any() or bad.any()):
            return result
        dropped.update({"with a value that is no number": len(unread), "of text": int((bad & blank).sum())})
        dropped["empty"] += int((blank & ~bad).sum())
        return result.filter(~(blank | bad))


class FrameSheet(Sheet):
    """A sheet whose columns already have types, as in a Parquet file or a data frame."""

    def __init__(self, name: str, form: str, rows: pl.LazyFrame, hints: Hints) -> None:
        headings = rows.collect_schema().names()
        self._rows = rows.select(pl.nth(column).alias(str(column)) for column in range(len(headings)))
        self._rows = self._rows.with_columns(pl.col(pl.Categorical, pl.Enum).cast(pl.String))
        self.length: int = self._rows.select(pl.len()).collect().item() if headings else 0
        check_size(name, self.length, 1)
        super().__init__(name, form, headings, self._rows.head(HEAD_ROWS).collect(), hints)

    def load(self, numbers: Sequence[int], texts: Sequence[int] = (), keep: Keep = pl.DataFrame.clone) -> Table:
        """Load the columns in blocks of `BLOCK_VALUES` values. See `Sheet.load`."""
        check_size(self.name, self.length, len(numbers) + len(texts))
        wanted, frames, dropped = self._rows.select(map(str, sorted({*numbers, *texts}))), [], Counter[str]()
        rows = BLOCK_VALUES // (len(numbers) + len(texts))
        for first in range(0, max(self.length, 1), rows):
            try:
                frame = wanted.slice(first, rows).collect().with_row_index(PLACE, first + 1)
            except POLARS_FAULTS as error:
                raise damaged(self.name, error) from None
            frames.append(keep(self._parsed(frame, numbers, dropped) if numbers else frame))
        return Table(pl.concat(frames, rechunk=False), ["row"], dropped)


def damaged(name: str, error: BaseException) -> CellgaugeError:
    """The error to raise for a Parquet file that Polars cannot read."""
    return CellgaugeError(f"{name}: is a damaged Parquet file: {(str(error) or '?').splitlines()[0][:200]}.")


def is_filled(column: pl.Series) -> bool:
    """Whether a column has any value that is not missing."""
    return not (is_missing(column) if column.dtype == pl.String else column.is_null()).all()
