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
    for covariance in covariances(cells):
        assert (covariance.diagonal() >= 0).all()
        scale = np.sqrt(covariance.diagonal()) + 1e-20
        correlation = covariance / np.outer(scale, scale)
        assert np.linalg.eigvalsh(correlation).min() > -1e-6


def covariances(cells):
    if "soe_variance" in cells.dtype.names:
        yield from (np.array([[a, b], [b, c]]) for a, b, c in cells[["soc_variance", "covariance", "soe_variance"]])
        return
    for name in cells.dtype.names:
        if name.endswith("covariance"):
            yield from (np.tril(half) + np.tril(half, -1).T for half in cells[name])
        if name == "root":
            yield from (root @ root.T for root in cells[name])
