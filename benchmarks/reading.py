"""Reading large CSV files, beside polars alone in the same run. It rewrites a table of docs/speed.md."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl

from benchmarks.manual import publish

ROWS, REPEATS = 10_000_000, 3
TIMED = """
import json, pathlib, re, sys, time
import polars as pl
from cellgauge.logs.reader import read_log

def peak_mb():
    return int(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1]) / 1000

path, options = pathlib.Path(sys.argv[1]), json.loads(sys.argv[2])
before_mb, started_s = peak_mb(), time.perf_counter()
read_log(path) if options is None else pl.read_csv(path, **options)
print(time.perf_counter() - started_s, peak_mb() - before_mb)
"""


def plain(rows: int) -> pl.DataFrame:
    rng = np.random.default_rng(0)
    current_a = rng.normal(0, 3, rows)
    columns = {"time_s": np.arange(rows) / 10, "current_a": current_a, "voltage_v": 3.7 + 0.02 * current_a}
    return pl.DataFrame(columns | {"temperature_c": rng.normal(25, 1, rows)}).select(pl.all().round(4))


def dated(rows: int) -> pl.DataFrame:
    moment = (1.7e12 + 1000 * pl.col("time_s")).cast(pl.Int64).cast(pl.Datetime("ms"))
    return plain(rows).select(moment.alias("timestamp"), pl.exclude("time_s"))


def wide(rows: int) -> pl.DataFrame:
    return plain(rows).with_columns(pl.col("voltage_v").alias(f"other_{n}") for n in range(16))


CASES: dict[str, tuple[Callable[[int], pl.DataFrame], int, dict[str, object]]] = {
    "4 columns, a tenth of the rows": (plain, ROWS // 10, {}),
    "4 columns": (plain, ROWS, {}),
    "with 16 more that are not used": (wide, ROWS, {}),
    "with CRLF": (plain, ROWS, {}),
    "with decimal commas": (plain, ROWS, {"separator": ";", "decimal_comma": True}),
    "with ISO dates": (dated, ROWS, {"try_parse_dates": True}),
}


def cost(path: Path, options: dict[str, object] | None) -> list[float]:
    """Seconds and megabytes, in a process of its own."""
    said = subprocess.check_output([sys.executable, "-c", TIMED, path, json.dumps(options)])
    return list(map(float, said.split()))


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        for name, (make, count, options) in CASES.items():
            commas = "decimal_comma" in options
            ends = "\r\n" if "CRLF" in name else "\n"
            make(count).write_csv(path, separator=";" if commas else ",", decimal_comma=commas, line_terminator=ends)
            (ours_s, ours_mb), (peer_s, peer_mb) = np.median(
                [(cost(path, None), cost(path, options)) for _ in range(REPEATS)], 0
            )
            rows.append(
                [name, round(path.stat().st_size / 1e6), ours_s, ours_s / peer_s, round(ours_mb), round(peer_mb)]
            )
    columns = ["File", "Size, MB", "Time, s", "Times polars'", "Memory, MB", "Polars', MB"]
    publish("speed.md", "reading", pd.DataFrame(rows, columns=columns), digits=1)


if __name__ == "__main__":
    main()
