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

PLACE, PART = "place", "part"
POLARS_FAULTS = (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError)
BLOCK_VALUES = 8_000_000

Keep = Callable[[pl.DataFrame], pl.DataFrame]
"""What is kept of each block of rows as it is read."""


@dataclass(frozen=True)
class Table:
    frame: pl.DataFrame
    """Its columns are named by their numbers. PLACE is where each row stands in its PART of the file."""
    places: Sequence[str] = ("line",)
    """What that is called, in each part."""
    dropped: Counter[str] = field(default_factory=Counter)
    """Rows, by what they were."""
    spool: Spool | None = None
    """It holds the columns that the frame does not."""

    @classmethod
    def joined(cls, tables: "Sequence[Table]", names: Sequence[str] = ()) -> "Table":
        """One after another. With `names`, a row's place says which file it is in."""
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
        """NaN where there is none."""
        return self.block([column], slice(None))[0]

    def block(self, columns: Sequence[int], rows: slice) -> Floats:
        """As (columns, rows), with NaN where there is no number."""
        if self.spool and set(columns) <= set(self.spool.columns):
            values = self.spool.read(columns, self.frame[ROW][rows].to_numpy())
        else:
            chunks = (chunk.to_numpy() for column in columns for chunk in self[column][rows].get_chunks())
            values = np.concatenate([np.empty(0), *chunks]).reshape(len(columns), -1)
        values[np.isinf(values)] = np.nan
        return values

    def part(self, rows: slice) -> "Table":
        return replace(self, frame=self.frame[rows])

    def place(self, row: int) -> str:
        part = self.frame[PART][int(row)] if PART in self.frame else 0
        return f"{self.places[part]} {self.frame[PLACE][int(row)]}"

    def reversed(self) -> "Table":
        return replace(self, frame=self.frame.reverse())


class Sheet(ABC):
    def __init__(self, name: str, form: str, headings: list[str], head: pl.DataFrame, hints: Hints) -> None:
        """`head` holds the first rows, under the columns' numbers."""
        self.name, self.form, self.headings, self.head, self._hints = name, form, headings, head, hints
        self._suffixes = [column_suffix(column, hints.units.values()) for column in head]
        self.units = list(self._suffixes)
        """Where something other than the heading gives one."""
        self._numerals = Numerals(name, DECIMALS.get(hints.decimal or ""))
        self.row_word = "row"
        self.optional: set[int] = set()
        """Columns in which anything but a number is read as none."""

    @abstractmethod
    def load(self, numbers: Sequence[int], texts: Sequence[int] = (), keep: Keep = pl.DataFrame.clone) -> Table:
        """`texts` are left as they are. Rows that hold no sample are dropped."""

    def first_numbers(self, column: int) -> Floats:
        values = self.head[str(column)]
        if values.dtype == pl.String:
            self._numerals.learn([values])
            values = self._numbers_in(values, Numerals(self.name, self._numerals.mark(values.name) or "."))[0]
        return values.cast(pl.Float64, strict=False).to_numpy() if values.dtype.is_numeric() else np.empty(0)

    def _numbers_in(self, texts: pl.Series, numerals: Numerals) -> tuple[pl.Series, pl.Series]:
        """The numbers in the column's unit, and where a text is neither a number nor a word for none."""
        suffix = self._suffixes[int(texts.name)]
        if not suffix or is_overruled(suffix, self._hints.units.values()):
            return numerals.parse(texts, suffix)
        return in_one_unit(numerals, texts, suffix)

    def _any_numbers_in(self, texts: pl.Series) -> pl.Series:
        """With none for whatever is in doubt."""
        try:
            if self._suffixes[int(texts.name)]:
                return self._numbers_in(texts, self._numerals)[0]
            return self._numerals.parse(texts, "%")[0]
        except CellgaugeError:
            return texts.cast(pl.Float64, strict=False)

    def _parsed(self, frame: pl.DataFrame, numbers: Sequence[int], dropped: Counter[str]) -> pl.DataFrame:
        """With numbers in place of their text. A row of nothing but words, such as a header again, is dropped."""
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
    """Of columns that already have types."""

    def __init__(self, name: str, form: str, rows: pl.LazyFrame, hints: Hints) -> None:
        headings = rows.collect_schema().names()
        self._rows = rows.select(pl.nth(column).alias(str(column)) for column in range(len(headings)))
        self._rows = self._rows.with_columns(pl.col(pl.Categorical, pl.Enum).cast(pl.String))
        self.length: int = self._rows.select(pl.len()).collect().item() if headings else 0
        check_size(name, self.length, 1)
        super().__init__(name, form, headings, self._rows.head(HEAD_ROWS).collect(), hints)

    def load(self, numbers: Sequence[int], texts: Sequence[int] = (), keep: Keep = pl.DataFrame.clone) -> Table:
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
    return CellgaugeError(f"{name}: is a damaged Parquet file: {(str(error) or '?').splitlines()[0][:200]}.")


def is_filled(column: pl.Series) -> bool:
    return not (is_missing(column) if column.dtype == pl.String else column.is_null()).all()
