"""Runs with a known SOC, disturbed as the field would disturb them, to score a filter on."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from cellgauge.cell.simulation import load_voltage_v, simulate
from cellgauge.cell.tables import Tables
from cellgauge.filters.base import OUTPUTS, SOC, SOC_STD, Method
from cellgauge.fitting.runs import Run
from cellgauge.numerics.arrays import Floats, Ints
from cellgauge.signals.screening import Steps

MAX_STEPS = 1_400_000
"""In all the trials together, which bounds the time that tuning takes."""
SCORED_POINTS = 200
"""The number of evenly spaced moments at which a trial is scored."""
REST_SAMPLES = 30
"""The number of samples of rest that are put before a parked start."""
REST_STEP_S = 4.0
"""The time between those samples."""
RESISTANCE_STD = 0.15
"""Between cells, in every trial. The model was fitted to these very runs, so tuning would trust its resistance."""
KINDS = ("wrong_start", "mid_run", "offset", "mid_run", "noise", "aged", "parked", "offset")
"""The kinds of trial, in turn. A kind that is named twice counts twice."""


@dataclass(frozen=True)
class Trial:
    """One disturbed run: what the filter is given, the true SOC, and the rows that are scored."""

    kind: str
    steps: Steps
    soc: Floats
    scored: Ints
    initial_soc: float | None
    capacity_ah: float

    def estimate(self, method: Method, tables: Tables, tuning: Mapping[str, Floats | float], rivals: int = 1) -> Floats:
        """SOC's error and its stated standard deviation, as (2, rivals, scored steps). Each rival has its settings."""
        state = method.start(tables, rivals, tuning, self.initial_soc)
        out = np.empty((len(self.steps), OUTPUTS, rivals))
        state.cells["capacity_ah"] = self.capacity_ah
        state.run(self.steps, out)
        return np.stack([out[self.scored, SOC].T - self.soc[self.scored], out[self.scored, SOC_STD].T])


def make_trials(tables: Tables, runs: list[Run], most_steps: int = MAX_STEPS, seed: int = 0) -> list[Trial]:
    """Each kind of trial on each run, as far as `most_steps` allows. Runs most like service come first."""
    rng = np.random.default_rng(seed)
    deep = [_thinned(run) for run in runs if np.ptp(run.soc) > 0.3] or runs
    dynamic = [run for run in deep if run.is_dynamic]
    chosen = dynamic if len(dynamic) >= 2 else deep
    trials: list[Trial] = []
    for turn in range(4 * len(KINDS) * len(chosen)):
        lap, number = divmod(turn, len(chosen))
        trials.append(_disturb(tables, chosen[number], KINDS[(lap + number) % len(KINDS)], rng))
        if turn >= 2 * len(KINDS) and sum(len(trial.steps) for trial in trials) > most_steps:
            break
    return trials


def _thinned(run: Run, most: int = 20_000) -> Run:
    """At most a sample a second, and at most `most` in all, with the current averaged so that no charge is lost."""
    spacing_s = max(1.0, run.time_s[-1] / most) if len(run) > most else 1.0
    rows = np.flatnonzero(np.diff(np.ceil(run.time_s / np.ceil(spacing_s) - 1e-3), append=np.inf))
    step_s = np.diff(run.time_s[rows], prepend=run.time_s[rows[0]])
    moved_as = 3600 * np.diff(run.charge_ah[rows], prepend=0)
    known = np.isfinite(run.voltage_v)
    area_vs = np.diff(np.cumsum(np.where(known, run.voltage_v, 0) * run.step_s)[rows], prepend=0)
    known_s = np.diff(np.cumsum(known * run.step_s)[rows], prepend=0)
    current_a = np.divide(moved_as, step_s, out=run.current_a[rows], where=step_s > 0)
    voltage_v = np.divide(area_vs, known_s, out=run.voltage_v[rows], where=known_s > 0)
    arrays = (run.time_s[rows], step_s, current_a, voltage_v, run.temperature_c[rows])
    return Run(run.log, *arrays, run.capacity_ah, run.soc[rows])


def _resting_before(tables: Tables, run: Run, first: int) -> Run:
    """The run, had the cell rested for a day just before row `first`. The rest's last samples are inserted there."""
    rows = np.insert(np.arange(len(run)), first, np.full(REST_SAMPLES, first))
    step_s, current_a, rest = run.step_s[rows], run.current_a[rows], slice(first, first + REST_SAMPLES)
    step_s[rest], current_a[rest], step_s[first] = REST_STEP_S, 0, 86400 * bool(first)
    arrays = (np.cumsum(step_s), step_s, current_a, run.voltage_v[rows], run.temperature_c[rows])
    rested = Run(run.log, *arrays, run.capacity_ah, run.soc[rows])
    error_v = (run.voltage_v - simulate(tables, run.steps(), run.soc))[rows]
    error_v[rest] = 0
    return replace(rested, voltage_v=simulate(tables, rested.steps(), rested.soc) + error_v)


def _disturb(tables: Tables, run: Run, kind: str, rng: np.random.Generator) -> Trial:
    first, settle_s, capacity_ah = 0, 60.0, run.capacity_ah
    initial_soc: float | None = float(np.clip(run.soc[0] + (0.2 if run.soc[0] < 0.5 else -0.2), 0, 1))
    if kind in ("mid_run", "parked"):
        away = np.abs(run.soc - run.soc[0])
        first, settle_s, initial_soc = int(np.argmax(away > rng.uniform(0.1, 0.65) * away.max())), 300.0, None
    # A test that starts full began at rest, even if its log opens under load.
    opens_loaded = first == 0 and run.soc[0] > 0.99 and abs(run.current_a[0]) > 0.1 * capacity_ah
    if kind == "parked" or opens_loaded:
        run = _resting_before(tables, run, first)
    grown = rng.uniform(0.1, 0.6) if kind == "aged" else rng.normal(0, RESISTANCE_STD)
    run = replace(run, voltage_v=run.voltage_v + grown * load_voltage_v(tables, run.steps(), run.soc))
    if kind == "offset":
        # A sensor is chosen to suit the load, so its offset costs a long run no more than a short one.
        c_rate = min(0.04, 0.1 / (run.time_s[-1] / 3600)) * rng.uniform(0.5, 1.2) * rng.choice([-1, 1])
        run = replace(run, current_a=run.current_a + c_rate * capacity_ah)
    elif kind == "noise":
        spikes_v = (rng.random(len(run)) < 0.01) * rng.normal(0, 0.2, len(run))
        voltage_v = run.voltage_v + rng.normal(0, 0.005, len(run)) + spikes_v
        run = replace(run, voltage_v=voltage_v, current_a=run.current_a + rng.normal(0, capacity_ah / 100, len(run)))
    elif kind == "aged":
        capacity_ah *= rng.uniform(0.98, 1.02)
    steps = run.steps()[first:]
    steps.string["step_s"][0] = 0
    scored_s = np.linspace(min(steps.time_s[0] + settle_s, steps.time_s[-1]), steps.time_s[-1], SCORED_POINTS)
    scored = np.searchsorted(steps.time_s, scored_s)
    return Trial(kind, steps, run.soc[first:].clip(0, 1), scored, initial_soc, capacity_ah)
