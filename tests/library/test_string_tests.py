"""Capacity tests of a whole string, on simulated strings whose cells' true capacities differ."""

import numpy as np
import pytest

from cellgauge.cell.catalogue import load_cell
from cellgauge.health.installation import Installation
from cellgauge.health.model import load_model
from cellgauge.health.tracker import Tracker
from cellgauge.health.weakest import Gaps
from cellgauge.offline.replay import find_cycles
from cellgauge.pack_spec import PackSpec
from cellgauge_sim.makes import FITTED, IRON_PHOSPHATE, MAKES, NICKEL_RICH
from cellgauge_sim.pack import SimulatedPack
from tests.support.reports import as_extremes

HEALTH = np.array([0.87, 0.885, 0.86, 0.89, 0.88, 0.82, 0.875, 0.9])
"""Each cell's true SOH. The sixth is the weak one."""
KINDS = {"cell file": FITTED, "learnt": NICKEL_RICH, "learnt lfp": IRON_PHOSPHATE}


def string(kind, sensed="cells", hours=72):
    """A new installation, the cycles of its pack, and each cell's true SOH at their end."""
    make = MAKES[KINDS[kind]]
    pack, cell = SimulatedPack(1, len(HEALTH), 0.2, make=make), load_cell(make.cell_type, make.rated_ah)
    pack.plant["health"] = HEALTH
    samples = pack.read(hours * 3600)
    spec = PackSpec.of(cell, make.rated_ah, series=len(HEALTH), sensed=sensed)
    cycles = find_cycles(as_extremes(samples) if sensed == "extremes" else samples, cell, make.rated_ah, spec=spec)
    return Installation(spec), cycles, pack.plant["health"].copy()


def use(installation, cycles):
    model = None if installation.learner else load_model(installation.spec.cell_type)
    for summary in cycles:
        installation.add_cycle(summary, model)


def measure(installation, soh, std=0.005):
    rated_ah = installation.spec.rated_ah
    assert installation.add_string_test(soh * rated_ah, std * rated_ah).sources


def in_band(installation, truth):
    return np.abs(installation.tracker.soh - truth) < 2 * installation.tracker.soh_std


