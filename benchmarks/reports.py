"""`cellgauge report` on real packs, as their owners would run it: what it raises and suspects, and what it costs.

It rewrites a table of docs/alerts.md and one of docs/report.md. Name `real` or `cost` to rewrite only that.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.manual import publish
from cellgauge.offline.pack_report.document import AlertGroup, Report
from cellgauge.signals.slots import ranges
from cellgauge_sim.pack import SimulatedPack
from cellgauge_sim.plant import RATED_AH
from scripts.reference import DATA

DAY_S, LONG_ROWS, LONG_CELLS = 86400, 780_000, 96
PACKS = {
    "ncm_car": ("NCM car", "Nothing known"),
    "lfp_bus_a": ("LFP bus A", "Nothing known"),
    "lfp_bus_b": ("LFP bus B", "Nothing known; many charges are not logged"),
    "leaf": ("Nissan Leaf", "Nothing known; nearly no charges are logged"),
    "lfp_home": ("LFP home battery", "Cells 9 to 16 read 20 mV low until near full"),
    "cells_spread": ("Car with a spread", "A spread of 75 mV, with no outlier"),
    "cells_drifting": ("Car with a drifting cell", "Cell 82 is 27 mV under the median, and 88 mV by day 90"),
    "cells_sudden": ("Car with a sudden fault", "On day 84.6, a leap to 109 °C with cell 32 at 2.0 V"),
}
METERED = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss * 1024 / 1e6)
"""
PEER = "import sys, pandas; pandas.read_parquet(sys.argv[1]).describe()"


def metered(*command: object) -> tuple[float, float]:
    """CPU seconds and peak megabytes. A small process starts it, because a child inherits its parent's peak."""
    done = subprocess.run([sys.executable, "-c", METERED, *map(str, command)], capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    cpu_s, peak_mb = map(float, done.stdout.split())
    return cpu_s, peak_mb


def report_on(name: str, log: Path, *options: object) -> tuple[Report, dict[str, object]]:
    """The report, and a row of its cost. The page is left beside the log."""
    outputs = "-o", log.with_suffix(".json"), "-o", log.with_suffix(".html")
    cpu_s, peak_mb = metered(Path(sys.executable).with_name("cellgauge"), "report", log, *options, *outputs)
    report = Report.model_validate_json(log.with_suffix(".json").read_bytes())
    return report, {
        "Log": name,
        "Rows": f"{report.quality.rows:,}",
        "Cells": _cells(report),
        "CPU, s": cpu_s,
        "Times pandas'": cpu_s / metered(sys.executable, "-c", PEER, log)[0],
        "Memory, MB": f"{peak_mb:,.0f}",
        "Page, kB": round(log.with_suffix(".html").stat().st_size / 1e3),
    }


def as_owner(pack: str, folder: Path) -> tuple[Report, dict[str, object]]:
    """From the measured columns alone, with a chemistry, a rating and the cells in series."""
    given, log = pd.read_csv(DATA / "field/packs.csv", index_col="pack").loc[pack], folder / f"{pack}.parquet"
    pd.read_parquet(DATA / f"field/{pack}.parquet").filter(regex="^(time_s|current_a|temperature_c|.*_v)$").to_parquet(
        log
    )
    return report_on(
        PACKS[pack][0], log, "--cell", given.cell, "--capacity-ah", given.rated_ah, "--series", given.series
    )


def long_log(folder: Path) -> dict[str, object]:
    """The cost of nine simulated days at 1 Hz, in one file."""
    samples, log = SimulatedPack(1, LONG_CELLS).read(LONG_ROWS), folder / "long.parquet"
    columns = {"time_s": samples.time_s, "current_a": samples.current_a, "temperature_c": samples.temperature_c[:, 0]}
    columns |= {f"cell{number:02}_v": volts for number, volts in enumerate(samples.voltage_v.T, 1)}
    pd.DataFrame(columns, copy=False).to_parquet(log)
    del samples, columns
    return report_on("Simulated, at 1 Hz", log, "--cell", "nmc", "--capacity-ah", RATED_AH)[1]


def findings(pack: str, report: Report) -> dict[str, object]:
    causes = dict.fromkeys(each.cause for each in report.suspects)
    suspects = [f"{ranges(each.cell for each in report.suspects if each.cause == cause)} ({cause})" for cause in causes]
    return {
        "Pack": PACKS[pack][0],
        "Days": (report.period.end_s - report.period.start_s) / DAY_S,
        "Cells": _cells(report),
        "What is wrong (model-labelled)": PACKS[pack][1],
        "Alerts raised": "; ".join(map(_raised, report.alert_groups)) or "None",
        "Suspects at the end": "; ".join(suspects) or ("None" if report.pack.sensed == "cells" else "No cell is known"),
    }


def _cells(report: Report) -> str:
    return f"{report.pack.series}{'' if report.pack.sensed == 'cells' else f', {report.pack.sensed} only'}"


def _raised(group: AlertGroup) -> str:
    first, count = group.episodes[0], len(group.episodes)
    cells = f"cell{'s' * (len(first.cells) > 1)} {ranges(first.cells)}"
    cells = f"{len(first.cells)} cells" if len(first.cells) > 16 else cells
    return f"{count} `{group.name}`, {'from ' * (count > 1)}day {first.since_s / DAY_S:.1f}" + f", {cells}" * bool(
        first.cells
    )


def main(tables: list[str]) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        as_owner("lfp_home", folder)  # so that no figure includes compiling
        made = {pack: as_owner(pack, folder) for pack in PACKS}
        if "cost" in tables:
            publish("report.md", "cost", pd.DataFrame([*(cost for _, cost in made.values()), long_log(folder)]), 1)
    if "real" in tables:
        publish("alerts.md", "real", pd.DataFrame([findings(pack, report) for pack, (report, _) in made.items()]), 1)


if __name__ == "__main__":
    main(sys.argv[1:] or ["cost", "real"])
