"""Writing tables block by block, and a log as a plain one or in Battery Data Format."""

import gzip
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import IO

import numpy as np
import polars as pl

from cellgauge.files import replacing
from cellgauge.logs.joining import JoinedLogs
from cellgauge.logs.log import Log
from cellgauge.signals.samples import HIGHEST_CELL, LOWEST_CELL, MEAN_CELL, Samples
from cellgauge.signals.slots import for_each_cell

ROW_GROUP_VALUES = 4_000_000
"""The most values in one row group of a Parquet file."""
BDF = {
    "time_s": "Test Time / s",
    "voltage_v": "Voltage / V",
    "current_a": "Current / A",
    "unix_time_s": "Unix Time / s",
    "cycle": "Cycle Count / 1",
    "ambient_c": "Ambient Temperature / degC",
    "temperature_c": "Surface Temperature / degC",
}
"""The headings of Battery Data Format, by cellgauge's own."""


def write_table(path: Path, blocks: Iterable[pl.DataFrame]) -> None:
    """Write blocks of rows as Parquet, gzipped CSV or CSV, by the suffix. `path` is replaced only at the end."""
    suffix = path.suffix.lower()
    with replacing(path) as file:
        if suffix == ".parquet":
            _write_parquet(file, blocks, path.parent if path.is_file() or not path.exists() else None)
            return
        with gzip.GzipFile("", "wb", 6, file) if suffix == ".gz" else nullcontext(file) as stream:
            for number, block in enumerate(blocks):
                stream.write(block.write_csv(include_header=number == 0).encode())


def _write_parquet(file: IO[bytes], blocks: Iterable[pl.DataFrame], beside: Path | None) -> None:
    """Polars cannot add to a Parquet file, so each block is written alone, and then all are streamed into one."""
    with tempfile.TemporaryDirectory(prefix=".cellgauge-", dir=beside) as folder:
        parts, width = list[Path](), 1
        try:
            for block in blocks:
                parts.append(Path(folder, str(len(parts))).absolute())
                block.write_parquet(parts[-1], compression="lz4", statistics=False)
                width = block.width
            pl.scan_parquet(parts, glob=False).sink_parquet(file, row_group_size=min(ROW_GROUP_VALUES // width, 2**18))
        except pl.exceptions.ComputeError as error:  # which is how Polars reports a full disk
            raise OSError(str(error).splitlines()[0]) from None


def write_log(path: Path, log: Log | JoinedLogs, bdf: bool) -> None:
    """Write a log under cellgauge's headings or, with `bdf`, those of Battery Data Format.

    That format has no headings for single cells, so their columns keep cellgauge's.
    """
    write_table(path, _in_bdf(plain_frames(log), log.zero_s) if bdf else plain_frames(log))


def _in_bdf(blocks: Iterable[pl.DataFrame], zero_s: float | None) -> Iterator[pl.DataFrame]:
    first_s = None
    for frame in blocks:
        if zero_s is not None:
            first_s = frame["time_s"].drop_nulls().first() if first_s is None else first_s
            frame = frame.with_columns((pl.col("time_s") - first_s).round(6), unix_time_s=pl.col("time_s") + zero_s)
        named = [pl.col(ours).alias(theirs) for ours, theirs in BDF.items() if ours in frame]
        yield frame.select(*named, pl.exclude(*BDF))


def plain_frames(log: Log | JoinedLogs) -> Iterator[pl.DataFrame]:
    """The log in blocks of rows, under cellgauge's own headings and in its units."""
    has_probe = any(np.isfinite(block.temperature_c).any() for block in log.blocks())
    has_own = has_probe and log.sensed == "cells" and log.cells > 1 and any(map(_cells_differ, log.blocks()))
    cycle, first = log.cycle, 0
    is_count = cycle is not None and not (np.nan_to_num(cycle) % 1).any()
    for samples in log.blocks():
        rows, voltage_v = slice(first, first := first + len(samples)), samples.voltage_v
        if log.sensed == "extremes":
            string_v = log.series * voltage_v[:, MEAN_CELL]
        else:
            string_v = voltage_v.sum(axis=1) if samples.string_v is None else samples.string_v
        columns = {"time_s": samples.time_s, "current_a": samples.current_a, "voltage_v": string_v}
        optional = {
            "temperature_c": for_each_cell(samples.temperature_c, 1)[:, 0] if has_probe else None,
            "ambient_c": samples.ambient_c,
            "cycle": None if cycle is None else cycle[rows],
            "counter_ah": samples.counter_ah,
            "bms_soc": samples.bms_soc,
        }
        columns |= {name: each for name, each in optional.items() if each is not None}
        if log.sensed == "extremes":
            columns |= {"min_cell_v": voltage_v[:, LOWEST_CELL], "max_cell_v": voltage_v[:, HIGHEST_CELL]}
        elif log.cells > 1:
            columns |= {f"cell{n:02}_v": each for n, each in enumerate(voltage_v.T, 1)}
        if has_own:
            columns |= {f"cell{n:02}_temperature_c": each for n, each in enumerate(samples.temperature_c.T, 1)}
        frame = pl.DataFrame(columns).fill_nan(None)
        frame = frame.with_columns(pl.col("time_s").round(9), pl.exclude("time_s").round_sig_figs(13))  # float error
        yield frame.with_columns(pl.col("cycle").cast(pl.Int64, strict=False)) if is_count else frame


def _cells_differ(samples: Samples) -> bool:
    return not all(np.array_equal(each, samples.temperature_c[:, 0], True) for each in samples.temperature_c.T)
