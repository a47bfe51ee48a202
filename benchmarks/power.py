"""The power limits against measured pulses. It rewrites that table of docs/accuracy.md.

A pulse shows which current takes the cell to some voltage in some time. So the estimator is stopped just before it,
told that this voltage is the cell's limit, and asked for the current.
"""

import numpy as np
import pandas as pd

from benchmarks.manual import publish
from cellgauge.cell.schema import Cell
from cellgauge.estimation.estimator import Estimator
from cellgauge.estimation.gauge import Gauge
from cellgauge.fitting.fit import fit_cell
from cellgauge.fitting.runs import stretches
from cellgauge.logs.log import Log
from scripts.reference import MEASURED

SLACK_S = 0.25
"""The testers' pulses of 10 s are logged as a little shorter."""


def pulse_errors(cell: Cell, log: Log) -> pd.DataFrame:
    """For each steady pulse from rest and each horizon that it lasts, the current's error as a share."""
    samples, gauge, taken, rows = log.samples, Gauge(cell, 1), 0, []
    uncapped = cell.coverage.model_copy(update={"current_a": (-30 * cell.capacity_ah, 30 * cell.capacity_ah)})
    for first, last in stretches(np.abs(samples.current_a) > 0.4 * cell.capacity_ah):
        elapsed_s = samples.time_s[first : last + 1] - samples.time_s[first - 1]
        if first == 0 or abs(samples.current_a[first - 1]) > 0.01 or elapsed_s[-1] > 60:
            continue
        gauge.run(samples[taken:first])
        taken = first
        for number, horizon_s in enumerate(limit.horizon_s for limit in gauge.pack.power_limits):
            end = first + int(np.abs(elapsed_s - horizon_s).argmin())
            pulse_a, reached_v = samples.current_a[end], samples.voltage_v[end, 0]
            steady = abs(np.median(samples.current_a[first : end + 1]) / pulse_a - 1) < 0.01
            if abs(elapsed_s[end - first] - horizon_s) <= SLACK_S and steady:
                bound = "min_voltage_v" if pulse_a < 0 else "max_voltage_v"
                asked = Estimator(cell.model_copy(update={bound: reached_v, "coverage": uncapped}))
                asked.restore(gauge.snapshot())
                limit = asked.pack.power_limits[number]
                error = (-limit.discharge_a if pulse_a < 0 else limit.charge_a) / pulse_a - 1
                rows.append({"horizon_s": horizon_s, "charging": pulse_a > 0, "error": error})
    return pd.DataFrame(rows)


def main() -> None:
    rows = []
    for name in ("samsung-30t", "panasonic-18650pf"):
        logs = MEASURED[name].logs()
        cell = fit_cell([log for log in logs if "hppc" not in log.name], name).cell
        errors = pd.concat([pulse_errors(cell, log) for log in logs if "hppc" in log.name])
        for (charging, horizon_s), error in errors.groupby(["charging", "horizon_s"]).error:
            pulse = f"{horizon_s} s {'charge' if charging else 'discharge'}"
            low, high = 100 * error.quantile([0.05, 0.95])
            rows.append((f"`{name}`", pulse, len(error), 100 * error.abs().median(), f"{low:+.0f} to {high:+.0f}"))
    columns = ["Cell", "Pulse", "Pulses", "Median error, %", "90 % lie in, %"]
    publish("accuracy.md", "power", pd.DataFrame(rows, columns=columns), digits=1)


if __name__ == "__main__":
    main()
