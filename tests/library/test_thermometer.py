from dataclasses import replace

import numpy as np
import pytest

from cellgauge import Estimator
from cellgauge.estimation.gauge import Gauge
from tests.support.data import modelled, profile

CELL = "panasonic-18650pf"


@pytest.fixture
def samples():
    """Of two cells in a room at 0 Celsius. Only the first has a sensor."""
    one, _ = modelled(CELL, *profile((60, 0), *[(50, -5), (10, 0)] * 20, (3000, 0)), 0.95, temperature_c=3)
    sensed_c = one.temperature_c * [1, np.nan]
    return replace(one, voltage_v=one.voltage_v * [1, 1], temperature_c=sensed_c, ambient_c=np.zeros(len(one)))


def test_a_cell_with_no_sensor_warms_under_load_cools_at_rest_and_is_marked(samples):
    estimates = Gauge(CELL, 2).run(samples)
    assert (estimates.temperature_estimated == [False, True]).all()
    assert (estimates.temperature_c[:, 0] == 3).all()
    assert 3 < estimates.temperature_c[1260, 1] < 15
    assert estimates.temperature_c[[30, -1], 1] == pytest.approx([0, 0], abs=1.2)


def test_a_cell_with_no_network_takes_the_ambient_and_is_marked(samples):
    estimates = Gauge("samsung-30t", 2).run(samples)
    assert (estimates.temperature_c == [3, 0]).all()
    assert (estimates.temperature_estimated == [False, True]).all()


def test_it_takes_over_from_a_lost_sensor_and_hands_back(samples):
    samples.temperature_c[300:1000, 0] = np.nan
    estimates = Gauge(CELL, 2).run(samples)
    assert estimates.temperature_estimated[[299, 600, 1000], 0].tolist() == [False, True, False]
    assert estimates.temperature_c[999, 0] == estimates.temperature_c[999, 1] > estimates.temperature_c[1000, 0]


def test_stepping_with_a_restart_equals_one_block_so_no_later_sample_is_used(samples, tmp_path):
    estimator, stepped = Estimator(CELL, 2), []
    for row in range(700):
        if row == 333:
            np.savez(tmp_path / "state.npz", **estimator.snapshot())
            estimator = Estimator(CELL, 2)
            estimator.restore(np.load(tmp_path / "state.npz"))
        *readings, ambient_c = (values[row] for values in vars(samples).values() if values is not None)
        estimator.step(*readings, ambient_c=ambient_c)
        stepped.append([estimator.temperature_c, estimator.soc])
    whole = Gauge(CELL, 2).run(samples)
    np.testing.assert_allclose(stepped, np.stack([whole.temperature_c, whole.soc], axis=1)[:700], atol=1e-5)
