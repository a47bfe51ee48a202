"""When the learner's OCV fit is a result, and how far it moves the tracked SOH.

Successive fits share most of their data and so their error. A Kalman update would take them as independent and narrow
the band without limit, so they are averaged instead. docs/soh-tracker.md gives the equations.

The constants were set by hand, with the logs of docs/learning-accuracy.md in view.
"""

from typing import NamedTuple

import numpy as np

from cellgauge.messages import PLAUSIBLE_SOH
from cellgauge.numerics.arrays import Floats

MAX_RESULT_STD = 0.08
"""A fit with a larger standard deviation of SOH says little more than its prior, and is no result."""
COUNTED_STD = 0.02
"""A fit with a smaller standard deviation has counted nearly the whole capacity."""
MAX_UNCOUNTED_SOH = 1.15
"""Only a counted fit may be higher: a curve unlike every make's is often matched by a far larger cell."""
JUMP_STDS = 3.0
"""A fit further from the estimate, in their joint standard deviations, shows that SOH has jumped."""
DISCOUNT_STD_RATIOS = (0.3, 0.6)
"""The fit's standard deviation over the estimate's, from where a fit is not discounted for disagreeing to where it is
discounted in full. A far surer fit has seen more of the curve, as after a first full charge."""
FITS_AVERAGED = 12
"""About how many equally sure fits are averaged."""
AVERAGING_CYCLES = (1.5, 4.0)
"""The equivalent full cycles over which that number rises from 1. Earlier, each fit holds all data of the last."""


class Blend(NamedTuple):
    """The effect of one fit. Each array is (cells,)."""

    gain: Floats
    """The share of the way from the estimate to the fit that SOH moves."""
    variance: Floats
    """The new variance of SOH."""
    covariance_factor: Floats
    """The factor on SOH's covariances with the other states."""


def is_plausible(soh: float, std: float) -> bool:
    """Whether a fit's SOH is one that a cell can have, given the fit's standard deviation."""
    return PLAUSIBLE_SOH[0] < soh < (PLAUSIBLE_SOH[1] if std < COUNTED_STD else MAX_UNCOUNTED_SOH)


def is_result(soh: Floats, std: Floats) -> bool:
    """Whether a fit is sure and plausible enough to use, by the medians over its cells."""
    return not np.median(std) > MAX_RESULT_STD and is_plausible(float(np.median(soh)), float(np.median(std)))


def blend(innovation: Floats, fit_std: Floats, own_std: Floats, cycles: float, *, first: bool) -> Blend:
    """Average a fit into an estimate. The new band is never narrower than the narrower of the two.

    `innovation` is the fit's SOH less the estimate, whose standard deviation is `own_std`; all are (cells,). `cycles`
    are the equivalent full cycles since tracking began. The `first` evidence of a track replaces its prior.
    """
    # A fit that disagrees may be a poor fit, and is discounted. One that neither band can explain is believed.
    jumped, counted = np.abs(innovation) > JUMP_STDS * np.hypot(fit_std, own_std), fit_std < COUNTED_STD
    discount = np.interp(fit_std / own_std, DISCOUNT_STD_RATIOS, [0, 1])
    effective_std = np.where(jumped | counted, fit_std, np.hypot(fit_std, innovation * discount))
    own_std = np.where(jumped, np.abs(innovation), own_std)
    fits_averaged = 0.0 if first else np.interp(cycles, AVERAGING_CYCLES, [1, FITS_AVERAGED])
    gain = 1 / (1 + fits_averaged * (effective_std / own_std) ** np.where(counted, 4, 2))

    unexplained = np.maximum(innovation**2 - fit_std**2, 0)
    mixed = (1 - gain) * (own_std**2 + gain * unexplained) + gain * fit_std**2
    variance = np.minimum(mixed, fit_std**2 + ((1 - gain) * innovation) ** 2)  # what the fit alone says of the new mean
    return Blend(gain, variance, (1 - gain) * np.sqrt(np.minimum(variance / mixed, 1)))
