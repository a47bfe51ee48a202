"""Cutting logs into unbroken runs, and working out from voltage and current alone how full the cell is along each.

The constants were set by hand during development.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.ndimage import median_filter

from cellgauge.errors import CellgaugeError
from cellgauge.logs.log import Log
from cellgauge.numerics.arrays import Flags, Floats, Ints
from cellgauge.signals.samples import GAP_S, Samples
from cellgauge.signals.screening import Screen, Steps

MIN_SAMPLES = 20
"""A run with fewer voltages is left out."""
SLOW_C_RATE = 0.11
"""Under this current the voltage is near enough to the open-circuit voltage to tell full from it."""
WARM_C = 15.0
"""A colder cell reaches its voltage limits well before it is full or empty."""
MAX_FADE = 0.02
"""Of a log of plain cycling, cycles are used until this share of the capacity has faded."""
MAX_CYCLES = 10
"""Of a log of plain cycling, at most this many cycles are used."""


@dataclass(frozen=True)
class Run:
    """One cell's samples between gaps. Every array is (samples,)."""

    log: str
    time_s: Floats
    step_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats
    capacity_ah: float = np.nan
    soc: Floats = field(default_factory=lambda: np.empty(0))
    """Empty until the run has been placed, by a full point or by the fit."""
    full_row: int | None = None
    """The first point at which the cell is known to be full."""

    def __len__(self) -> int:
        return len(self.time_s)

    @property
    def charge_ah(self) -> Floats:
        """The net charge since the run's start."""
        return np.cumsum(self.current_a * self.step_s) / 3600

    @property
    def is_dynamic(self) -> bool:
        """Whether it is like service: much of it is under a load that has changed within the last minute."""
        changed = np.abs(np.diff(self.current_a, prepend=0)) > 0.05 * self.capacity_ah
        since_s = self.time_s - np.maximum.accumulate(np.where(changed, self.time_s, -np.inf))
        loaded = np.abs(self.current_a) > 0.01 * self.capacity_ah
        return bool(self.step_s[loaded & (since_s < 60)].sum() > 0.2 * self.step_s.sum())

    def starting_at(self, soc: float) -> "Run":
        """The run with its SOC counted from this initial value."""
        return replace(self, soc=soc + self.charge_ah / self.capacity_ah)

    def steps(self) -> Steps:
        """The run as a filter takes it."""
        samples = Samples(self.time_s, self.current_a, self.voltage_v[:, None], self.temperature_c[:, None])
        return Screen(1, np.inf, np.inf)(samples)


@dataclass(frozen=True)
class Survey:
    """What the logs show before any model is fitted."""

    runs: list[Run]
    capacity_ah: float
    min_voltage_v: float
    max_voltage_v: float
    notes: list[str]


@dataclass(frozen=True)
class _Discharge:
    """From a full point down to the cut-off voltage."""

    run: int
    charge_ah: float
    temperature_c: float
    """At the start, before the cell has warmed itself."""
    steady_a: float
    """The current, or NaN where it varied."""


def survey(logs: Sequence[Log], capacity_ah: float | None = None, gap_s: float = GAP_S) -> Survey:
    """Cut logs into runs, find the capacity and the voltage limits, and count SOC from the full points."""
    by_log = [runs for log in logs if (runs := _split(log, gap_s))]
    everything = [run for runs in by_log for run in runs]
    swing_ah = max((float(np.ptp(run.charge_ah)) for run in everything), default=0.0)
    if swing_ah == 0:
        raise CellgaugeError("No log holds a charge or a discharge. Add a discharge from full to empty.")
    if capacity_ah and not 0.3 < swing_ah / capacity_ah < 1.5:
        raise CellgaugeError(
            f"The deepest charge or discharge moves {swing_ah:.3g} Ah, but --capacity-ah is {capacity_ah:g}. Check"
            " that current is in amperes and time in seconds, or add a discharge from full to empty."
        )
    slow_a = SLOW_C_RATE * (capacity_ah or swing_ah)
    top_v = _top_voltage(everything, slow_a)
    fulls = [[_full_points(run, top_v, slow_a) for run in runs] for runs in by_log]
    if not any(len(points) for log in fulls for points in log):
        raise CellgaugeError(
            "No log shows the cell full. Add one that opens at rest after a full charge,"
            " or that holds a charge with its constant-voltage phase."
        )
    discharges = [_discharges(runs, points) for runs, points in zip(by_log, fulls, strict=True)]
    capacity_ah = capacity_ah or _capacity([found for log in discharges for found in log])
    placed: list[Run] = []
    notes: list[str] = []
    for runs, points, deep in zip(by_log, fulls, discharges, strict=True):
        own_ah, kept = capacity_ah, len(runs)
        if fresh := _fresh_cycles(deep):
            if np.median([found.temperature_c for found in fresh]) >= WARM_C:
                own_ah = float(np.median([found.charge_ah for found in fresh]))
            if len(fresh) < len(deep):
                kept = fresh[-1].run + 1
                last = sum(found.run == kept - 1 for found in fresh)
                runs[kept - 1], points[kept - 1] = _first_cycles(runs[kept - 1], points[kept - 1], last)
                notes.append(f"{runs[0].log}: the first {len(fresh)} of {len(deep)} cycles were used, as cells age.")
        placed += [_place(run, full, own_ah) for run, full in zip(runs[:kept], points[:kept], strict=True)]
    return Survey(placed, capacity_ah, _bottom_voltage(placed), round(top_v, 2), notes)


