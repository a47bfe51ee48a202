"""New cells and long gaps in a simulated pack's record, and the doubting of capacity tests."""

from dataclasses import replace

import numpy as np
import pytest

from cellgauge.cell.catalogue import load_cell
from cellgauge.health.doubt import doubt_of_test
from cellgauge.health.installation import Installation
from cellgauge.offline.replay import find_cycles, health_of
from cellgauge_sim.makes import FITTED, IRON_PHOSPHATE, MAKES, NICKEL_RICH
from cellgauge_sim.pack import SimulatedPack
from tests.support.data import respecified, simulated_cycles


@pytest.mark.parametrize("make", [MAKES[FITTED], MAKES[NICKEL_RICH], MAKES[IRON_PHOSPHATE]], ids=lambda m: m.cell_type)
def test_a_new_cell_is_found_again_and_every_cell_stays_in_its_band(make):
    pack, cell = SimulatedPack(1, cells=4, health=(0.84, 0.84), make=make), load_cell(make.cell_type, make.rated_ah)
    pack.plant["health"][1] = 0.72
    before = find_cycles(pack.read(48 * 3600), cell, make.rated_ah)
    installation = Installation(before[0].spec)
    for summary in before:
        installation.add_cycle(summary)
    tracker, others = installation.tracker, np.delete(installation.tracker.soh, 1)
    assert tracker.soh.argmin() == 1

    installation.replace_cells([2], before[-1].end_s)
    assert (np.delete(tracker.soh, 1), tracker.soh_std[1]) == (pytest.approx(others), pytest.approx(0.15, abs=0.01))
    pack.plant["health"][1] = 1.0
    for summary in find_cycles(pack.read(24 * 3600), cell, make.rated_ah):
        installation.add_cycle(summary)
        assert (np.abs(tracker.soh - pack.plant["health"]) < 3 * tracker.soh_std).all()
    assert (tracker.soh.argmax(), tracker.soh_std[1] < 0.08) == (1, True)


def test_new_cells_in_a_string_that_is_sensed_as_a_whole_leave_its_soh_unknown():
    cycles = [respecified(each, sensed="string", series=8) for each in simulated_cycles(1, 20, cells=1)]
    installation = Installation(cycles[0].spec)
    for summary in cycles[:-1]:
        installation.add_cycle(summary)
    assert installation.basis().known
    assert installation.replace_cells([5], cycles[-1].start_s + 60).sources == []
    assert installation.add_cycle(cycles[-1]).notes == ["it began before a replacement"]
    assert not installation.basis().known


@pytest.mark.parametrize(
    ("tested_ah", "estimate", "doubted"),
    [
        (16, ([61, 62], [1, 1]), True),
        (58, ([61, 62], [0.3, 0.3]), False),
        (45, ([61, 62], [5, 5]), False),
        (45, ([44, 62], [1, 1]), False),
        ([45, 45], ([44, 62], [1, 1]), True),
        ([np.nan, 45], ([44, 62], [1, 1]), True),
        (16, None, True),
        ([np.nan, 40], None, False),
    ],
)
def test_a_test_is_doubted_only_if_neither_the_estimate_nor_its_band_explains_it(tested_ah, estimate, doubted):
    estimate = estimate and tuple(np.array(estimate, float))
    assert bool(doubt_of_test(np.array(tested_ah, float), 65, estimate)) == doubted


def test_last_years_log_neither_moves_todays_soh_nor_passes_for_fast_fade():
    make = MAKES[NICKEL_RICH]

    def cycles(seed, soh, start_s):
        samples = SimulatedPack(seed, cells=2, rate_hz=0.1, health=(soh, soh), make=make).read(36 * 3600)
        return find_cycles(replace(samples, time_s=samples.time_s + start_s), load_cell("nmc", 75), 75)

    today = cycles(3, 0.84, 365 * 86400)
    alone, with_past = health_of(today)[-1], health_of(cycles(4, 0.96, 0) + today)[-1]
    assert with_past.soh.min() == pytest.approx(alone.soh.min(), abs=0.02)
    assert with_past.history.points[0][1] >= today[0].start_s
