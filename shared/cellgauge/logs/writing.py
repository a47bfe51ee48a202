"""Writing a log: as a plain one, or in Battery Data Format."""

import gzip
import io
from pathlib import Path

import numpy as np
import polars as pl

from cellgauge.files import write_whole
from cellgauge.logs.log import Log
from cellgauge.signals.slots import for_each_cell

BDF = {
    "time_s": "Test Time / s",
    "voltage_v": "Voltage / V",
    "current_a": "Current / A",
    "unix_time_s": "Unix Time / s",
    "cycle": "Cycle Count / 1",
    "ambient_c": "Ambient Temperature / degC",
    "temperature_c": "Surface Temperature / degC",
}


def write_log(path: Path, log: Log, bdf: bool) -> None:
    """As Parquet or gzipped CSV if the name says so. The format has no names for cells, so they keep their own."""
    frame = _plain(log)
    if bdf:
        if log.zero_s is not None:
            frame = frame.with_columns(unix_time_s=pl.col("time_s") + log.zero_s)
            frame = frame.with_columns((pl.col("time_s") - pl.col("time_s").drop_nulls().first()).round(6))
        named = [pl.col(ours).alias(theirs) for ours, theirs in BDF.items() if ours in frame]
        frame = frame.select(*named, pl.exclude(*BDF))
    content = io.BytesIO()
    (frame.write_parquet if path.suffix.lower() == ".parquet" else frame.write_csv)(content)
    write_whole(path, gzip.compress(content.getvalue(), 6) if path.suffix.lower() == ".gz" else content.getvalue())


def _plain(log: Log) -> pl.DataFrame:
    samples = log.samples
    string_v = samples.voltage_v.sum(axis=1) if log.string_v is None else log.string_v
    columns = {"time_s": samples.time_s, "current_a": samples.current_a, "voltage_v": string_v}
    if np.isfinite(samples.temperature_c).any():
        columns["temperature_c"] = for_each_cell(samples.temperature_c, 1)[:, 0]
    columns |= {
        name: each for name, each in (("ambient_c", samples.ambient_c), ("cycle", log.cycle)) if each is not None
    }
    if samples.cells > 1:
        columns |= {f"cell{n:02}_v": each for n, each in enumerate(samples.voltage_v.T, 1)}
        if not all(np.array_equal(each, samples.temperature_c[:, 0], True) for each in samples.temperature_c.T):
            columns |= {f"cell{n:02}_temperature_c": each for n, each in enumerate(samples.temperature_c.T, 1)}
    frame = pl.DataFrame(columns).fill_nan(None)
    frame = frame.with_columns(pl.col("time_s").round(9), pl.exclude("time_s").round_sig_figs(13))  # a unit's dust
    is_count = log.cycle is not None and not (np.nan_to_num(log.cycle) % 1).any()
    return frame.with_columns(pl.col("cycle").cast(pl.Int64, strict=False)) if is_count else frame
