"""Sending a table as a CSV or Parquet file, a block of rows at a time."""

import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from fastapi import HTTPException
from fastapi.responses import StreamingResponse

BLOCK_VALUES = 50_000
"""Values (rows times columns) read in one block."""
BLOCKS_IN_A_PART = 40
"""Blocks joined into one part of a Parquet file."""
SENT_AT_ONCE = 2**18
"""Bytes of a Parquet file sent in one chunk."""

Columns = Mapping[str, type]
"""Each column's name and type: float, int, bool, str or datetime. A datetime's value is a Unix time."""
Row = Mapping[str, Any]
"""Values by column name. A missing column is null."""


class Table(NamedTuple):
    """A table to download, whose rows are read in blocks as it is sent."""

    name: str
    """The file's name, without the suffix."""
    columns: Columns
    blocks: Iterable[Sequence[Row]]


def rows_at_once(columns: Columns) -> int:
    """How many rows of these columns make a block."""
    return BLOCK_VALUES // len(columns)


class Csv(StreamingResponse):
    """A streamed CSV reply."""

    media_type = "text/csv"


class Parquet(StreamingResponse):
    """A streamed Parquet reply."""

    media_type = "application/vnd.apache.parquet"


def as_csv(table: Table) -> Csv:
    """The table as a CSV attachment, written as it is sent."""
    return Csv(_csv_parts(table), headers=_attachment(f"{table.name}.csv"))


def as_parquet(table: Table) -> Parquet:
    """The table as a Parquet attachment. It is finished on disk first, so a failure is an error, not half a file."""
    try:
        with ExitStack() as stack:
            path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="cellgauge-")), "table.parquet")
            _write_parquet(table, path)
            headers = _attachment(f"{table.name}.parquet") | {"Content-Length": str(path.stat().st_size)}
            return Parquet(_file_parts(path, stack.pop_all()), headers=headers)
    except OSError as error:
        cause = error.strerror or error
        raise HTTPException(
            503, f"The cloud's temporary folder cannot take the file: {cause}. CSV needs none."
        ) from None


def _attachment(name: str) -> dict[str, str]:
    return {"Content-Disposition": f'attachment; filename="{name}"'}


def _quoted(text: str) -> str:
    """Text is always quoted, so that a spreadsheet which splits at semicolons does not split it."""
    guard = "'" if text.lstrip().startswith(("=", "+", "-", "@")) else ""
    return '"' + guard + text.replace('"', '""') + '"'


_CSV_FIELDS: dict[type, Callable[[Any], str]] = {
    float: lambda value: repr(float(value)),
    int: str,
    bool: lambda value: "true" if value else "false",
    str: _quoted,
    datetime: lambda value: time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(value)),
}


def _csv_parts(table: Table) -> Iterator[str]:
    """Python's own writer, when it quotes all text, quotes a null too, and readers then take the column for text."""
    yield ",".join(map(_quoted, table.columns)) + "\r\n"
    fields = [(name, _CSV_FIELDS[kind]) for name, kind in table.columns.items()]
    for rows in table.blocks:
        yield "".join(
            ",".join(["" if (value := row.get(name)) is None else field(value) for name, field in fields]) + "\r\n"
            for row in rows
        )


def _write_parquet(table: Table, path: Path) -> None:
    import polars as pl  # only now, for it is large and most clouds never need it

    from cellgauge.logs.writing import write_table

    types = {float: pl.Float64, int: pl.Int64, bool: pl.Boolean, str: pl.String, datetime: pl.Float64}
    schema = {name: types[kind] for name, kind in table.columns.items()}
    times = pl.col([name for name, kind in table.columns.items() if kind is datetime])

    def frame(rows: Sequence[Row]) -> pl.DataFrame:
        return pl.DataFrame({name: [row.get(name) for row in rows] for name in schema}, schema)

    def parts() -> Iterator[pl.DataFrame]:
        """Each part costs memory for every column until the file is whole, so there are few."""
        yield frame([])  # so that a table with no rows has its columns
        frames = map(frame, table.blocks)
        while some := list(islice(frames, BLOCKS_IN_A_PART)):
            yield pl.concat(some, rechunk=True)

    in_utc = (times * 1000).round().cast(pl.Int64).cast(pl.Datetime("ms", "UTC"))
    write_table(path, (part.with_columns(in_utc) for part in parts()))


def _file_parts(path: Path, folder: ExitStack) -> Iterator[bytes]:
    with folder, path.open("rb") as file:
        while part := file.read(SENT_AT_ONCE):
            yield part
