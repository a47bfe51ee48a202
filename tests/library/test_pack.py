import numpy as np
import pandas as pd
import pytest

from benchmarks.power import pulse_errors
from cellgauge.cell.catalogue import load_cell
from cellgauge.estimation.gauge import Gauge
from cellgauge.fitting.circuit import fit_circuit
from cellgauge.fitting.parameters import STRUCTURES
from cellgauge.fitting.runs import survey
from cellgauge.logs.reader import read_log
from scripts.reference import MEASURED
from tests.support.data import DATA, modelled, needs_data, profile, samples_of, thevenin


def resting_string(soc, capacity_ah=2):
    gauge = Gauge(thevenin(), len(soc), "counting", initial_soc=soc, capacity_ah=capacity_ah)
    gauge.run(samples_of([0], 0, [3.2 + np.array(soc)]))
    return gauge


def test_the_window_runs_from_the_first_empty_cell_to_the_first_full_one():
    pack = resting_string([0.5, 0.4, 0.7], capacity_ah=[1.2, 2, 2]).pack
    assert (pack.usable_ah, pack.soc, pack.imbalance) == pytest.approx((0.6, 0.5, 0.3))
    mean_v = 3.2 + np.array([0.25, 0.25, 0.55])
    assert pack.usable_wh == pytest.approx(0.6 * mean_v.sum(), abs=1e-3)
    assert pack.limiting_cell == 1
    assert (pack.time_to_empty_s, pack.time_to_full_s) == (None, None)


@pytest.mark.parametrize(
    ("current_a", "expected"), [(-1, (pytest.approx(3000, 0.01), None)), (1, (None, pytest.approx(3000, 0.01)))]
)
def test_time_to_empty_or_full_is_at_the_recent_current(current_a, expected):
    gauge = Gauge(thevenin(), 1)
    gauge.run(modelled(thevenin(), *profile((600, current_a)), 0.5)[0])
    assert (gauge.pack.time_to_empty_s, gauge.pack.time_to_full_s) == expected


def test_power_limits_match_the_circuits_closed_form():
    for limit in resting_string([0.4, 0.6]).pack.power_limits:
        ohm = 0.02 + 0.01 * (1 - np.exp(-limit.horizon_s / 30)) + limit.horizon_s / 7200
        assert (limit.discharge_a, limit.charge_a) == pytest.approx((0.6 / ohm, 0.4 / ohm), abs=0.03)
        assert limit.discharge_w == pytest.approx(limit.discharge_a * (3.0 + 3.2), rel=0.001)


@needs_data
@pytest.mark.parametrize("name", ["samsung-30t", "panasonic-18650pf"])
def test_power_limits_agree_with_measured_pulses(name):
    errors = pulse_errors(load_cell(name), read_log(DATA / MEASURED[name].folder / "10C/hppc.parquet")).error.abs()
    assert len(errors) > 80
    assert errors.median() < 0.07
    assert errors.quantile(0.9) < 0.25


@needs_data
def test_the_measured_string_is_empty_with_the_cell_that_reaches_its_cut_off():
    folder = DATA / "drive/leaf_string"
    pulse_tests = survey([read_log(path) for path in sorted(folder.glob("*C/cell_hppc.parquet"))])
    cell = fit_circuit(pulse_tests, STRUCTURES["extended"], "leaf", lambda: None).cell
    path = folder / "room/pack6s_dis_0p3c.parquet"
    samples, counted_ah = read_log(path).samples, pd.read_parquet(path).ah.to_numpy()
    end = int(counted_ah.argmin())
    gauge = Gauge(load_cell(cell, 2 * cell.capacity_ah), 6)
    estimates = gauge.run(samples[: end + 1])
    assert gauge.pack.limiting_cell == samples.voltage_v[end].argmin() + 1
    assert gauge.pack.soc < 0.01
    error_ah = estimates.pack.soc * estimates.pack.window_ah - (counted_ah[: end + 1] - counted_ah[end])
    # The string holds 55 Ah, and the filter is given only that of two of the fitted cell.
    assert np.sqrt(np.mean(error_ah**2)) < 2 * cell.capacity_ah - 55
