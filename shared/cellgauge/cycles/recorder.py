"""Compressing the samples into bins, from which the cell can be learnt with no use of the agent's own model.

The cell's equations are nearly linear within a bin, so they hold for the bin's means as they do for a sample.

The constants were set by hand during development.
"""

import math
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from cellgauge.cell.equations import SAMPLE_SPAN_S, decay, relax
from cellgauge.messages import LAGS_S, MAX_BINS, Record
from cellgauge.numerics.arrays import Floats, Records, listed
from cellgauge.numerics.compiled import compiled, kernel
from cellgauge.numerics.records import CompiledRecord, Shape, dtype_of
from cellgauge.signals.screening import Step, Steps

BIN_CHARGE = 0.0125
"""A bin ends when its net charge reaches this share of the rating."""
BIN_THROUGHPUT = 0.04
"""A bin also ends when its throughput reaches this share of the rating."""
BIN_V = 0.03
"""A bin also ends when the voltage has moved this far under a steady current."""
SHORTEST_S = 30.0
"""The length of the first bin after a step of current. Later bins double, to follow the relaxation."""
LONGEST_S = 600.0
"""The longest bin under load. At rest, bins go on doubling."""
STEADY_C_RATE = 0.1
"""A larger change of current is a step, if the current was steady for `STEADY_S`."""
STEADY_S = 120.0
"""See `STEADY_C_RATE`."""
RESTING_C_RATE = 0.005
"""A smaller current is rest."""
HOLE_S = 90.0
"""Over a longer interval between samples, the charge is uncertain by `HOLE_ERROR`."""
HOLE_ERROR = 0.3
"""The standard deviation of that charge, as a share of it."""


class _Bin(CompiledRecord):
    """One bin's sums. The field names are stored."""

    end_s: float
    gap_s: float
    span_s: float
    samples: float
    net_as: float
    moved_as: float
    count_as2: float  # the variance of `net_as`
    weight: float  # from here to `lags`: over the samples that had a voltage, each weighted by its interval
    volts: float
    celsius: float
    amperes: float
    position_as: float
    lags: Annotated[Floats, Shape(len(LAGS_S))]
    first_v: float
    step_va: float  # over the changes between samples: two sums from which the resistance follows
    step_a2: float


class _Progress(CompiledRecord):
    """What carries over from one bin to the next. The field names are stored."""

    closed: int  # the number of bins, and so the index of the open one
    lag_a: Annotated[Floats, Shape(len(LAGS_S))]
    last_a: float
    last_v: float
    steady_a: float
    steady_s: float
    since_step_s: float
    since_gap_s: float


_BIN, _PROGRESS = dtype_of(_Bin), dtype_of(_Progress)


class Recorder:
    """The bins of the open cycle, for the string's mean cell."""

    def __init__(self, rated_ah: float) -> None:
        self._rated_ah = rated_ah
        self._progress, self._bins = np.zeros(1, _PROGRESS), np.zeros(MAX_BINS, _BIN)

    def add_steps(self, steps: Steps) -> None:
        """Add a block of steps to the bins."""
        _add_steps(
            self._progress, self._bins, self._rated_ah, steps.time_s, steps.string, steps.voltage_v, steps.temperature_c
        )

    def close(self, until_s: float | None = None) -> Record | None:
        """The bins since the last call. Those that end after `until_s` are kept for the next."""
        used = int(self._progress["closed"][0]) + 1
        count = used if self._bins["samples"][used - 1] else used - 1
        if until_s is not None:
            count = int(np.flatnonzero(np.append(True, self._bins["end_s"][: used - 1] <= until_s))[-1])
        bins = self._bins[:count].copy()
        self._bins[...] = np.concatenate([self._bins[count:], np.zeros(count, _BIN)])
        self._progress["closed"] = max(used - 1 - count, 0)
        return _as_record(bins) if count else None

    def state(self) -> dict[str, NDArray[Any]]:
        """The arrays of a snapshot, under their stored names."""
        return {"record_progress": self._progress, "record_bins": self._bins}


def _as_record(bins: Records) -> Record:
    def rounded(values: Floats) -> list[float]:
        return [float(f"{value:.5g}") for value in values]

    weight = np.where(bins["weight"] > 0, bins["weight"], np.inf)
    return Record(
        end_s=bins["end_s"][-1],
        gap_s=listed(bins["gap_s"], 1),
        span_s=listed(bins["span_s"], 2),
        samples=bins["samples"].astype(int).tolist(),
        charge_ah=rounded(bins["net_as"] / 3600),
        charge_std_ah=rounded(np.sqrt(bins["count_as2"]) / 3600),
        mean_charge_ah=rounded(bins["position_as"] / weight / 3600),
        voltage_v=listed(np.where(bins["weight"] > 0, bins["volts"] / weight, np.nan), 4),
        temperature_c=listed(bins["celsius"] / weight, 1),
        current_a=rounded(bins["amperes"] / weight),
        lagged_a=[rounded(lag / weight) for lag in bins["lags"].T],
        step_a=rounded(np.sqrt(bins["step_a2"])),
        step_ohm=rounded(bins["step_va"] / np.where(bins["step_a2"] > 0, bins["step_a2"], np.inf)),
    )


