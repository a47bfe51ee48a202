"""Naming the cells that an alert is about."""

import numpy as np

from cellgauge.numerics.arrays import Flags
from cellgauge.pack_spec import PackSpec
from cellgauge.signals.samples import EXTREMES
from cellgauge.signals.slots import ranges


def numbers(on: Flags, spec: PackSpec) -> list[int]:
    """From 1. A pack that does not report every cell does not say which it is."""
    return (np.flatnonzero(on) + 1).tolist() if spec.summed == spec.series else []


def worded(text: str, on: Flags, spec: PackSpec) -> str:
    """With `{cells}` filled in."""
    plural = "s" * int(on.sum() > 1)
    if spec.summed == spec.series:
        return text.format(cells=f"Cell{plural} {ranges(numbers(on, spec))[:100]}")
    names = " and ".join(EXTREMES[column] for column in np.flatnonzero(on))
    return text.format(cells="The pack" if on.all() else f"The {names} cell{plural}")
