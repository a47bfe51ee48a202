"""A current of the wrong scale, or a wrong capacity, has no state in the filter. It shows in the corrections.

A sound count needs corrections that cancel, once the start has been found. Where the voltage keeps pulling SOC the
same way, the filter is always behind it, and `soc_std` is kept above a share of that pull.
"""

import math
from typing import Any

from cellgauge.numerics.compiled import kernel

FIELDS = ["pull", "explained_pull", "count_std", "pulls", "variances"]
"""The corrections' fading sum, the part that the filter's doubt explains, and the band; then sums over cells."""
MEMORY_SOC, MEMORY_S = 0.5, 86400.0
"""The sum fades as SOC moves by so much, and with time."""
EXPLAINED_STDS, EXPLAINED_SOC, BAND_OF_PULL = 2.5, 0.02, 0.6
SOUND_OFFSET_C_RATE = 0.04
"""An offset up to this is learnt as one. A larger one may stand for any error of the count."""


@kernel
def audit_count(pack: Any, step: Any, capacity_ah: float) -> None:
    """After all the cells have taken a step."""
    pull, std = pack.pulls / pack.says, math.sqrt(pack.variances / pack.says)
    moved = abs(step.mean_a) * step.step_s / 3600 / capacity_ah
    kept = math.exp(-moved / MEMORY_SOC - (step.step_s + step.gap_s) / MEMORY_S)
    pack.pull = kept * pack.pull + (0.0 if pack.broken or pack.resumed else pull) + 1e-30
    pack.explained_pull = max(kept * pack.explained_pull, EXPLAINED_STDS * std)
    step.count_std = min(BAND_OF_PULL * max(abs(pack.pull) - pack.explained_pull - EXPLAINED_SOC, 0.0), 0.5)
    pack.count_std = step.count_std
