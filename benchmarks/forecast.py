"""The forecast backtested beside a straight line, on measured and generated lives. It rewrites docs/forecast.md."""

import json
from collections.abc import Iterator
from dataclasses import astuple, dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from benchmarks.manual import publish
from benchmarks.unseen import AGED, Aged
from cellgauge.cell.makes import shipped_library
from cellgauge.cell.priors import prior_cell
from cellgauge.health.forecast import History, Span, forecast
from cellgauge.health.installation import Installation
from cellgauge.offline.replay import find_cycles, track_health

PAGE = "forecast.md"
KEPT = Path(__file__).parents[1] / "build" / "forecast"
"""Tracked histories are kept here. Delete it after a change to tracking."""
ORIGINS = (0.3, 0.5, 0.7, 0.9)
"""Shares of the life at which a forecast is made."""
ENDS_OF_LIFE = (0.85, 0.8, 0.7)
"""Only one of PHM's cells reaches 0.8."""
SCORED = ("CALCE", "PHM")
WHOLE, SAME_AGE, NONE = SIBLINGS = "Whole lives", "As old as the cell", "None"


@dataclass(frozen=True)
class Life:
    """One cell's tracked SOH, and the truth to score a forecast by."""

    points: list[tuple[float, float, float, float]]
    """Every point that the tracker added to its history."""
    ends: dict[float, float]
    """The equivalent full cycles at which it truly reached each end of life."""

    def until(self, cycles: float) -> History:
        """The history as it stood after `cycles` equivalent full cycles."""
        return self._histories[int(np.searchsorted([point[0] for point in self.points], cycles, "right"))]

    @cached_property
    def _histories(self) -> list[History]:
        histories = [History()]
        for point in self.points:
            histories.append(histories[-1].with_point(*point))
        return histories


def kept_at(cell: str) -> Path:
    """The file that caches a cell's tracked history."""
    return KEPT / f"{cell}.json"


def measured_life(make: Aged, cell: str) -> Life:
    """Track a measured cell from its chemistry and rating alone. The tester's capacities give only `ends`."""
    log = make.batch.log(cell)
    if not kept_at(cell).exists():
        library, rated_ah = shipped_library().without(make.name), make.batch.rated_ah
        cycles = find_cycles(log.samples, prior_cell(make.family, library).scaled_to(rated_ah), rated_ah)
        rows = track_health(cycles, Installation(cycles[0].pack_spec, library=library), None)
        tracked = {
            "points": list(dict.fromkeys(row.history.points[-1] for row in rows if row.history.points)),
            "end_s": [cycle.end_s for cycle in cycles],
            "odometer": np.cumsum([cycle.moved_cycles for cycle in cycles]).tolist(),
        }
        KEPT.mkdir(parents=True, exist_ok=True)
        kept_at(cell).write_text(json.dumps(tracked))
    tracked, ends = json.loads(kept_at(cell).read_text()), {}
    tested = make.batch.soh(cell, lowest=0).rolling(11, center=True, min_periods=1).median()
    for end_of_life in ENDS_OF_LIFE:
        if tested.min() <= end_of_life:
            last_s = log.samples.time_s[log.cycle == tested.index[np.argmax(tested <= end_of_life)]][-1]
            ends[end_of_life] = float(np.interp(last_s, tracked["end_s"], tracked["odometer"]))
    return Life([tuple(point) for point in tracked["points"]], ends)


def measured_fleet(name: str) -> list[Life]:
    """The lives of all cells of a measured make."""
    return [measured_life(AGED[name], cell) for cell in AGED[name].batch.cells]


