"""Which curves and capacities a pack's readings allow, by set membership and with no filter.

Each hypothesis is an OCV curve and a capacity. It keeps the interval in which SOC must lie: the counted charge moves
the interval, and the voltage narrows it, with wide room for another make's curve and a worn cell's resistance. Where
count and voltage leave no SOC at all, the distance between them adds to that hypothesis' misfit.

The margins were chosen by hand on the real packs and the worn cells of docs/alerts.md.
"""

import math
from typing import Annotated

import numpy as np

from cellgauge.cell.equations import clip, decay, relax
from cellgauge.cell.tables import COLDEST_C, KELVIN_STEP, TEMPERATURE_STEPS
from cellgauge.numerics.arrays import Floats, Records
from cellgauge.numerics.compiled import compiled, kernel, subroutine
from cellgauge.numerics.records import CompiledRecord, Shape, dtype_of

VOLTS = np.linspace(0, 5.5, 551)
"""Where a curve's SOC is tabulated."""
BIN_SAMPLES = 4
"""The fewest samples in a bin. Only a bin's extremes are used, so a wild reading can only widen the interval."""
BIN_S = 4.0
"""The shortest bin."""
CURVE_V = 0.06
"""The room for the error of the OCV curve."""
UNSEEN_V = 0.2
"""The further room for the overpotential of a load that came before a gap."""
UNSEEN_S = 300.0
"""The time constant with which that room fades."""
CHARGER_V = 0.1
"""Whatever the resistance, no charger holds every cell further than this above the range in which it may rest."""
LAGS_S = (60.0, 900.0)
"""The time constants of the lagged currents that bound the overpotential."""
HOLE_S = 180.0
"""Over a longer interval between samples, anything may have been charged or used."""
GAIN_ERROR = 0.05
"""The bound on the current sensor's relative error."""
OFFSET_C_RATE = 0.01
"""The bound on the current sensor's offset."""
MEMORY_RATINGS = 5.0
"""Misfit falls by a factor of e while this many times the rated charge is moved."""
MOST_MISFIT = 1.0
"""The cap on a misfit, in SOC."""
RAISE_MISFIT = 0.15
"""The misfit, in SOC, that rules a hypothesis out. A voltage outside its range gets there in `patience` samples."""
CLEAR_MISFIT = 0.05
"""The misfit below which the settings fit again."""

LASTING = 0
"""The column of `load_v` for the overpotential of a lasting 1C."""
AT_ONCE = 1
"""The column of `load_v` for the immediate overpotential of a step of 1C."""

HYPOTHESIS = np.dtype(
    [
        ("curve", "i8"),
        ("size", "f8"),  # its capacity over the rating, and negative for a current of the wrong sign
        ("resistance", "f8"),  # the most that it may have, over the model's
        ("verdict", "i8"),  # FITS, or the mistake that it stands for
        ("penalty", "f8"),  # more for a less likely mistake
        *((name, "f8") for name in ("low_soc", "high_soc", "misfit")),
    ]
)
"""One curve and capacity, with its interval of SOC and its misfit. The field names are stored."""
FITS = 0
"""The verdict that the settings fit. A positive verdict is the mistake that a hypothesis stands for."""
OVERRANGE = -1
"""The verdict that the current is impossible for the rating."""
NOTHING_FITS = -2
"""The verdict that every hypothesis is ruled out."""
STRONG_RESPONSE = -3
"""The verdict that steps of current move the voltage far more than the model's."""
WEAK_RESPONSE = -4
"""The verdict that steps of current move the voltage far less than the model's."""
STEP_V = 0.004
"""A change between two samples is a step if the voltage moves by more than this."""
STEP_C_RATE = 0.1
"""It is also a step if the current moves by more than this."""
STEP_S = 60.0
"""The longest time between the two samples of a step."""
LEAST_STEPS = 20.0
"""The steps that are needed to judge the response."""
STEP_KEPT = 0.999
"""The forgetting factor of the sums, for each step."""
CORRELATION = 0.8
"""The least correlation of the steps of current and voltage. With less, the two are not read at one moment."""


