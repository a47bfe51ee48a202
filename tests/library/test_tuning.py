from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from cellgauge import CellgaugeError
from cellgauge.cell.catalogue import load_cell, read_cell, shipped_cells
from cellgauge.cell.tables import tabulate
from cellgauge.filters.catalogue import filters_of, method_named
from cellgauge.fitting.placing import place
from cellgauge.fitting.trials import make_trials
from cellgauge.fitting.tsga import tsga
from cellgauge.fitting.tuning import Problem, by_gauss_newton, by_tsga, crps
from cellgauge_sim import lab
from cellgauge_sim.pack import CELL_TYPE


def rastrigin(points):
    x = 6 * (points - 0.3)
    return np.sum(x**2 + 3 - 3 * np.cos(2 * np.pi * x), axis=1)


def test_tsga_repeats_with_its_seed_and_beats_random_search_at_equal_cost():
    found = [tsga(rastrigin, np.full(5, 0.9), 16, 15, np.random.default_rng(seed)) for seed in (0, 0, *range(1, 10))]
    assert found[0].cost == found[1].cost != found[2].cost
    by_chance = [rastrigin(np.random.default_rng(n).random((each.tries, 5))).min() for n, each in enumerate(found)]
    assert np.median([each.cost for each in found]) < 0.6 * np.median(by_chance)


def test_tsga_keeps_a_start_that_it_cannot_better():
    assert tsga(rastrigin, np.full(5, 0.3), 8, 3, np.random.default_rng(0)).cost == 0


@pytest.fixture(scope="module")
def bench():
    cell = load_cell(CELL_TYPE)
    runs = place([replace(log, readings=log.samples[:4000]) for log in lab.characterisation()[1:3]], cell, 1200)
    return tabulate(cell), make_trials(tabulate(cell), runs, 50_000)


@pytest.mark.parametrize("name", ["default", "gmmee-srckf"])
def test_rivals_in_one_pass_score_as_they_do_alone(bench, name):
    problem = Problem(method_named(name), *bench, {})
    points = problem.start + np.random.default_rng(0).normal(0, 0.3, (5, len(problem.start)))
    assert problem.costs(points) == pytest.approx([problem.costs(point[None])[0] for point in points], rel=1e-6)


@pytest.mark.parametrize("search", [lambda problem: by_gauss_newton(lambda _: problem, lambda: None), by_tsga])
def test_a_search_mends_a_poor_tuning(bench, search):
    problem = Problem(method_named("ekf"), *bench, {"voltage_std_v": 0.003, "soc_walk": 2e-3})
    before, after = problem.costs(np.array([problem.start, search(problem)]))
    assert after < 0.8 * before


class Stepped:
    """A bowl around 2, with a ledge just past the start, as where one trial's filter decides otherwise."""

    start, low, high = np.zeros(2), np.full(2, -5.0), np.full(2, 5.0)

    def residuals(self, points):
        ledge = 3.0 * ((points[:, :1] > 0.02) & (points[:, :1] < 1.2))
        return np.column_stack([points - 2, ledge + 0.1])[:, :, None]


def test_gauss_newton_gets_past_a_jump_in_the_cost():
    assert by_gauss_newton(lambda _: Stepped(), lambda: None) == pytest.approx([2, 2], abs=0.1)


@pytest.mark.parametrize(("error", "std"), [(0, 0.02), (0.03, 0.01), (-0.01, 0.05)])
def test_the_crps_is_the_squared_distance_between_the_estimates_distribution_and_the_truths(error, std):
    soc, step = np.linspace(-1, 1, 400_000, retstep=True)
    distance = ((norm.cdf(soc, error, std) - (soc > 0)) ** 2).sum() * step
    assert crps(np.array(error), np.array(std)) == pytest.approx(distance, rel=1e-4)


def test_counting_has_nothing_to_tune(bench):
    with pytest.raises(CellgaugeError, match="nothing to tune"):
        Problem(method_named("counting"), *bench, {})


@pytest.mark.parametrize("name", shipped_cells())
def test_a_shipped_cell_has_a_tuning_for_every_filter(name):
    cell = read_cell(name)
    assert [each for each in filters_of(cell) if not method_named(each).tuning_in(cell.tuning)] == ["counting"]
