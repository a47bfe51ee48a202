"""How soon each alert is raised, and how often with no cause. It rewrites the tables of docs/alerts.md."""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

from benchmarks import odd_cells
from benchmarks.drives import HELD_OUT, drives
from benchmarks.manual import publish
from benchmarks.watched import Watched
from cellgauge.alerts.monitor import AlertMonitor
from cellgauge.estimation.gauge import Gauge
from cellgauge_sim.faults import NAMES, Fault

PAGE, DAY_S = "alerts.md", 86400
FAULTY, HEALTHY, ODD = range(1000, 1010), range(2000, 2030), range(3000, 3005)
"""The seeds of the packs. The limits were chosen on others."""
START_S, PATIENCE_S, HEALTHY_DAYS = 2 * DAY_S, 20 * DAY_S, 30
INJECTED = {
    "over-voltage": "The charger holds 4.32 V",
    "under-voltage": "Trips run a cell flat",
    "under-temperature": "The air is 65 K colder",
    "cold-charging": "The air is 42 K colder",
    "over-temperature": "35 W heats one cell",
    "imbalance": "A balancer bleeds 12 points in 4 h",
    "self-discharge": "One cell leaks 1 point a day",
    "cell-fading": "One cell fades about 4 times as fast",
    "suspect-cell": "A joint adds 1.2 milliohms",
    "sensor-fault": "One voltage sticks",
    "needs-full-charge": "Every voltage is lost",
}


def delay_s(name: str, seed: int) -> float:
    """From the first reading beyond a limit, or else from the fault's start. NaN if it was missed."""
    pack = Watched(seed, [Fault.parse(f"{name}@{START_S // 3600}")])
    pack.run(START_S)
    pack.alerts.clear()
    pack.crossed_s.clear()
    pack.run(PATIENCE_S, until=name)
    raised_s = next((alert.since_s for alert in pack.alerts if alert.name == name), np.nan)
    return raised_s - pack.crossed_s.get(name, START_S)


def raised_when_healthy(seed: int) -> list[str]:
    pack = Watched(seed)
    pack.run(HEALTHY_DAYS * DAY_S)
    return list({alert.id: alert.name for alert in pack.alerts}.values())


def raised_on_drives() -> tuple[str, list[str]]:
    runs, hours, names = 0, 0.0, list[str]()
    for cell_name in HELD_OUT:
        for drive in drives(cell_name):
            monitor = AlertMonitor((gauge := Gauge(cell_name, 1)).cell, 1)
            monitor.update(gauge.run(drive.samples))
            names += {alert.id: alert.name for alert in monitor.episodes.changes()}.values()
            runs, hours = runs + 1, hours + np.ptp(drive.samples.time_s) / 3600
    return f"Measured: {runs} drive cycles of single cells, {hours:.0f} h at -20 to 40 °C", names


def in_words(seconds: float) -> str:
    size, unit = next(
        each for each in ((DAY_S, "days"), (3600, "h"), (60, "min"), (1, "s"), (0, "")) if seconds >= 2 * each[0]
    )
    return f"{seconds / max(size, 1):.3g} {unit or 's'}"


def delays(pool: ProcessPoolExecutor) -> None:
    rows = []
    for name in (name for name in NAMES if name != "offline"):
        found = np.array(list(pool.map(partial(delay_s, name), FAULTY)))
        times = [in_words(each(found)) for each in (np.nanmedian, np.nanmax)]
        rows.append([f"`{name}`", INJECTED[name], f"{np.isfinite(found).sum()} of {len(found)}", *times])
    publish(PAGE, "delays", pd.DataFrame(rows, columns=["Alert", "Injected", "Found", "Median delay", "Longest"]))


def healthy(pool: ProcessPoolExecutor) -> None:
    simulated = [name for names in pool.map(raised_when_healthy, HEALTHY) for name in names]
    sets = [(f"Simulated: {len(HEALTHY)} packs of 16 cells, for {HEALTHY_DAYS} days", simulated), raised_on_drives()]
    counted = [
        (what, ", ".join(f"{n} `{name}`" for name, n in Counter(names).items()) or "None") for what, names in sets
    ]
    publish(PAGE, "healthy", pd.DataFrame(counted, columns=["Healthy", "Alerts raised"]))


def odd(pool: ProcessPoolExecutor) -> None:
    rows = []
    for cause, injected in odd_cells.INJECTED.items():
        rows.append([f"`{cause}`", injected])
        for make in odd_cells.CURVES.values():
            found = [each for run in pool.map(partial(odd_cells.suspects_with, cause, make), ODD) for each in run]
            own = [each.cause for each in found if each.cell == odd_cells.ODD]
            rows[-1].append(f"{len(own)}, {own.count(cause)}, {len(found) - len(own)}")
    publish(PAGE, "odd", pd.DataFrame(rows, columns=["Cause", "Injected", *odd_cells.CURVES]))


def main() -> None:
    """The arguments name the tables. With none, it makes all."""
    tables = {each.__name__: each for each in (delays, healthy, odd)}
    with ProcessPoolExecutor(2) as pool:
        for name in sys.argv[1:] or tables:
            tables[name](pool)


if __name__ == "__main__":
    main()
