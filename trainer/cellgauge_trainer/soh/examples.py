"""Labelled cycles to train on."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cellgauge.health.curves import MIN_HEARD_SHARE, Curves
from cellgauge.numerics.arrays import Flags, Floats, Ints

MIN_DEPTH = 0.15
"""A cycle or part that moves a smaller share of the rating tells too little to train on. Set by hand."""
MAX_DEPTH_PER_LABEL = 1.25
"""A cycle that moves more than this multiple of its label's capacity disproves the label. Set by hand, with room for a
test at a high rate, which reads low."""


@dataclass(frozen=True)
class Examples:
    """Cycles and their SOH labels, with one row for each cell and cycle, oldest first within a group."""

    curves: Curves
    soh: Floats
    group: NDArray[np.str_]
    """Each row's log or pack. A group is never split between training and validation, unless it is the only one."""

    @classmethod
    def of(cls, curves: Curves, heard_share: ArrayLike, soh: Floats, group: str) -> "Examples":
        """The rows that are fit to learn from. `soh` is NaN where there is no label."""
        depth = np.abs(curves.net_charge[:, -1])
        usable = (
            (depth >= MIN_DEPTH) & (depth <= MAX_DEPTH_PER_LABEL * soh) & (np.array(heard_share) >= MIN_HEARD_SHARE)
        )
        return cls(curves, soh, np.full(len(soh), group))[usable]

    @classmethod
    def joined(cls, parts: "list[Examples]") -> Self:
        """The rows of all `parts`, in order."""
        soh, group = np.concatenate([part.soh for part in parts]), np.concatenate([part.group for part in parts])
        return cls(Curves.joined([part.curves for part in parts]), soh, group)

    def __len__(self) -> int:
        return len(self.soh)

    def __getitem__(self, rows: Ints | Flags) -> "Examples":
        return Examples(self.curves[rows], self.soh[rows], self.group[rows])

    @property
    def groups(self) -> list[str]:
        """The names of the logs or packs, sorted."""
        return sorted(set(self.group.tolist()))
