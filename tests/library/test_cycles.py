import itertools

import numpy as np
import pytest

from cellgauge.cell.catalogue import load_cell
from cellgauge.estimation.gauge import Gauge
from cellgauge.offline.replay import find_cycles
from cellgauge_sim.pack import CELL_TYPE, SimulatedPack
from tests.support.data import modelled, profile, samples_of, thevenin


def cycles_of(*stretches):
    return find_cycles(modelled(thevenin(), *profile(*stretches), 0.9)[0], thevenin(), 2)


def test_regeneration_and_a_short_stop_do_not_end_a_discharge_but_a_rest_does():
    (cycle,) = cycles_of(*[(100, -2), (10, 2), (60, 0)] * 20, (100, -2), (900, 0))
    assert (cycle.kind, cycle.ended_by) == ("discharge", "rest")
    assert (cycle.discharge_ah, cycle.charge_ah) == pytest.approx((2100 / 1800, 200 / 1800), abs=1e-6)
    assert (cycle.min_current_a, cycle.max_current_a) == (-2, 2)


def test_a_lasting_reversal_splits_the_cycles_at_the_turn():
    down, up = cycles_of((1800, -2), (900, 2))
    assert [(each.kind, each.ended_by) for each in (down, up)] == [("discharge", "reversal"), ("charge", "end")]
    assert down.end_s == up.start_s == 1800
    assert (down.discharge_ah, down.charge_ah, up.charge_ah) == pytest.approx((1, 0, 0.5))
    assert down.trace.current_a == pytest.approx([-2] * 64)


def test_a_gap_ends_a_cycle_and_nothing_is_counted_across_it():
    time_s = np.concatenate([np.arange(901), 50_000 + np.arange(901)])
    cycles = find_cycles(samples_of(time_s, -2, 3.7), None, 2)
    assert [(each.ended_by, each.discharge_ah) for each in cycles] == [("gap", 0.5), ("end", 0.5)]


def test_capacity_is_measured_between_two_rests():
    aged = thevenin().model_copy(update={"capacity_ah": 1.6})
    (cycle,) = find_cycles(modelled(aged, *profile((60, 0), (2000, -2), (900, 0)), 0.9)[0], thevenin(), 2)
    assert cycle.cells.measured_ah == pytest.approx([1.6], abs=0.005)


def test_lfps_plateau_is_no_anchor():
    samples, _ = modelled("a123-lfp", *profile((60, 0), (1700, -1), (3600, 0)), 0.64)
    (cycle,) = find_cycles(samples, load_cell("a123-lfp"), 2)
    assert cycle.cells.measured_ah == [None]


def test_summaries_do_not_depend_on_blocks_or_restarts():
    samples, cuts = SimulatedPack(4, cells=2).read(40_000), [0, 1, 777, 5000, 5001, 21_345, 40_000]
    whole, parts, snapshot = [], [], None
    Gauge(CELL_TYPE, 2).run(samples, whole.append)
    for first, end in itertools.pairwise(cuts):
        gauge = Gauge(CELL_TYPE, 2)
        if snapshot:
            gauge.restore(snapshot)
        gauge.run(samples[first:end], parts.append)
        snapshot = gauge.snapshot()
    assert len(whole) > 4
    assert parts == whole


def test_for_a_cell_fitted_under_load_the_cut_off_is_empty_and_the_rebound_after_it_is_no_anchor():
    cell = thevenin().model_copy(update={"coverage": thevenin().coverage.model_copy(update={"slow_discharge": False})})
    resistive = thevenin().scaled_to(0.5).model_copy(update={"capacity_ah": 2})
    samples, _ = modelled(resistive, *profile((60, 0), (2952, -2), (900, 0)), 1.0)
    (cycle,) = find_cycles(samples, cell, 2)
    assert cycle.cells.measured_ah == pytest.approx([1.64], abs=0.01)
    assert find_cycles(samples, thevenin(), 2)[0].cells.measured_ah == pytest.approx([2], abs=0.02)