class _Progress(CompiledRecord):
    """The open bin, the lagged C-rates, the sums for the step response, and the verdict. The field names are stored."""

    samples: float
    span_s: float
    net: float  # the bin's net charge and its throughput, over the rating
    moved: float
    low_v: float
    high_v: float
    most_in: float  # the bin's largest C-rates, charging and discharging
    most_out: float
    lag_in: Annotated[Floats, Shape(len(LAGS_S))]
    lag_out: Annotated[Floats, Shape(len(LAGS_S))]
    since_gap_s: float
    overrange: float
    last_v: float
    step_c_rate: float  # the sample from which the next step is measured
    step_v: float
    steps: float
    modelled_v2: float
    measured_v2: float
    product_v2: float
    verdict: int


PROGRESS = dtype_of(_Progress)


@kernel
def _soc_at(curves: Floats, curve: int, voltage_v: float) -> float:
    return curves[curve, int(clip(voltage_v * 100 + 0.5, 0.0, curves.shape[1] - 1.0))]


@subroutine
def _close_bin(now: _Progress, bank: Records, curves: Floats, ranges_v: Floats, load_v: float, patience: float) -> None:
    """Move and narrow each hypothesis' interval by the open bin. `load_v` is the overpotential of a lasting 1C."""
    room_v, kept = CURVE_V + UNSEEN_V * decay(now.since_gap_s, UNSEEN_S), math.exp(-now.moved / MEMORY_RATINGS)
    for number in range(len(bank)):
        each = bank[number]
        size, reversed_ = abs(each.size), each.size < 0
        low_v = now.low_v - each.resistance * load_v * (now.most_out if reversed_ else now.most_in)
        high_v = now.high_v + each.resistance * load_v * (now.most_in if reversed_ else now.most_out)
        slack = (GAIN_ERROR * now.moved + OFFSET_C_RATE * min(size, 1.0) * now.span_s / 3600) / size
        low, high = each.low_soc + now.net / each.size - slack, each.high_soc + now.net / each.size + slack
        least, most = _soc_at(curves, each.curve, low_v - room_v), _soc_at(curves, each.curve, high_v + room_v)
        each.low_soc, each.high_soc = clip(low, least, most), clip(high, least, most)
        missed = max(low - most, least - high, 0.0)
        if max(low_v, now.low_v - CHARGER_V) > ranges_v[each.curve, 1] or high_v < ranges_v[each.curve, 0]:
            missed += RAISE_MISFIT * min(now.samples / patience, 1.01)
        each.misfit = min(kept * each.misfit + missed + 1e-30, MOST_MISFIT)


@kernel
def _add_step(now: _Progress, c_rate: float, voltage_v: float, step_v: float, follows: bool) -> None:
    """`step_v` is what a step of 1C adds to the model's voltage at once."""
    change, moved_v = c_rate - now.step_c_rate, voltage_v - now.step_v
    if follows and change != 0 and now.step_v > 0 and (abs(change) > STEP_C_RATE or abs(moved_v) > STEP_V):
        now.steps = STEP_KEPT * now.steps + (abs(change) > STEP_C_RATE / 100)
        now.modelled_v2 = STEP_KEPT * now.modelled_v2 + (change * step_v) ** 2
        now.measured_v2 = STEP_KEPT * now.measured_v2 + moved_v**2
        now.product_v2 = STEP_KEPT * now.product_v2 + change * step_v * moved_v
    now.step_c_rate, now.step_v = c_rate, voltage_v


@kernel
def _response_verdict(now: _Progress, responses: Floats) -> int:
    """`responses` are the least and the most that the voltage's steps may be, over the model's."""
    slack = 0.7 if now.verdict in (STRONG_RESPONSE, WEAK_RESPONSE) else 1.0
    if now.steps < LEAST_STEPS or now.product_v2 <= slack * CORRELATION * math.sqrt(now.modelled_v2 * now.measured_v2):
        return FITS
    times = now.product_v2 / now.modelled_v2
    return STRONG_RESPONSE if times > slack * responses[1] else WEAK_RESPONSE if slack * times < responses[0] else FITS