def runs_of_cell(logs: Sequence[Log], capacity_ah: float, top_v: float, gap_s: float) -> list[Run]:
    """The runs of a cell whose capacity and top voltage are known. A run with no full point has no SOC."""
    runs = [run for log in logs for run in _split(log, gap_s)]
    return [_place(run, _full_points(run, top_v, SLOW_C_RATE * capacity_ah), capacity_ah) for run in runs]


def first_full_row(steps: Steps, capacity_ah: float, top_v: float) -> int | None:
    """The first row of one cell's steps at which the cell is full, or None."""
    rows = np.flatnonzero(steps.string["usable"] & np.isfinite(steps.voltage_v[:, 0]))
    step_s, current_a = steps.string["step_s"][rows], steps.string["current_a"][rows]
    run = Run("", np.cumsum(step_s), step_s, current_a, steps.voltage_v[rows, 0], steps.temperature_c[rows, 0])
    points = _full_points(run, top_v, SLOW_C_RATE * capacity_ah) if len(rows) else []
    return int(rows[points[0]]) if points else None


def _split(log: Log, gap_s: float) -> list[Run]:
    """A string is fitted by its middle cell's voltage at each sample."""
    steps = Screen(log.samples.cells, np.inf, gap_s)(log.samples)
    usable = steps.string["usable"]
    pack, voltage_v = steps.string[usable], np.sort(steps.voltage_v[usable], axis=1)
    middle = np.maximum(np.isfinite(voltage_v).sum(axis=1) - 1, 0) // 2
    columns = (
        pack["step_s"],
        pack["current_a"],
        voltage_v[np.arange(len(middle)), middle],
        steps.temperature_c[usable].mean(axis=1),
    )
    runs = []
    for rows in np.split(np.arange(len(pack)), np.flatnonzero(pack["gap_s"])):
        step_s, current_a, volts, celsius = (column[rows] for column in columns)
        if np.isfinite(volts).sum() >= MIN_SAMPLES:
            runs.append(Run(log.name, np.cumsum(step_s), step_s, current_a, volts, celsius))
    return runs


def _steady_v(run: Run) -> Floats:
    """The voltage without spikes and dropouts."""
    known = np.isfinite(run.voltage_v)
    return median_filter(np.interp(run.time_s, run.time_s[known], run.voltage_v[known]), 5, mode="nearest")


def _top_voltage(runs: list[Run], slow_a: float) -> float:
    """The voltage at which charging ends, or NaN if the logs never come near one."""
    peaks = []
    for run in runs:
        voltage_v = np.where(np.abs(run.current_a) <= slow_a, _steady_v(run), 0)
        peaks.append((voltage_v.max(), voltage_v[run.current_a > 0.05 * slow_a].max(initial=0)))
    any_v, charging_v = np.array(peaks).T
    near_v = any_v.max() - 0.06
    if near_v < 0:
        return np.nan
    top_v = float(np.median(charging_v[charging_v > near_v] if charging_v.max() > near_v else any_v[any_v > near_v]))
    charged_to_it = any(len(_charge_ends(run, top_v, slow_a)) for run in runs)
    # No common chemistry is full at rest in this range: LFP is below it and the others are above.
    return np.nan if 3.7 < top_v < 4.0 and not charged_to_it else top_v