@pytest.mark.parametrize("kind", KINDS)
def test_it_sets_the_weakest_cell_and_the_others_keep_their_differences_then_and_later(kind):
    installation, cycles, truth = string(kind)
    tracker = installation.tracker
    use(installation, cycles[: len(cycles) * 2 // 3])
    before = tracker.soh
    measure(installation, truth.min())
    assert tracker.soh.min() == pytest.approx(truth.min(), abs=0.004)
    assert tracker.soh - tracker.soh.min() == pytest.approx(before - before.min())
    assert in_band(installation, truth).all()
    assert tracker.soh_std.argmin() == tracker.soh.argmin() == truth.argmin()

    use(installation, cycles[len(cycles) * 2 // 3 :])
    assert in_band(installation, truth).all()
    assert (tracker.soh.argmin(), tracker.soh.min()) == (truth.argmin(), pytest.approx(truth.min(), abs=0.015))


def test_it_removes_the_error_that_a_learnt_packs_cells_share_from_the_bands_and_the_curve():
    installation, cycles, truth = string("learnt")
    use(installation, cycles)
    before = installation.tracker.soh_std
    measure(installation, truth.min())
    assert (installation.tracker.soh_std < before).all()
    assert installation.tracker.soh_std.min() < 0.01
    assert installation.make_curve().capacity_ah / installation.spec.rated_ah == pytest.approx(truth.mean(), abs=0.015)


@pytest.mark.parametrize("kind", ["cell file", "learnt"])
def test_before_any_cycle_no_cell_is_taken_for_the_weakest_however_often_it_is_tested(kind):
    installation, cycles, truth = string(kind)
    for _ in range(5):
        measure(installation, truth.min())
        assert installation.tracker.soh.min() == pytest.approx(truth.min(), abs=0.001)
        assert in_band(installation, truth).all()
        assert installation.tracker.soh_std.max() < 0.06
        assert installation.tracker.pack_soh_std < 0.01
    use(installation, cycles)
    assert in_band(installation, truth).all()
    assert installation.tracker.soh.argmin() == truth.argmin()


@pytest.mark.parametrize("kind", ["cell file", "learnt"])
def test_repeating_it_tells_nothing_more_of_the_other_cells(kind):
    installation, cycles, truth = string(kind)
    use(installation, cycles)
    measure(installation, truth.min())
    once = np.delete(installation.tracker.soh_std, truth.argmin())
    for _ in range(10):
        measure(installation, truth.min())
    assert (np.delete(installation.tracker.soh_std, truth.argmin()) > 0.8 * once).all()


@pytest.mark.parametrize("kind", ["cell file", "learnt"])
@pytest.mark.parametrize("used", [False, True])
def test_the_mean_cell_of_a_pack_that_reports_extremes_is_not_taken_for_its_weakest(kind, used):
    installation, cycles, truth = string(kind, "extremes")
    use(installation, cycles if used else [])
    measure(installation, truth.min())
    soh, std = installation.tracker.soh, installation.tracker.soh_std
    pack_soh, pack_std = min(zip(soh, std, strict=True))
    assert (pack_soh, pack_std < 0.01) == (pytest.approx(truth.min(), abs=0.004), True)
    assert abs(soh[0] - truth.mean()) < 2 * std[0]


def test_a_new_cell_stays_unknown_and_does_not_blur_the_rest():
    installation, cycles, truth = string("learnt")
    use(installation, cycles)
    installation.replace_cells([2], cycles[-1].end_s)
    truth[1] = 1.0
    measure(installation, truth.min())
    assert in_band(installation, truth).all()
    assert installation.tracker.soh_std[1] > 0.1 > 0.04 > np.delete(installation.tracker.soh_std, 1).max()


def test_a_rough_test_counts_for_little():
    installation, cycles, _ = string("cell file")
    use(installation, cycles)
    before = installation.tracker.soh
    measure(installation, before.min() - 0.02, std=0.1)
    assert installation.tracker.soh == pytest.approx(before, abs=0.003)


def test_if_one_cell_has_failed_since_the_last_cycle_the_sound_cells_stay_in_their_bands():
    installation, cycles, truth = string("cell file")
    use(installation, cycles)
    truth[truth.argmin()] -= 0.1
    measure(installation, truth.min())
    assert in_band(installation, truth).all()
    assert installation.tracker.pack_soh_std < 0.01


def test_a_cell_that_was_tested_alone_keeps_its_capacity():
    installation, cycles, truth = string("learnt")
    use(installation, cycles)
    rated_ah = installation.spec.rated_ah
    installation.tracker.add_test(np.where(np.arange(len(truth)) == 0, truth * rated_ah, np.nan), 0.005 * rated_ah)
    measure(installation, truth.min())
    assert installation.tracker.soh[0] == pytest.approx(truth[0], abs=0.005)
    assert in_band(installation, truth).all()


def test_the_packs_narrow_band_is_stored_follows_a_new_rating_and_ends_with_a_new_cell():
    tracker = Tracker.new(96, 50)
    tracker.add_string_test(40, 0.25)
    assert tracker.soh_std.min() > 0.05
    tracker = Tracker.model_validate_json(tracker.model_dump_json()).rescaled_to(96, 40)
    assert (tracker.soh.min(), tracker.pack_soh_std) == pytest.approx((1, 0.008), abs=0.001)
    tracker.replace_cells(np.arange(96) == 3, 0)
    assert tracker.pack_soh_std > 0.05


@pytest.mark.parametrize(
    ("soh", "own_std"),
    [([0.8] * 8, [0.03] * 8), ([0.8, 0.81, 0.85], [0.01, 0.02, 0.003]), ([0.8, 0.83, 1], [0.003, 0.003, 0.15])],
)
def test_the_errors_of_the_gaps_are_those_of_strings_drawn_at_random(soh, own_std):
    true_soh = np.random.default_rng(0).normal(soh, own_std, (400_000, len(soh)))
    gaps = Gaps.of_cells(np.array(soh), np.square(own_std))
    error = true_soh - true_soh.min(axis=1, keepdims=True) - gaps.gap
    assert gaps.variance == pytest.approx((error**2).mean(axis=0) + (0.3 * gaps.gap) ** 2, rel=0.03)
