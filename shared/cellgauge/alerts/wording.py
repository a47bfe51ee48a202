"""Naming the cells that an alert is about."""

import numpy as np

from cellgauge.numerics.arrays import Flags
from cellgauge.pack_spec import PackSpec
from cellgauge.signals.samples import EXTREMES
from cellgauge.signals.slots import ranges


def numbers(on: Flags, spec: PackSpec) -> list[int]:
    """The numbers, from 1, of the cells marked in `on`. It is empty for a pack that does not report every cell."""
    return (np.flatnonzero(on) + 1).tolist() if spec.summed == spec.series else []


def worded(text: str, on: Flags, spec: PackSpec) -> str:
    """`text`, with `{cells}` replaced by words for the cells marked in `on` (cells,)."""
    plural = "s" * int(on.sum() > 1)
    if spec.summed == spec.series and not (len(on) > 2 and on.all()):
        return text.format(cells=f"Cell{plural} {ranges(numbers(on, spec))[:100]}")
    if on.all():
        return text.format(cells="The pack")
    return text.format(cells=f"The {' and '.join(EXTREMES[each] for each in np.flatnonzero(on))} cell{plural}")