def generated_fleet(seed: int, packs: int = 4) -> list[Life]:
    """A made-up make: fade by a power of the cycles, often with a knee, tracked with an offset and wandering error."""
    rng, age = np.random.default_rng(seed), np.linspace(0, 4, 2001)
    power, knee_share, knee_power = rng.uniform(0.5, 1.1), max(rng.uniform(-0.3, 0.7), 0), rng.uniform(2, 6)
    pace_std, soh_std, offset = rng.uniform(0.05, 0.4), np.exp(rng.uniform(np.log(0.006), np.log(0.03))), rng.normal()
    lives = []
    for _ in range(packs):
        stress = np.exp(np.interp(age, np.arange(0, 4.1, 0.25), rng.normal(0, 0.2, 17)))
        worn = np.cumsum(stress) * age[1]
        knee = knee_share * (worn * np.exp(rng.normal(0, 0.12))) ** knee_power
        soh = rng.normal(1, 0.01) - 0.2 * ((1 - knee_share) * worn ** (power + rng.normal(0, 0.05)) + knee)
        cycles = 1000 * np.exp(rng.normal(0, pace_std)) * age
        ends = {end: float(cycles[np.argmax(soh <= end)]) for end in ENDS_OF_LIFE if soh.min() <= end}
        at = np.linspace(0, cycles[np.argmax(np.append(soh[:-1] <= 0.65, True))], 150)
        wander = lfilter([0.44], [1, -0.9], rng.normal(size=2 * len(at)))[len(at) :]
        tracked = np.interp(at, cycles, soh) + soh_std * (0.5 * offset + 0.5 * rng.normal() + 0.5 * wander)
        lives.append(Life([(n, 86400 * n, each, soh_std) for n, each in zip(at, tracked, strict=True)], ends))
    return lives


def straight_line(history: History, end_of_life: float, now: float) -> float:
    """The baseline: the cycles left after `now`, by a least-squares line through the history."""
    at, _, soh, _ = history.columns()
    slope, offset = np.polyfit(at, soh, 1)
    return max((end_of_life - offset) / slope - now, 0) if slope < 0 else np.inf


def backtest(fleet: list[Life], siblings: str) -> pd.DataFrame:
    """Each life in turn, with the others as siblings. Errors are shares of its life; the band is times the truth."""

    def rows(life: Life) -> Iterator[list[float]]:
        others = [other for other in fleet if other is not life and siblings != NONE]
        for end_of_life, end in life.ends.items():
            for origin in ORIGINS:
                now, true = origin * end, (1 - origin) * end
                history, known = life.until(now), [each.until(np.inf if siblings == WHOLE else now) for each in others]
                left = forecast(history, end_of_life, known).cycles_left or Span(None, None, None)
                low, expected, high = (np.inf if each is None else each for each in astuple(left))
                errors = np.abs(np.array([expected, straight_line(history, end_of_life, now)]) - true) / end
                yield [origin, *errors, low <= true <= high, low / true, expected / true, high / true]

    columns = ["origin", "ours", "line", "covered", "low", "expected", "high"]
    return pd.DataFrame([row for life in fleet for row in rows(life)], columns=columns)


def by_origin(table: pd.DataFrame) -> pd.DataFrame:
    """A backtest's median and worst figures, for each of `ORIGINS`."""
    groups = table.groupby(table.origin.map("{:.0%}".format))
    middle, worst = groups[["ours", "line", "low", "high"]].median(), groups[["ours", "line", "high"]].max()

    def figures(name: str, form: str) -> pd.Series:
        return middle[name].map(form.format) + worst[name].map(f" ({form})".format)

    columns = {"Forecast": figures("ours", "{:.0%}"), "Straight line": figures("line", "{:.0%}")}
    columns["Within the band"] = groups.covered.agg(lambda held: f"{held.sum()} of {len(held)}")
    columns["Band's top, times the truth"] = figures("high", "{:.1f}")
    return pd.DataFrame(columns).rename_axis("Made at").reset_index().replace(r"inf%?", "none", regex=True)


def summary(fleets: list[list[Life]]) -> pd.DataFrame:
    """The manual's table for these fleets, with each kind of siblings."""
    tables = {name: by_origin(pd.concat([backtest(fleet, name) for fleet in fleets])) for name in SIBLINGS}
    return pd.concat(tables, names=["Siblings"]).reset_index("Siblings")


if __name__ == "__main__":
    for scored in SCORED:
        publish(PAGE, scored.lower(), summary([measured_fleet(scored)]))
    publish(PAGE, "generated", summary([generated_fleet(seed) for seed in range(1000, 1020)]))
