"""The default filter: an extended Kalman filter that also estimates the ways in which the model is wrong.

A model's error is not white noise. It lasts, and a filter that takes it for noise reads it as SOC, with
confidence. So each lasting error has a state here; docs/model.md explains them.
"""

from typing import Any

from cellgauge.cell.equations import clip
from cellgauge.cell.tables import Tables
from cellgauge.filters.base import Method, Reading, runner
from cellgauge.filters.default.gaps import DISAGREEMENTS, RESUME, forget_load, watch_gap
from cellgauge.filters.default.output import report
from cellgauge.filters.default.start import OPENING_S, RESTING_C_RATE, revise_past
from cellgauge.filters.default.states import CELL_FIELDS, OFFSET, PACK_FIELDS, SETTINGS, on_swap
from cellgauge.filters.default.update import constrain, measure, predict
from cellgauge.numerics.compiled import kernel
from cellgauge.numerics.simd import lane_sum, where

ACTIVITY_S = 300.0


@kernel
def _advance(tables: Tables, tuning: Any, load: Any, pack: Any, cell: Any, step: Any, reading: Reading) -> None:
    cell.state[OFFSET] += where(cell.say > 0, pack.poor_offset_a - cell.state[OFFSET], 0.0)
    cell.soc = clip(cell.soc + predict(cell, tuning, pack, step), 0.0, 1.0)
    if pack.opening_s < OPENING_S:
        revise_past(cell, tuning, pack.past_a)
    if pack.broken:
        cell.since_gap = cell.disagreements = 0.0
    if pack.resumed:
        cell.disagreements = RESUME
        forget_load(load)
    slope_v = measure(tables, tuning, load, pack, cell, step, reading)
    constrain(cell)
    report(tables, load, cell, tuning, step, slope_v)
    say = where(cell.voltages > 0, cell.say, 0.0)
    pack.offsets_a += lane_sum(say * cell.offset_a)
    pack.poor_offsets_a += lane_sum(say * cell.state[OFFSET])
    pack.says += lane_sum(say)
    pack.disagreeing += lane_sum(where(cell.disagreements >= DISAGREEMENTS, say, 0.0))


@kernel
def _watch_load(constants: Any, load: Any, pack: Any, step: Any) -> None:
    watch_gap(constants, load, pack, step)
    elapsed_s = step.step_s + step.gap_s
    pack.change_a, kept = step.current_a - load.branch_a[0], ACTIVITY_S / (ACTIVITY_S + elapsed_s)
    pack.activity_as = kept * pack.activity_as + abs(step.current_a) * (step.step_s + 1e-3) + 1e-30
    pack.activity_s = kept * pack.activity_s + step.step_s + 1e-3
    if pack.resumed:
        pack.opening_s = pack.opening_as = elapsed_s = 0.0
    if pack.opening_s < OPENING_S:
        if pack.opening_s + elapsed_s == 0:
            pack.opened_loaded = abs(step.current_a) > RESTING_C_RATE * constants.capacity_ah
        pack.opening_s += elapsed_s
        pack.opening_as += step.current_a * step.step_s
        # Half a minute of rest is added, so that the very first samples do not decide the mean.
        pack.past_a = pack.opened_loaded * pack.opening_as / (pack.opening_s + 30)


@kernel
def _share_offset(constants: Any, load: Any, pack: Any, step: Any) -> None:
    """One sensor serves the string. The cells' model errors are alike, so their mean is trusted no more than one."""
    if pack.says:
        pack.offset_a, pack.poor_offset_a = pack.offsets_a / pack.says, pack.poor_offsets_a / pack.says
        pack.disagreeing /= pack.says
    pack.offsets_a = pack.poor_offsets_a = pack.says = 0.0


METHODS = [
    Method("default", SETTINGS, runner(_advance, _watch_load, _share_offset), CELL_FIELDS, PACK_FIELDS, on_swap=on_swap)
]
