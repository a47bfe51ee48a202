"""The papers' filters against filterpy, against one another, and on measured runs."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from filterpy import kalman
from filterpy.kalman.CubatureKalmanFilter import spherical_radial_sigmas
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import gamma

from benchmarks.drives import drives
from benchmarks.identification import CIRCUIT, identified
from cellgauge import Estimator
from cellgauge.cell.catalogue import load_cell
from cellgauge.cell.schema import Cell
from cellgauge.estimation.gauge import Gauge
from cellgauge.filters.catalogue import FILTERS
from cellgauge_sim.pack import CELL_TYPE, SimulatedPack
from tests.support.data import modelled, needs_data, profile, samples_of, thevenin
from tests.support.filters import covariances

NOISE = {"voltage_std_v": 0.02, "soc_walk": 1e-4, "slower_walk_v": 1e-3, "slowest_walk_v": 3e-4}
KNOTS = np.linspace(0, 1, 401)
OCV_V = 3.2 + 0.5 * KNOTS + 0.5 * KNOTS**3
OHM, LAG_S = np.array([0.01, 0.015]), np.array([8.0, 120.0])


def two_rc(**tunings):
    """A 2RC cell with a curved OCV, which a textbook filter can be given directly."""
    branches = [(0, 0.02), *zip(LAG_S, OHM, strict=True)]
    changes = {
        "ocv": {"soc": KNOTS.tolist(), "voltage_v": [OCV_V.tolist()] * 2},
        "branches": [{"time_constant_s": lag, "resistance_ohm": [[ohm] * 2] * 2} for lag, ohm in branches],
        "tuning": {"ekf": NOISE} | tunings,
    }
    return Cell(**thevenin().model_dump() | changes)


def driven(cell, seconds=600, noise_v=0.005, noise_a=0.0):
    rng = np.random.default_rng(0)
    time_s, current_a = profile(*zip(rng.integers(1, 12, seconds), rng.uniform(-4, 3.5, seconds), strict=True))
    samples, soc = modelled(cell, time_s[:seconds], current_a[:seconds], 0.7)
    voltage_v = samples.voltage_v + rng.normal(0, noise_v, samples.voltage_v.shape)
    return samples_of(samples.time_s, samples.current_a + rng.normal(0, noise_a, seconds), voltage_v), soc


def moved(x, step_s, current_a):
    kept = np.exp(-step_s / LAG_S)
    return np.array([x[0] + current_a * step_s / 7200, *(kept * x[1:] + (1 - kept) * OHM * current_a)])


def terminal(x, current_a):
    return np.ravel(np.interp(x[0], KNOTS, OCV_V) + x[1] + x[2] + 0.02 * current_a)


def filterpy_steps(name, samples):
    """filterpy's state and covariance after each sample, with the branches' own voltages as states."""
    if name == "ekf":
        peer = kalman.ExtendedKalmanFilter(3, 1)
    elif name == "ukf":
        peer = kalman.UnscentedKalmanFilter(3, 1, 1, terminal, moved, kalman.MerweScaledSigmaPoints(3, 0.5, 2, 0))
    else:
        peer = kalman.CubatureKalmanFilter(3, 1, 1, terminal, moved)
    peer.x, peer.P = np.array([0.5, 0, 0]), np.diag([0.2, 0.01, 0.01]) ** 2
    for step_s, current_a, voltage_v in zip(np.sign(samples.time_s), samples.current_a, samples.voltage_v, strict=True):
        peer.Q, peer.R = np.diag([1e-4, 1e-3, 3e-4]) ** 2 * step_s, np.eye(1) * 0.02**2 / max(step_s, 0.01)
        if name == "ekf":
            peer.F, x = np.diag([1, *np.exp(-step_s / LAG_S)]), moved(peer.x, step_s, current_a)
            peer.predict()
            peer.x, slope = x, np.diff(np.interp(x[0] + np.array([-0.025, 0.025]), KNOTS, OCV_V))[0] / 0.05
            peer.update(voltage_v, lambda _, slope=slope: np.array([[slope, 1, 1]]), terminal, hx_args=current_a)
        elif name == "ukf":
            peer.predict(step_s, current_a=current_a)
            peer.sigmas_f = peer.points_fn.sigma_points(peer.x, peer.P)
            peer.update(voltage_v, current_a=current_a)
        else:
            peer.predict(step_s, current_a)
            peer.sigmas_f = spherical_radial_sigmas(peer.x, peer.P)  # redrawn after the noise is added, as Eq. 18 does
            peer.update(voltage_v[:, None], hx_args=current_a)
        yield np.ravel(peer.x), peer.P


@pytest.mark.parametrize("name", ["ekf", "ukf", "ckf", "srckf"])
def test_it_agrees_with_filterpy_at_every_step(name):
    samples, estimator = driven(two_rc(), 300)[0], Estimator(two_rc(), filter=name, initial_soc=0.5)
    for row, (state, covariance) in enumerate(filterpy_steps(name, samples)):
        estimator.step(samples.time_s[row], samples.current_a[row], samples.voltage_v[row])
        assert estimator.soc == pytest.approx(state[:1], abs=1e-8)
        np.testing.assert_allclose(next(covariances(estimator.snapshot()["cells"])), covariance, rtol=1e-5, atol=1e-12)


def soc_by(name, cell, samples, initial_soc=0.5):
    return Gauge(cell, samples.cells, name, initial_soc=initial_soc).run(samples).soc


def test_srckf_agrees_with_ckf_on_the_whole_cell_model():
    cell, samples = load_cell(CELL_TYPE).model_copy(update={"tuning": {}}), SimulatedPack(1, cells=2).read(20_000)
    np.testing.assert_allclose(soc_by("srckf", cell, samples), soc_by("ckf", cell, samples), atol=1e-8)


def test_a_very_wide_correntropy_kernel_gives_the_plain_filter():
    cell, samples = two_rc(**{"mcc-srckf": {"width": 1e6}}), driven(two_rc())[0]
    np.testing.assert_allclose(soc_by("mcc-srckf", cell, samples), soc_by("srckf", cell, samples), atol=1e-9)


@pytest.mark.parametrize("name", ["mcc-srckf", "imcc-srckf"])
def test_a_correntropy_filter_shrugs_off_spikes_that_move_the_plain_one(name):
    (clean, _), cell = driven(two_rc()), two_rc()
    spiked = copy.deepcopy(clean)
    spiked.voltage_v[300::10] += 1
    plain, robust = (np.abs(soc_by(each, cell, spiked) - soc_by(each, cell, clean)).max() for each in ("srckf", name))
    assert robust < plain / 5


def test_the_special_cases_of_gmmee_are_settings_of_it():
    samples, kernels = driven(two_rc())[0], {"width": 0.7, "second_width": 2.0, "mixture": 0.3}
    cases = {
        "mee-srckf": ({"width": 0.7}, {"mixture": 1}),
        "gmee-srckf": ({"width": 0.7, "shape": 1.5}, {"mixture": 1}),
        "mmee-srckf": (kernels, {}),
    }
    results = []
    for name, (own, rest) in cases.items():
        cell = two_rc(**{name: own, "gmmee-srckf": own | rest})
        results.append(soc_by(name, cell, samples))
        np.testing.assert_allclose(results[-1], soc_by("gmmee-srckf", cell, samples), atol=1e-12)
    assert np.abs(np.diff(results, axis=0)).max(axis=1).min() > 1e-4


def test_gmmee_reaches_the_fixed_point_of_the_papers_equations():
    """Eq. 24 to 38 written out in NumPy, for the second sample of a cell at rest with a straight OCV."""
    shapes, widths, shares = (1.6, 2.5), (1.2, 2.0), (0.4, 0.6)
    kernels = {"shape": 1.6, "width": 1.2, "second_shape": 2.5, "second_width": 2.0, "mixture": 0.4}
    cell = Cell(**two_rc(**{"gmmee-srckf": kernels}).model_dump() | {"ocv": thevenin().ocv})
    estimator = Estimator(cell, filter="gmmee-srckf", initial_soc=0.5)
    estimator.step(0, 0, np.nan)
    estimator.step(1, 0, 3.73)
    prior, slopes, scale = np.array([0.5, 0, 0]), np.ones((1, 3)), np.diag(1 / np.array([0.2, 0.01, 0.01, 0.02]))
    d, w, x = scale @ np.append(prior, 0.03 + slopes @ prior), scale @ np.vstack([np.eye(3), slopes]), prior
    for _ in range(4):
        omega = 0
        for shape, width, share in zip(shapes, widths, shares, strict=True):
            apart = np.maximum(np.abs(np.subtract.outer(d - w @ x, d - w @ x)), 0.01 * width)
            phi = shape / (2 * width * gamma(1 / shape)) * np.exp(-((apart / width) ** shape)) * apart ** (shape - 2)
            omega += share * shape / width**shape * (np.diag(phi.sum(axis=0) ** 2) + phi.T @ phi)
        x = np.linalg.solve(w.T @ omega @ w, w.T @ omega @ d)
    assert estimator.soc - 0.5 == pytest.approx(x[:1] - 0.5, rel=0.005)


def test_the_dual_filter_learns_resistances_that_the_tables_have_wrong():
    samples, soc = driven(two_rc().scaled_to(2 / 1.5).model_copy(update={"capacity_ah": 2}), 3000, 0.001)
    cell = two_rc(dekf={"voltage_std_v": 0.005, "slower_walk_v": 1e-5, "slowest_walk_v": 1e-5, "parameter_std": 0.5})
    gauge = Gauge(cell, 1, "dekf", initial_soc=0.7)
    error = gauge.run(samples).soc[1000:, 0] - soc[1000:]
    assert np.exp(gauge.snapshot()["cells"]["parameters"][0]) == pytest.approx([1.5, 1.5, 1, 1.5, 1], rel=0.15)
    assert np.abs(error).max() < 0.3 * np.abs(soc_by("ekf", cell, samples, 0.7)[1000:, 0] - soc[1000:]).max()


@pytest.mark.parametrize("spikes", [False, True])
def test_ifrmtc_recovers_a_circuit_with_noise_on_both_signals_where_frls_is_biased(spikes):
    ours, baseline = (np.abs(identified(frls, spikes) / CIRCUIT - 1) for frls in (False, True))
    assert ours.max() < 0.1
    assert ours.max() < baseline.max() / 3


def test_the_identified_total_resistance_is_an_output():
    samples = driven(thevenin().scaled_to(1).model_copy(update={"capacity_ah": 2}), 2000, 0.0005)[0]
    estimates = Gauge(thevenin(), 1, "imcc-srckf", initial_soc=0.7).run(samples)
    assert (estimates.resistance_ohm[0], estimates.resistance_ohm[-1]) == pytest.approx((0.03, 0.06), rel=0.1)


@pytest.mark.parametrize("name", [name for name in FILTERS if name != "default"])
@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), cells=st.integers(2, 9))
def test_a_pack_of_n_cells_equals_n_packs_of_one(name, seed, cells):
    samples, cell = SimulatedPack(seed, cells=cells).read(300), load_cell(CELL_TYPE)
    samples.voltage_v[np.random.default_rng(seed).random(samples.voltage_v.shape) < 0.2] = np.nan
    alone = [soc_by(name, cell, samples.of_cell(number), None) for number in range(cells)]
    np.testing.assert_allclose(soc_by(name, cell, samples, None), np.hstack(alone), atol=1e-9)


@pytest.mark.parametrize("cells", [2, 5])
def test_equal_cells_that_share_a_sensor_equal_one_cell(cells):
    one = SimulatedPack(1, cells=1).read(3000)
    many = samples_of(one.time_s, one.current_a, np.repeat(one.voltage_v, cells, axis=1), one.temperature_c)
    np.testing.assert_allclose(soc_by("default", CELL_TYPE, many)[:, -1:], soc_by("default", CELL_TYPE, one), atol=1e-9)


@pytest.fixture(scope="module")
def warm_drives():
    return [replace(drive, settle_s=300) for drive in drives("samsung-30t") if drive.ambient_c >= 10]


@needs_data
@pytest.mark.parametrize("name", [name for name in FILTERS if name != "counting"])
def test_from_20_points_wrong_every_kalman_filter_is_within_2_on_measured_runs(warm_drives, name):
    assert len(warm_drives) == 12
    assert max(drive.score(load_cell("samsung-30t"), name)["rmse"] for drive in warm_drives) < 2
