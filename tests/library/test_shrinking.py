"""A pack that is never emptied, whose fits all give the same capacity while its curve shrinks."""

import io
import json
import zipfile

import numpy as np
import pytest

from cellgauge.cell.makes import OCV_SOC, shipped_library
from cellgauge.learning.learner import Learner
from cellgauge.learning.shrinking import capacity_today, updated_baseline
from tests.support.service import in_service, learnt_from


@pytest.fixture(scope="module")
def learner():
    return learnt_from(in_service("samsung-30t", [0.5, 0.45] * 5)[0], "nmc", 3.2)[0].learner


def shrunk(cell_fit, size):
    """The same voltages, over a share of the charge."""
    ocv_v = np.interp(1 - (1 - OCV_SOC) / size, OCV_SOC, cell_fit.ocv_v)
    return cell_fit.model_copy(update={"ocv_v": ocv_v.tolist()})


def through(cell_fits):
    first = None
    for cell_fit in cell_fits:
        first = updated_baseline(first, cell_fit)
    return capacity_today(first, cell_fits[-1])


def test_a_curve_that_does_not_change_shows_no_fade(learner):
    assert abs(learner.state.baseline.fade_now) < 0.015
    assert learner.capacity()[0] == pytest.approx(learner.state.cell_fit.capacity, abs=0.015)


def test_a_curve_that_shrinks_lowers_the_capacity_and_widens_its_band(learner):
    cell_fit = learner.state.cell_fit
    capacity, std = through([*[cell_fit] * 50, shrunk(cell_fit, 0.92)])
    assert 0.08 < cell_fit.capacity - capacity < 0.13
    assert std > 1.2 * cell_fit.capacity_std


def test_one_fit_that_strays_without_a_change_of_curve_is_averaged_away(learner):
    cell_fit = learner.state.cell_fit
    stray = shrunk(cell_fit, 1 / 1.1).model_copy(update={"capacity": 1.1 * cell_fit.capacity})
    assert through([*[cell_fit] * 20, stray])[0] == pytest.approx(cell_fit.capacity, abs=0.01)


@pytest.mark.parametrize(
    "change",
    [{"soc_seen": (0, 1)}, {"curve_from": "make"}, {"capacity_std": 0.01}, {"soc_seen": (0.9, 1)}, {"lfp": True}],
)
def test_a_fit_that_knows_better_or_shares_too_little_stands_as_it_is(learner, change):
    cell_fit = learner.state.cell_fit
    last = shrunk(cell_fit, 0.9).model_copy(update=change)
    assert through([cell_fit, cell_fit, last]) == (last.capacity, last.capacity_std)


def test_the_stored_keys_are_those_of_released_files(learner):
    stored = json.loads(zipfile.ZipFile(io.BytesIO(learner.stored())).read("memory"))
    assert list(stored) == [
        *("format_version", "rated_ah", "last_s", "fitted_s", "fresh_cycles", "top_v"),
        *("lesson", "objection", "best_curve", "first_curve", "spread"),
    ]
    assert set(stored["first_curve"]) == {
        "ocv_v",
        "seen_v",
        "size",
        "size_std",
        "capacity",
        "fade",
        "weight",
        "fade_now",
    }
    assert Learner(learner.spec, shipped_library(), learner.stored()).state == learner.state
