"""Generated fleets: fade that slows with use, packs that differ in its rate, and estimates that err by their band."""

import numpy as np
import pytest

from cellgauge.health.history import History
from cellgauge.health.outliers import fleet_trend


def true_soh(cycles, rate=1.0):
    return 1 - 0.15 * rate * (cycles / 1000) ** 0.6


def healthy(count, seed=0, earlier_cycles=0):
    rng = np.random.default_rng(seed)
    cycles, std = rng.uniform(0, 1000, count), rng.uniform(0.005, 0.02, count)
    soh = true_soh(cycles + rng.uniform(0, earlier_cycles, count), rng.normal(1, 0.1, count))
    return cycles, soh + rng.normal(0, np.hypot(std, 0.008)), std


def outliers(cycles, soh, std):
    return np.flatnonzero(fleet_trend(*(np.array(each, float) for each in (cycles, soh, std))).outlying).tolist()


@pytest.mark.parametrize("earlier_cycles", [0, 800])
@pytest.mark.parametrize(("count", "fleets"), [(6, 200), (30, 200), (300, 40), (10_000, 10)])
def test_few_healthy_fleets_have_an_outlier_even_if_their_packs_were_used_before(count, fleets, earlier_cycles):
    assert np.mean([bool(outliers(*healthy(count, seed, earlier_cycles))) for seed in range(fleets)]) <= 0.1


@pytest.mark.parametrize("count", [30, 300, 10_000])
def test_planted_outliers_are_found_though_a_tenth_of_the_fleet_is(count):
    cycles, soh, std = healthy(count)
    soh[: count // 10] -= 0.25
    assert outliers(cycles, soh, std) == list(range(count // 10))


@pytest.mark.parametrize(("count", "lower_by", "least_found"), [(6, 0.25, 0.75), (30, 0.15, 0.9)])
def test_one_low_pack_is_mostly_found_in_a_small_fleet(count, lower_by, least_found):
    fleets, shift = [healthy(count, seed) for seed in range(200)], lower_by * (np.arange(count) == 0)
    assert np.mean([0 in outliers(cycles, soh - shift, std) for cycles, soh, std in fleets]) >= least_found


def test_a_pack_is_judged_by_its_throughput_and_its_own_band():
    cycles, soh, std = [50, 200, 400, 600, 800, 1000], [0.99, 0.96, 0.92, 0.88, 0.84, 0.80], [0.01] * 6
    assert outliers(cycles, soh, std) == []
    soh[1] = 0.82  # more than the oldest has
    assert outliers(cycles, soh, std) == [1]
    std[1] = 0.08
    assert outliers(cycles, soh, std) == []


def test_a_pack_far_beyond_the_others_throughput_is_not_judged_by_them():
    assert outliers([1, 2, 3, 4, 5, 2000], [0.99, 1.0, 0.98, 0.99, 1.0, 0.7], [0.01] * 6) == []


def test_equal_packs_with_no_throughput_are_in_line_and_four_are_too_few():
    assert outliers([0] * 6, [0.9] * 5 + [0.899], [0] * 6) == []
    assert outliers([0] * 6, [0.9] * 5 + [0.7], [0] * 6) == [5]
    assert fleet_trend(*healthy(4)) is None


def test_a_pack_that_came_worn_is_told_from_one_that_fades_fast():
    trend, cycles = fleet_trend(*healthy(300)), np.linspace(10, 400, 20)

    def history(soh):
        return History(points=[(at, 0, each, 0.01) for at, each in zip(cycles, soh, strict=True)])

    assert trend.loses_faster(history(true_soh(cycles, 3)))
    assert not trend.loses_faster(history(true_soh(cycles + 3000)))
    assert not trend.loses_faster(History())
