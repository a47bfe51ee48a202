"""Driving an estimator, and checking that its state is one that a filter may have."""

import numpy as np


def feed(estimator, samples):
    """A sample at a time, as a user would. Returns SOC after each."""
    soc = []
    for row in zip(samples.time_s, samples.current_a, samples.voltage_v, samples.temperature_c, strict=True):
        estimator.step(*row)
        soc.append(estimator.soc)
    return np.array(soc)


def assert_sound(estimator):
    for values in (estimator.soc, estimator.soe, estimator.soc_std):
        assert ((values >= 0) & (values <= 1)).all()
    assert (estimator.soc_std > 0).all()
    cells = estimator.snapshot()["cells"]
    assert all(np.isfinite(cells[name]).all() for name in cells.dtype.names)
    for covariance in _covariances(cells):
        assert (covariance.diagonal() >= 0).all()
        scale = np.sqrt(covariance.diagonal()) + 1e-20
        correlation = covariance / np.outer(scale, scale)
        np.testing.assert_allclose(correlation, correlation.T, atol=1e-6)
        assert np.linalg.eigvalsh(correlation).min() > -1e-6


def _covariances(cells):
    if "covariance" in cells.dtype.names:
        return cells["covariance"]
    if "covariance_v" in cells.dtype.names:
        rows = [cells["soc_variance"], cells["covariance_v"]], [cells["covariance_v"], cells["branch_variance_v2"]]
        return np.transpose(rows)
    return []
