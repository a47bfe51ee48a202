"""Random numbers from a counter in the pack's own record, so that a saved pack goes on exactly as it would have."""

import math
from typing import Any

import numpy as np

from cellgauge.numerics.compiled import kernel


@kernel
def uniform(pack: Any, low: float, high: float) -> float:
    """A uniform draw between `low` and `high`, by SplitMix64."""
    pack.counter += np.uint64(0x9E3779B97F4A7C15)
    mixed = (pack.counter ^ (pack.counter >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return low + (high - low) * ((mixed ^ (mixed >> np.uint64(31))) >> np.uint64(11)) / 2.0**53


@kernel
def noise(pack: Any, std: float) -> float:
    """A zero-mean draw of standard deviation `std`. It is triangular: near enough to normal, and far cheaper."""
    return std * math.sqrt(1.5) * (uniform(pack, -1.0, 1.0) + uniform(pack, -1.0, 1.0))