@subroutine
def _verdict(now: _Progress, bank: Records, patience: float, responses: Floats) -> int:
    """The verdict now. An earlier one stands until it is clearly contradicted, so that the alert does not flap."""
    if now.overrange >= patience or (now.verdict == OVERRANGE and now.overrange > 0):
        return OVERRANGE
    as_set, as_told, best, likeliest = math.inf, math.inf, math.inf, NOTHING_FITS
    for number in range(len(bank)):
        each = bank[number]
        as_set = min(as_set, each.misfit) if each.verdict == FITS else as_set
        as_told = min(as_told, each.misfit) if each.verdict == now.verdict else as_told
        if each.verdict != FITS and each.misfit < RAISE_MISFIT / 2 and each.misfit + each.penalty < best:
            best, likeliest = each.misfit + each.penalty, each.verdict
    if as_set < (RAISE_MISFIT if now.verdict == FITS or now.verdict <= STRONG_RESPONSE else CLEAR_MISFIT):
        return _response_verdict(now, responses)
    return now.verdict if now.verdict > 0 and (as_told < 2 * RAISE_MISFIT or likeliest == NOTHING_FITS) else likeliest


@compiled
def next_verdict(
    progress: Records, bank: Records, curves: Floats, ranges_v: Floats, load_v: Floats, responses: Floats,
    rated_ah: float, patience: float, first: int,
    steps: Records, voltage_v: Floats, temperature_c: Floats, overrange: Floats,
) -> int:  # fmt: skip
    """Update the hypotheses from row `first` on. Returns the row at which the verdict changes, or the count of rows.

    `curves` is the SOC of each curve at each of `VOLTS`, and `ranges_v` is each curve's range at rest. `load_v` is
    (temperatures, 2). `voltage_v` and `temperature_c` are (rows, cells), and `steps` and `overrange` are (rows,).
    """
    now = progress[0]
    for row in range(first, len(steps)):
        step, low_v, high_v, verdict = steps[row], math.inf, 0.0, now.verdict
        for cell in range(voltage_v.shape[1]):
            if not math.isnan(voltage_v[row, cell]):
                low_v, high_v = min(low_v, voltage_v[row, cell]), max(high_v, voltage_v[row, cell])
        c_rate, level = (
            step.current_a / rated_ah,
            int(clip((temperature_c[row, 0] - COLDEST_C) / KELVIN_STEP, 0.0, TEMPERATURE_STEPS)),
        )
        if overrange[row] and high_v:
            now.overrange = min(now.overrange + 1, 10 * patience)
            verdict = _verdict(now, bank, patience, responses)
        elif abs(c_rate) > OFFSET_C_RATE:
            now.overrange = max(now.overrange - 0.1, 0.0)
        if overrange[row] or step.gap_s > 0 or step.step_s > HOLE_S:
            now.samples = now.since_gap_s = now.span_s = now.net = now.moved = 0.0
        if step.usable:
            _add_step(
                now, c_rate, high_v, load_v[level, AT_ONCE], high_v > 0 and step.gap_s == 0 and step.step_s <= STEP_S
            )
            for lag in range(len(LAGS_S)):
                kept = LAGS_S[lag] / (LAGS_S[lag] + step.step_s + step.gap_s)
                now.lag_in[lag] = relax(now.lag_in[lag], max(c_rate, 0.0), kept)
                now.lag_out[lag] = relax(now.lag_out[lag], max(-c_rate, 0.0), kept)
            if not now.samples:
                now.low_v, now.high_v, now.most_in, now.most_out = math.inf, 0.0, 0.0, 0.0
            step_s = step.step_s * (step.step_s <= HOLE_S)
            now.span_s, now.net = now.span_s + step_s, now.net + step.mean_a / rated_ah * step_s / 3600
            now.moved, now.samples = now.moved + abs(c_rate) * step_s / 3600, now.samples + (high_v > 0)
            now.low_v, now.high_v = min(now.low_v, low_v), max(now.high_v, high_v)
            now.most_in = max(now.most_in, c_rate, now.lag_in[0], now.lag_in[1])
            now.most_out = max(now.most_out, -c_rate, now.lag_out[0], now.lag_out[1])
            if now.samples >= BIN_SAMPLES and now.span_s >= BIN_S:
                for number in range(len(bank) if not now.since_gap_s else 0):
                    bank[number].low_soc, bank[number].high_soc = -math.inf, math.inf
                _close_bin(now, bank, curves, ranges_v, load_v[level, LASTING], patience)
                now.since_gap_s, now.last_v = now.since_gap_s + now.span_s, (now.low_v + now.high_v) / 2
                now.samples = now.span_s = now.net = now.moved = 0.0
                verdict = _verdict(now, bank, patience, responses)
        if verdict != now.verdict:
            now.verdict = verdict
            return row
    return len(steps)
