"""The forecast backtested, and resistance growth, on measured lives. It rewrites tables of docs/health-accuracy.md."""

import numpy as np
import pandas as pd

from benchmarks.health import PAGE
from benchmarks.lives import CALCE, NASA, Batch
from benchmarks.manual import publish
from cellgauge.cell.catalogue import load_cell
from cellgauge.health.forecast import Span, forecast
from cellgauge.offline.replay import find_cycles, health_of

ORIGINS = (0.3, 0.5, 0.7, 0.9)
"""Shares of the life at which a forecast is made."""
ENDS_OF_LIFE = (0.8, 0.7)


def backtest(batch: Batch) -> pd.DataFrame:
    """SOH is tracked through the whole log, by networks that have not seen the cell. Errors are shares of its life."""
    rows = []
    for cell in batch.cells:
        log = batch.log(cell)
        summaries = find_cycles(log.samples, None, batch.rated_ah)
        tracked = health_of(summaries, batch.model_without(cell))
        odometer, time_s = np.cumsum([each.moved_cycles for each in summaries]), [each.end_s for each in summaries]
        tested = batch.soh(cell, lowest=0).rolling(11, center=True, min_periods=1).median()
        for end_of_life in ENDS_OF_LIFE:
            if tested.min() > end_of_life:
                continue
            last_s = log.samples.time_s[log.cycle == tested.index[np.argmax(tested <= end_of_life)]][-1]
            life = np.interp(last_s, time_s, odometer)
            for origin in ORIGINS:
                now = int(np.searchsorted(odometer, origin * life))
                left = forecast(tracked[now].history, end_of_life).cycles_left or Span(None, None, None)
                low, expected, high = (np.inf if each is None else each for each in vars(left).values())
                slope, offset = np.polyfit(odometer[: now + 1], [row.soh[0] for row in tracked[: now + 1]], 1)
                straight = max((end_of_life - offset) / slope - odometer[now], 0) if slope < 0 else np.inf
                true = life - odometer[now]
                errors = np.abs(np.array([expected, straight]) - true) / life
                rows.append([f"{origin:.0%}", *errors, low <= true <= high, low / true, high / true])
    return pd.DataFrame(rows, columns=["origin", "ours", "line", "covered", "low", "high"])


def by_origin(table: pd.DataFrame) -> pd.DataFrame:
    groups = table.groupby("origin")
    middle, worst = groups[["ours", "line", "low", "high"]].median(), groups[["ours", "line"]].max()

    def errors(name: str) -> pd.Series:
        return middle[name].map("{:.0%}".format) + worst[name].map(" ({:.0%})".format)

    columns = {"Forecast": errors("ours"), "Straight line": errors("line")}
    columns["Within the band"] = groups.covered.agg(lambda held: f"{held.sum()} of {len(held)}")
    columns["Band, times the truth"] = middle.low.map("{:.1f}".format) + middle.high.map(" to {:.1f}".format)
    return pd.DataFrame(columns).rename_axis("Made at").reset_index().replace(r"inf%?", "none", regex=True)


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
    publish(PAGE, "forecast", by_origin(backtest(CALCE)))
    publish(PAGE, "resistance", resistance())
