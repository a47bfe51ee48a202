"""Whether a capacity test is more likely mistyped than true. The limits were set by hand."""

import numpy as np

from cellgauge.numerics.arrays import Floats

MIN_DIFFERENCE_SOH = 0.15
"""A test is doubted only if it differs from the estimate by more than this share of the rating."""
MIN_DIFFERENCE_STDS = 4.0
"""It must also differ by more than this number of the estimate's standard deviations."""
LIKELY_SOH = (0.5, 1.2)
"""With no estimate, a test is doubted if its SOH is outside this range."""


def doubt_of_test(tested_ah: float | Floats, rated_ah: float, estimate: tuple[Floats, Floats] | None) -> str | None:
    """The reason to doubt a test, or None.

    `tested_ah` is the string's one number, or (cells,) with NaN for an untested cell. `estimate` is each cell's
    capacity and its standard deviation in Ah, or None while SOH is not known.
    """
    is_of_string, tested_ah = np.ndim(tested_ah) == 0, np.atleast_1d(tested_ah)
    if estimate is None:
        soh = tested_ah / rated_ah
        odd = np.flatnonzero((soh < LIKELY_SOH[0]) | (soh > LIKELY_SOH[1]))
        return f"{tested_ah[odd[0]]:.4g} Ah is {100 * soh[odd[0]]:.0f} % of the rating." if len(odd) else None
    capacity_ah, std_ah = estimate
    if is_of_string:
        capacity_ah, std_ah = (each[[capacity_ah.argmin()]] for each in (capacity_ah, std_ah))
    odd = np.flatnonzero(
        np.abs(tested_ah - capacity_ah) > np.maximum(MIN_DIFFERENCE_SOH * rated_ah, MIN_DIFFERENCE_STDS * std_ah)
    )
    if not len(odd):
        return None
    n = odd[0]
    return f"{tested_ah[n]:.4g} Ah is far from the estimate of {capacity_ah[n]:.4g} ± {2 * std_ah[n]:.2g} Ah."