def stretches(flags: Flags) -> Ints:
    """The first and last row of each stretch of true flags, as (stretches, 2)."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2) - np.array([0, 1])


def _charge_ends(run: Run, top_v: float, slow_a: float) -> list[int]:
    """Where a lasting charge ends slowly at the top voltage."""
    at_top = _steady_v(run) >= top_v - 0.03
    ends = []
    for first, last in stretches(run.current_a > 0.05 * slow_a):
        tapered = run.current_a[last] < 0.5 * run.current_a[first : last + 1].max()
        lasting = run.time_s[last] - run.time_s[first] >= 300
        slow = run.current_a[last] <= slow_a
        if lasting and slow and at_top[max(last - 3, first) : last + 1].any():
            ends += [last] if tapered or run.temperature_c[last] >= WARM_C else []
    return ends


def _full_points(run: Run, top_v: float, slow_a: float) -> list[int]:
    points = _charge_ends(run, top_v, slow_a)
    first = int(np.argmax(np.isfinite(run.voltage_v)))
    if abs(run.current_a[first]) <= slow_a and run.voltage_v[first] >= top_v - 0.06:
        points.insert(0, first)
    # Topping up, as when a pulse test returns a pulse's charge, does not fill the cell again.
    charge_ah = run.charge_ah
    distinct = points[:1]
    for point in points[1:]:
        if np.ptp(charge_ah[distinct[-1] : point + 1]) > slow_a:
            distinct.append(point)
    return distinct


def _discharges(runs: list[Run], fulls: list[list[int]]) -> list[_Discharge]:
    found = []
    for number, (run, points) in enumerate(zip(runs, fulls, strict=True)):
        charge_ah = run.charge_ah
        for first, end in zip(points, [*points[1:], len(run)], strict=False):
            rows = slice(first, first + int(np.argmin(charge_ah[first:end])) + 1)
            moved_ah = -(run.current_a * run.step_s)[rows].clip(max=0) / 3600
            voltage_v, current_a = run.voltage_v[rows], run.current_a[rows]
            if moved_ah.sum() == 0:
                continue
            halfway = np.searchsorted(np.cumsum(moved_ah), moved_ah.sum() / 2)
            usual_v = np.nanmedian(voltage_v[max(halfway - 50, 0) : halfway + 50])
            if np.nanmin(voltage_v[halfway:], initial=np.inf) < usual_v - 0.4:
                steady = moved_ah[np.abs(current_a / current_a[halfway] - 1) < 0.05].sum() > 0.95 * moved_ah.sum()
                depth_ah = charge_ah[first] - charge_ah[rows][-1]
                steady_a = current_a[halfway] if steady else np.nan
                found.append(_Discharge(number, float(depth_ah), run.temperature_c[first], steady_a))
    return found


def _capacity(discharges: list[_Discharge]) -> float:
    """The deepest discharge at room temperature, or failing that at any."""
    if not discharges:
        raise CellgaugeError(
            "No log runs from full to empty, so the capacity is unknown. Add such a discharge, or give --capacity-ah."
        )
    deepest_ah = max(found.charge_ah for found in discharges)
    at_room = [found.charge_ah for found in discharges if 20 <= found.temperature_c <= 30]
    return max(at_room) if max(at_room, default=0) > 0.97 * deepest_ah else deepest_ah


def _fresh_cycles(discharges: list[_Discharge]) -> list[_Discharge]:
    """For a log that repeats one constant-current cycle, the cycles before the cell has aged; else none."""
    early = discharges[:MAX_CYCLES]
    if len(early) < 3:
        return []
    currents_a = np.array([found.steady_a for found in early])
    if not np.ptp(currents_a) < 0.1 * np.abs(currents_a).max() or np.ptp([found.temperature_c for found in early]) > 8:
        return []
    usual_ah = np.median([found.charge_ah for found in early[:3]])
    return early[: 1 + max(n for n, found in enumerate(early) if found.charge_ah >= (1 - MAX_FADE) * usual_ah)]


def _first_cycles(run: Run, fulls: list[int], cycles: int) -> tuple[Run, list[int]]:
    if len(fulls) <= cycles:
        return run, fulls
    names = ("time_s", "step_s", "current_a", "voltage_v", "temperature_c")
    return replace(run, **{name: getattr(run, name)[: fulls[cycles] + 1] for name in names}), fulls[: cycles + 1]


def _place(run: Run, fulls: list[int], capacity_ah: float) -> Run:
    """Count SOC from the full points. What does not add up between two is taken off the charging between them."""
    if not fulls:
        return replace(run, capacity_ah=capacity_ah)
    charge_ah = run.charge_ah
    charged_ah = np.cumsum(run.current_a.clip(min=0) * run.step_s)
    soc = 1 + (charge_ah - np.interp(charged_ah, charged_ah[fulls], charge_ah[fulls])) / capacity_ah
    return replace(run, capacity_ah=capacity_ah, soc=soc, full_row=fulls[0])


def _bottom_voltage(runs: list[Run]) -> float:
    """The cut-off that most deep runs share."""
    lowest = np.array([_steady_v(run).min() for run in runs])
    return round(20 * float(np.percentile(lowest[lowest < lowest.min() + 0.3], 40))) / 20
