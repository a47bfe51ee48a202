"""Compiled arithmetic on several cells at once.

A filter is written for one cell, but its numbers are `Lanes`: four cells' values in one vector register. Compilers
do not vectorise code like a filter's by themselves, because of its table look-ups. The one rule for such code is that
a cell's own values cannot decide an `if`: use `where`.
"""

from cellgauge.numerics.simd.elementary import exp, log
from cellgauge.numerics.simd.lanes import WIDTH, Lanes, Mask, any_lane, floor, full_like, lane_sum, where
from cellgauge.numerics.simd.memory import Field, Tiles, blend_four, gather, prefetch, read, tile, write, zeros

__all__ = [
    "WIDTH",
    "Field",
    "Lanes",
    "Mask",
    "Tiles",
    "any_lane",
    "blend_four",
    "exp",
    "floor", "full_like",
    "gather",
    "lane_sum",
    "log",
    "prefetch", "read",
    "tile",
    "where",
    "write",
    "zeros",
]  # fmt: skip
