"""Why a cell's voltage differs from the median cell's, by Bayesian comparison of five linear models.

The difference is `offset + slope * (SOC gap + swing * (SOC - 0.5) + leak * days) + share * load`, where `slope` is
OCV's. An offset is the same everywhere. A gap in SOC shows where the curve is steep. A weak cell's gap swings with
SOC, and a leaking one's grows with time. Each model lets one of these be large, and holds the rest to a sound cell's.
"""

from dataclasses import dataclass

import numpy as np

from cellgauge.numerics.arrays import Floats

OFFSET, GAP, SWING, LEAK, LOAD = range(5)
"""The terms: in volts, SOC, SOC for each unit of SOC, SOC a day, and a share of the load's voltage."""
SOUND, MISREAD, UNBALANCED, WEAK, LEAKING = range(5)
PRIOR_STD = np.array(
    [
        [0.0015, 0.012, 0.02, 0.0001, 0.2],
        [0.0200, 0.012, 0.02, 0.0001, 0.2],
        [0.0015, 0.080, 0.02, 0.0001, 0.2],
        [0.0015, 0.080, 0.15, 0.0001, 0.4],
        [0.0015, 0.080, 0.02, 0.0060, 0.2],
    ]
)
"""A row for each model. A sound cell's figures are the scatter of the simulator's packs, and of monitor chips."""
PRIOR_ODDS = np.array([1, 0.005, 0.02, 0.01, 0.01])
"""Of each model, against a sound cell."""
CHIP_CELLS = 3
"""The number of neighbours with one offset that suggests a faulty monitor chip."""
CHIP_ODDS = 10.0
"""The factor on the odds of an offset for those neighbours."""
ALIKE_V = 0.003
"""The difference within which neighbours have one offset."""
READING_V = 0.001
"""The floor of one independent observation's error."""
ERROR_OF_DIFFERENCE = 0.2
"""The share of the voltage's difference that is added to the error, for the curve's unknown shape."""
ERROR_OF_LOAD = 0.05
"""The share of the overpotential that is added to the error."""
TOP_SOC = 0.9
"""Above this SOC, makes differ most."""
ERROR_OF_DIFFERENCE_AT_TOP = 0.4
"""The share of the difference that is added to the error above `TOP_SOC`."""


@dataclass(frozen=True)
class Observations:
    """Means over bins of a string's use. Each is (bins,), or (cells, bins)."""

    days: Floats
    """Before the newest, so not above 0."""
    soc: Floats
    load_v: Floats
    moved: Floats
    rise_v: Floats
    """The counted change of SOC since the bin before, and that of OCV. They show the pack's own slope."""
    weight: Floats
    """How much of an independent observation each is. (cells, bins), and 0 where a cell was not heard."""
    apart_v: Floats
    slope_v: Floats
    """Of OCV's chord, between the median cell and this one."""


@dataclass(frozen=True)
class Causes:
    """The posterior of each cell: each model's probability and terms, and the terms averaged over the models."""

    probability: Floats  # (cells, models)
    terms: Floats  # (cells, models, terms)
    mean: Floats  # (cells, terms), over the models
    std: Floats


def compare(seen: Observations) -> Causes:
    """Fit the five models to each cell's differences, and weigh them by their evidence."""
    slope_v, size_v = seen.slope_v, np.abs(seen.apart_v)
    shapes = [
        np.ones_like(slope_v),
        slope_v,
        slope_v * (seen.soc - 0.5),
        slope_v * seen.days,
        seen.load_v + 0 * slope_v,
    ]
    design, total = np.stack(shapes, axis=2), seen.weight.sum(axis=1, keepdims=True) + 1e-9
    usual_v = np.maximum(size_v, (seen.weight * size_v).sum(axis=1, keepdims=True) / total)
    shape_share = np.where(seen.soc > TOP_SOC, ERROR_OF_DIFFERENCE_AT_TOP, ERROR_OF_DIFFERENCE)
    precision = seen.weight / (READING_V**2 + (shape_share * usual_v) ** 2 + (ERROR_OF_LOAD * seen.load_v) ** 2)
    weighted = design.transpose(0, 2, 1) * precision[:, None]
    # In units of each model's priors, so that the matrices are well conditioned.
    normal = (weighted @ design)[:, None] * PRIOR_STD[:, :, None] * PRIOR_STD[:, None] + np.eye(len(shapes))
    projected = (weighted @ seen.apart_v[..., None])[:, None, :, 0] * PRIOR_STD
    covariance = np.linalg.inv(normal)
    terms = (covariance @ projected[..., None])[..., 0]
    log_odds = ((terms * projected).sum(axis=2) - np.linalg.slogdet(normal)[1]) / 2 + np.log(PRIOR_ODDS)
    log_odds[:, MISREAD] += np.log(CHIP_ODDS) * _in_a_block((seen.weight * seen.apart_v).sum(axis=1) / total[:, 0])
    odds = np.exp(log_odds - log_odds.max(axis=1, keepdims=True))
    probability, terms = odds / odds.sum(axis=1, keepdims=True), terms * PRIOR_STD
    mean = (probability[..., None] * terms).sum(axis=1)
    variance = np.einsum("cmii->cmi", covariance) * PRIOR_STD**2 + (terms - mean[:, None]) ** 2
    return Causes(probability, terms, mean, np.sqrt((probability[..., None] * variance).sum(axis=1)))


def _in_a_block(apart_v: Floats) -> Floats:
    unlike = np.abs(np.diff(apart_v)) > ALIKE_V + 0.1 * np.abs(apart_v[1:])
    block = np.append(0, np.cumsum(unlike))
    return (np.bincount(block)[block] >= CHIP_CELLS).astype(float)
