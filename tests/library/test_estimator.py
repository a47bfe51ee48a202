import copy

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cellgauge
from cellgauge import CellgaugeError, Estimator
from cellgauge.estimation.gauge import Gauge
from cellgauge.filters.catalogue import FILTERS
from cellgauge_sim.pack import CELL_TYPE, SimulatedPack
from tests.support.data import modelled, profile, samples_of
from tests.support.filters import assert_sound, feed

every_filter = pytest.mark.parametrize("name", FILTERS)


def test_the_public_names():
    assert [getattr(cellgauge, name).__name__ for name in cellgauge.__all__] == cellgauge.__all__
    released = {"CellgaugeError", "Estimator", "Cell", "CellgaugeWarning", "read_log", "estimate_soc", "estimate_soh"}
    assert released | {"fit_cell", "learn_cell", "load_cell", "save_cell"} <= set(cellgauge.__all__)


@every_filter
def test_an_hour_at_c10_removes_a_tenth(name):
    estimator = Estimator("samsung-30t", filter=name, initial_soc=0.7)
    feed(estimator, modelled("samsung-30t", *profile((3600, -estimator.capacity_ah[0] / 10)), 0.7)[0])
    off = 0.005 if name == "net" else 0.003  # the others hold the very model that made these voltages
    assert estimator.soc == pytest.approx([0.6], abs=off)
    assert 0.5 < estimator.soe[0] < estimator.soc[0]  # the charge that is left is at a lower voltage


@every_filter
def test_stepping_equals_one_block(name):
    samples, estimator = SimulatedPack(1, cells=3).read(2000), Estimator(CELL_TYPE, 3, name)
    np.testing.assert_array_equal(feed(estimator, samples), Gauge(CELL_TYPE, 3, name).run(samples).soc)


@every_filter
def test_saving_and_restoring_changes_nothing(name, tmp_path):
    samples = SimulatedPack(1, cells=3).read(1000)
    first, second = Estimator(CELL_TYPE, 3, name), Estimator(CELL_TYPE, 3, name)
    feed(first, samples[:400])
    np.savez(tmp_path / "state.npz", **first.snapshot())
    second.restore(np.load(tmp_path / "state.npz"))
    np.testing.assert_array_equal(feed(first, samples[400:]), feed(second, samples[400:]))


@every_filter
def test_no_estimate_uses_a_later_sample(name):
    samples = SimulatedPack(2, cells=2).read(1000)
    whole, part = (Gauge(CELL_TYPE, 2, name).run(each).soc for each in (samples, samples[:300]))
    np.testing.assert_array_equal(whole[:300], part)


def _reading(low, high):
    return st.floats(low, high) | st.floats()


@every_filter
@given(rows=st.lists(st.tuples(_reading(0, 3000), _reading(-90, 90), _reading(2, 4.5), _reading(-40, 70)), max_size=40))
def test_any_input_leaves_a_sound_estimate(name, rows):
    estimator, time_s = Estimator("samsung-30t", filter=name), 0.0
    for step_s, *readings in rows:
        estimator.step(time_s + step_s, *readings)
        time_s += step_s if abs(step_s) < 1e9 else 0
        assert_sound(estimator)


@pytest.mark.parametrize("cell", ["samsung-30t", "panasonic-18650pf"])
def test_a_drive_that_follows_one_sample_at_rest_is_not_taken_to_have_begun_before(cell):
    samples, soc = modelled(cell, *profile(*[(50, -4), (20, 1), (10, 0)] * 15), 0.75, temperature_c=10)
    assert np.abs(Gauge(cell, 1).run(samples).soc[60:, 0] - soc[60:]).max() < 0.015


def test_a_missing_temperature_is_held_at_the_last():
    samples, soc = modelled("samsung-30t", *profile((60, 0), (1200, -3)), 0.9, temperature_c=-10)
    samples.temperature_c[100:] = np.nan
    estimates = Gauge("samsung-30t", 1).run(samples)
    assert estimates.temperature_c[-1] == [-10]
    assert estimates.soc[-1] == pytest.approx([soc[-1]], abs=0.003)


def test_the_offset_of_the_current_sensor_and_a_grown_resistance_are_learnt():
    time_s, current_a = profile(*[*[(60, -3), (60, 0)] * 40, *[(60, 3), (60, 0)] * 40] * 4)
    samples, soc = modelled("samsung-30t", time_s, current_a, 0.8)
    gauge = Gauge("samsung-30t", 1)
    estimates = gauge.run(samples_of(time_s, current_a + 0.12, samples.voltage_v + 0.004 * current_a[:, None]))
    assert estimates.soc[-1] == pytest.approx([soc[-1]], abs=0.015)  # counting is 42 points off by now
    assert gauge.snapshot()["pack"]["offset_a"] == pytest.approx([0.12], abs=0.04)
    assert 1.1 < gauge.snapshot()["cells"]["resistance_scale"][0] < 1.6


def test_a_chemistry_is_scaled_to_the_users_cell():
    small, soc = modelled("a123-lfp", *profile((60, 0), (1800, -2)), 1.0)
    size = 280 / Estimator("a123-lfp").capacity_ah[0]
    estimates = Gauge("lfp", 1, capacity_ah=280).run(samples_of(small.time_s, size * small.current_a, small.voltage_v))
    assert estimates.soc[-1] == pytest.approx([soc[-1]], abs=0.01)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Estimator("samsung30t"), "Did you mean samsung-30t"),
        (lambda: Estimator("lfp"), "Give its capacity"),
        (lambda: Estimator("samsung-30t", filter="efk"), "The choices are default"),
        (lambda: Estimator("nasa-18650", filter="net"), "cellgauge train soc"),
        (lambda: Estimator("samsung-30t", cells=0), "at least 1"),
        (lambda: Estimator("samsung-30t", initial_soc=80), "0.8 for 80 %"),
        (lambda: Estimator("samsung-30t", capacity_ah=np.nan), "positive number"),
        (lambda: Estimator("samsung-30t", cells=3).step(0, 0, [3.7, 3.7]), "voltage_v must be .* each of the 3"),
        (lambda: Estimator("samsung-30t", cells=2).step(0, [1, 2], 3.7), "share one current_a"),
    ],
)
def test_a_wrong_argument_is_named(call, cause):
    with pytest.raises(CellgaugeError, match=cause):
        call()


def test_field_fault_42_a_state_restored_under_another_cell_relaxes_with_that_cells_time_constants():
    def lagged_a(first_step_s):
        before, after = Estimator("samsung-30t"), Estimator("panasonic-18650pf")
        for time_s in (0, first_step_s):
            before.step(time_s, 0, 3.7)
        after.restore(before.snapshot())
        after.step(first_step_s + 1, -3, 3.6)
        return after.snapshot()["load"]["branch_a"]

    # Decays are kept for as long as the step stays the same, so only the first of these could use the old cell's.
    assert lagged_a(1) == pytest.approx(lagged_a(2))


def test_a_copy_goes_on_alone():
    samples, original = SimulatedPack(0, cells=4).read(600), Estimator(CELL_TYPE, 4)
    soc = feed(original, samples[:30])[-1]
    copied = feed(copy.deepcopy(original), samples[30:])
    np.testing.assert_array_equal(original.soc, soc)
    np.testing.assert_array_equal(feed(original, samples[30:]), copied)
