"""Converting workbooks to CSV, and MATLAB and Neware files to Parquet. `unpacking` runs this as a process."""

import contextlib
import json
import shutil
import sys
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from cellgauge.logs.limits import most_unpacked

Tables = Iterator[tuple[str, pl.DataFrame]]
"""A file's tables, each with its sheet's name."""


def workbook(file: Path) -> Tables:
    """Each sheet of a workbook, with every value as text.

    Numbers are read a second time as floats, because the parser's own text keeps only nine decimals.
    """
    import fastexcel

    book = fastexcel.read_excel(file.read_bytes())
    for name in book.sheet_names:
        try:
            texts = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars()
            numbers = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="float").to_polars()
        except fastexcel.CalamineError:  # a chart
            continue
        exact = (
            pl.when(text.cast(pl.Float64, strict=False).is_not_null() & number.is_not_null())
            .then(number.cast(pl.String).str.strip_suffix(".0"))
            .otherwise(_as_clock(text).str.replace_all(r"[\r\n]+", " "))
            .alias(text.name)
            for text, number in zip(texts, numbers, strict=True)
        )
        if texts.width:
            yield name, texts.select(exact)


def _as_clock(texts: pl.Series) -> pl.Series:
    """Rewrite a spreadsheet's times of day and durations as hours:minutes:seconds.

    A time of day or a duration comes as a date around 1900, in a calendar that has a 29 February in that year.
    """
    days = texts.str.extract(r"^((?:1899|190\d)-\d\d-\d\d) \d\d:").str.to_date("%Y-%m-%d", strict=False).dt.epoch("d")
    if days.is_null().all():
        return texts
    days = days + 25_568 + (days >= -25_508)
    hours = 24 * days + texts.str.slice(11, 2).cast(pl.Int32, strict=False)
    return (hours.cast(pl.String) + texts.str.slice(13)).fill_null(texts)


def neware(file: Path) -> Tables:
    """The one table of a Neware .nda or .ndax file."""
    import fastnda

    frame = fastnda.read(file)
    yield "", frame.with_columns(pl.col(pl.Float32).cast(pl.String).cast(pl.Float64))  # 3.7, not 3.700000047


def matlab(file: Path) -> Tables:
    """A table for each struct of equally long vectors in a MATLAB file, or for NASA's battery ageing layout."""
    from scipy.io import loadmat

    yield from _structs("", loadmat(file, simplify_cells=True))


def _structs(name: str, struct: Mapping[str, Any]) -> Tables:
    if isinstance(operations := struct.get("cycle"), list):
        yield name, _nasa(operations)
        return
    if (frame := _vectors(struct)).width > 1:
        yield name, frame
    for inner, value in struct.items():
        if isinstance(value, dict):
            yield from _structs(f"{name}.{inner}".lstrip("."), value)


def _vectors(struct: Mapping[str, Any]) -> pl.DataFrame:
    """The struct's vectors of the most common length, as columns."""
    vectors = {
        name: value if value.dtype.kind in "fiu" else [str(each) for each in value]
        for name, value in struct.items()
        if isinstance(value, np.ndarray) and value.ndim == 1 and len(value) and value.dtype.kind in "fiuOU"
    }
    lengths = [len(value) for value in vectors.values()]
    usual = max(lengths, key=lengths.count, default=0)
    return pl.DataFrame({name: value for name, value in vectors.items() if len(value) == usual})


def _nasa(operations: list[Mapping[str, Any]]) -> pl.DataFrame:
    """Join the operations of a NASA battery ageing file into one table.

    Each charge and discharge has its own clock and a start date. A cycle ends with its discharge.
    """
    frames, starts_s, cycle = [], [], 1
    for operation in operations:
        if operation["type"] in ("charge", "discharge") and "Time" in (frame := _vectors(operation["data"])):
            year, month, day, hour, minute, second = operation["time"]
            midnight_s = datetime(int(year), int(month), int(day), tzinfo=UTC).timestamp()
            starts_s.append(midnight_s + 3600.0 * hour + 60.0 * minute + second)
            time_s, ambient_c = pl.col("Time") + (starts_s[-1] - starts_s[0]), float(operation["ambient_temperature"])
            frames.append(frame.select(pl.col("^.*_measured$"), time_s, ambient_c=ambient_c, cycle=cycle))
        cycle += operation["type"] == "discharge"
    return pl.concat(frames, how="vertical_relaxed")


def main(kind: str, file: Path, folder: Path) -> None:
    """Convert `file` into `part0`, `part1`, ... in `folder`, under a memory limit.

    `answer.json` in `folder` receives the list of sheet names, or an error message as a string.
    """
    with contextlib.suppress(ImportError, ValueError, OSError):  # not every system has this limit
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (3 * 10**9 + 2 * most_unpacked(file.stat().st_size),) * 2)
    answer: list[str] | str
    try:
        if kind in ("nda", "ndax"):  # their parser goes by the suffix
            file = Path(shutil.copyfile(file, folder / f"file.{kind}"))
        answer = []
        for name, frame in {"workbook": workbook, "mat": matlab}.get(kind, neware)(file):
            target = folder / f"part{len(answer)}"
            if kind == "workbook":
                frame.write_csv(target, include_header=False, separator="\t")
            else:
                frame.write_parquet(target)
            answer.append(name)
    except Exception as error:  # whatever a parser makes of a damaged file
        answer = (str(error).strip() or type(error).__name__).splitlines()[0][:200].replace(str(file), "it")
    (folder / "answer.json").write_text(json.dumps(answer or "it holds no table"))


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3]))
