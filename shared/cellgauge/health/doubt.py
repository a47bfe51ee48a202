"""Whether a capacity test is more likely mistyped than true."""

import numpy as np

from cellgauge.numerics.arrays import Floats

LEAST_APART, STDS = 0.15, 4.0
"""A test is doubted if it is both so much of the rating, and so many standard deviations, from the estimate."""
LIKELY_SOH = (0.5, 1.2)
"""With no estimate, a test outside these is doubted."""


def doubt_of_test(tested_ah: Floats, rated_ah: float, estimate: tuple[Floats, Floats] | None) -> str | None:
    """The reason, if any. NaN is an untested cell. `estimate` is each cell's capacity and its standard deviation."""
    if estimate is None:
        soh = tested_ah / rated_ah
        odd = np.flatnonzero((soh < LIKELY_SOH[0]) | (soh > LIKELY_SOH[1]))
        return f"{tested_ah[odd[0]]:.4g} Ah is {100 * soh[odd[0]]:.0f} % of the rating." if len(odd) else None
    capacity_ah, std_ah = estimate
    if (tested_ah == tested_ah[0]).all():  # one number is the string's, which its weakest cell sets
        tested_ah, capacity_ah, std_ah = (each[[capacity_ah.argmin()]] for each in (tested_ah, capacity_ah, std_ah))
    odd = np.flatnonzero(np.abs(tested_ah - capacity_ah) > np.maximum(LEAST_APART * rated_ah, STDS * std_ah))
    if not len(odd):
        return None
    n = odd[0]
    return f"{tested_ah[n]:.4g} Ah is far from the estimate of {capacity_ah[n]:.4g} ± {2 * std_ah[n]:.2g} Ah."
