"""Reading large CSV files beside polars alone, and whole commands on a long string's log. It rewrites docs/speed.md.

usage: reading.py [reading] [commands]
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl

from benchmarks.manual import publish
from cellgauge_sim.pack import SimulatedPack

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
MAKE_STRING = """
import sys
from benchmarks.reading import string

log = string(780_000, 96)
log.write_csv(f"{sys.argv[1]}/log.csv")
log.write_parquet(f"{sys.argv[1]}/log.parquet")
"""
COMMANDS = (
    ("estimate", "log.csv", "soc.parquet"),
    ("estimate", "log.parquet", "soc.csv"),
    ("soh", "log.csv", "soh.csv"),
    ("soh", "log.parquet", "soh.parquet"),
)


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


def reading() -> None:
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


def string(rows: int, cells: int) -> pl.DataFrame:
    """A simulated pack's days at 1 Hz. Its few cells are repeated, each with an offset of its own."""
    samples = SimulatedPack(0, cells=4).read(rows)
    time_s = np.arange(rows, dtype=float) + samples.time_s[0]
    at = np.searchsorted(samples.time_s, time_s).clip(max=len(samples) - 1)
    voltage_v = {f"cell{n + 1:02}_v": (samples.voltage_v[at, n % 4] + n % 3 / 1000).round(4) for n in range(cells)}
    pack = {"time_s": time_s, "current_a": samples.current_a[at], "temperature_c": samples.temperature_c[at, 0]}
    return pl.DataFrame(pack | voltage_v).select(pl.all().round(4))


def commands() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        # A child begins with its parent's peak of memory, so the logs are made by another child.
        subprocess.run([sys.executable, "-c", MAKE_STRING, folder], check=True)
        for command, log, output in COMMANDS:
            words = [command, Path(folder, log), "-o", Path(folder, output), "--cell", "nmc", "--capacity-ah", "50"]
            _, status, usage = os.wait4(
                subprocess.Popen([sys.executable, "-m", "cellgauge_cli", *map(str, words)]).pid, 0
            )
            if status:
                sys.exit(f"{command} failed.")
            spent_s = usage.ru_utime + usage.ru_stime
            rows.append([f"`{command} {log} -o {output}`", round(spent_s), round(usage.ru_maxrss / 1000)])
            Path(folder, output).unlink()
    publish("speed.md", "commands", pd.DataFrame(rows, columns=["Command", "Processor, s", "Memory, MB"]))


if __name__ == "__main__":
    for name in sys.argv[1:] or ["reading", "commands"]:
        {"reading": reading, "commands": commands}[name]()
