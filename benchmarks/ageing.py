"""Resistance growth on measured lives. It rewrites a table of docs/health-accuracy.md."""

import numpy as np
import pandas as pd

from benchmarks.health import PAGE
from benchmarks.lives import NASA
from benchmarks.manual import publish
from cellgauge.cell.catalogue import load_cell
from cellgauge.offline.replay import find_cycles, health_of


def resistance() -> pd.DataFrame:
    """Beside the plain drop in voltage over the first sample of each discharge."""
    cell, rows = load_cell("nasa-18650"), []
    for name in NASA.cells:
        samples = NASA.log(name).samples
        growth = health_of(find_cycles(samples, cell, NASA.rated_ah))[-1].resistance_growth[0]
        step_a, step_v, step_s = np.diff([samples.current_a, samples.voltage_v[:, 0], samples.time_s])
        opening = (np.abs(step_a + 2) < 0.1) & (np.abs(samples.current_a[:-1]) < 0.1) & (step_s < 60)
        ohm = step_v[opening] / step_a[opening]
        rows.append([name, f"{growth:.0%}", f"{np.median(ohm[-10:]) / np.median(ohm[:10]) - 1:.0%}"])
    return pd.DataFrame(rows, columns=["Cell", "`resistance_growth`", "Plain dV/dI"])


if __name__ == "__main__":
    publish(PAGE, "resistance", resistance())