@kernel
def _next_bin(progress: _Progress, bins: Records) -> None:
    """Close the open bin. With no room for another, the oldest is lost, and its time becomes a gap."""
    if not bins[progress.closed].samples:
        return
    if progress.closed < len(bins) - 1:
        progress.closed += 1
        return
    bins[1].gap_s += bins[0].gap_s + bins[0].span_s
    for row in range(len(bins) - 1):
        bins[row] = bins[row + 1]
    last = bins[len(bins) - 1]
    last.gap_s = last.span_s = last.samples = last.net_as = last.moved_as = last.count_as2 = 0.0
    last.weight = last.volts = last.celsius = last.amperes = last.position_as = last.step_va = last.step_a2 = 0.0
    for lag in range(len(LAGS_S)):
        last.lags[lag] = 0.0


@kernel
def _add(progress: _Progress, open_bin: _Bin, step: Step, mean_v: float, mean_c: float, rated_as: float) -> None:
    change_a, moved_as = step.current_a - progress.last_a, step.mean_a * step.step_s
    for lag in range(len(LAGS_S)):
        rested_a = progress.lag_a[lag] * decay(step.gap_s, LAGS_S[lag]) if step.gap_s > 0 else progress.lag_a[lag]
        progress.lag_a[lag] = relax(rested_a, step.mean_a, decay(step.step_s, LAGS_S[lag]))
        if step.mean_a != step.current_a:  # the sample shows the step's last moments
            moment = 1 - decay(min(SAMPLE_SPAN_S, step.step_s / 2), LAGS_S[lag])
            progress.lag_a[lag] += moment * (step.current_a - step.mean_a)
    open_bin.gap_s, open_bin.span_s = open_bin.gap_s + step.gap_s, open_bin.span_s + step.step_s
    open_bin.net_as, open_bin.moved_as = open_bin.net_as + moved_as, open_bin.moved_as + abs(moved_as)
    if not step.counted:  # the current may have changed at any moment between two samples
        open_bin.count_as2 += (change_a * step.step_s) ** 2 / 12 + (step.step_s > HOLE_S) * (HOLE_ERROR * moved_as) ** 2
    open_bin.count_as2 += (
        step.added_soc_std * rated_as * (step.added_soc_std * rated_as + 2 * math.sqrt(open_bin.count_as2))
    )
    open_bin.samples += 1
    if not math.isnan(mean_v):
        weight = min(max(step.step_s, 0.01), HOLE_S)
        open_bin.first_v = open_bin.first_v if open_bin.weight else mean_v
        open_bin.weight += weight
        open_bin.volts += weight * mean_v
        open_bin.celsius += weight * mean_c
        open_bin.amperes += weight * step.current_a
        open_bin.position_as += weight * open_bin.net_as
        for lag in range(len(LAGS_S)):
            open_bin.lags[lag] += weight * progress.lag_a[lag]
        if progress.last_v > 0 and step.gap_s == 0 and step.step_s <= HOLE_S:
            open_bin.step_va += (mean_v - progress.last_v) * change_a
            open_bin.step_a2 += change_a**2
    progress.last_a, progress.last_v = step.current_a, 0.0 if math.isnan(mean_v) else mean_v


@kernel
def _is_full(progress: _Progress, open_bin: _Bin, rated_ah: float) -> bool:
    steady = progress.steady_s >= open_bin.span_s
    resting = steady and abs(progress.steady_a) < RESTING_C_RATE * rated_ah
    longest_s = max(SHORTEST_S, progress.since_step_s / 2)
    return bool(
        abs(open_bin.net_as) >= BIN_CHARGE * 3600 * rated_ah
        or open_bin.moved_as >= BIN_THROUGHPUT * 3600 * rated_ah
        or open_bin.span_s >= (longest_s if resting else min(longest_s, LONGEST_S))
        or (steady and open_bin.samples > 1 and progress.last_v > 0 and abs(progress.last_v - open_bin.first_v) > BIN_V)
    )


@compiled
def _add_steps(
    progresses: Records, bins: Records, rated_ah: float,
    time_s: Floats, steps: Records, voltage_v: Floats, temperature_c: Floats,
) -> None:  # fmt: skip
    progress = progresses[0]
    for row in range(len(steps)):
        step = steps[row]
        if not step.usable:
            continue
        total_v, total_c, measured_cells = 0.0, 0.0, 0
        for cell in range(voltage_v.shape[1]):
            known = not math.isnan(voltage_v[row, cell])
            total_v, measured_cells = total_v + (voltage_v[row, cell] if known else 0.0), measured_cells + known
            total_c += temperature_c[row, cell]
        changed = abs(step.current_a - progress.steady_a) > STEADY_C_RATE * rated_ah
        woke = abs(progress.steady_a) < RESTING_C_RATE * rated_ah < abs(step.current_a) / 2
        stepped = changed and progress.steady_s >= min(STEADY_S, progress.since_gap_s)
        if stepped or step.gap_s > 0 or step.step_s > HOLE_S or (woke and progress.steady_s > LONGEST_S):
            _next_bin(progress, bins)
        if stepped or step.gap_s > 0:
            progress.since_step_s = 0.0
        if changed or woke or step.gap_s > 0:
            progress.steady_a, progress.steady_s = step.current_a, 0.0
        else:
            progress.steady_a = relax(progress.steady_a, step.current_a, decay(step.step_s, SHORTEST_S))
            progress.steady_s += step.step_s
        progress.since_gap_s = 0.0 if step.gap_s > 0 else progress.since_gap_s + step.step_s
        progress.since_step_s += step.step_s
        open_bin = bins[progress.closed]
        _add(
            progress,
            open_bin,
            step,
            total_v / measured_cells if measured_cells else math.nan,
            total_c / voltage_v.shape[1],
            3600 * rated_ah,
        )
        open_bin.end_s = time_s[row]
        if _is_full(progress, open_bin, rated_ah):
            _next_bin(progress, bins)
