"""Labelled cycles to train on."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cellgauge.health.curves import MIN_HEARD_SHARE, Curves
from cellgauge.numerics.arrays import Flags, Floats, Ints

MIN_DEPTH = 0.15
"""A cycle or part that moves less of the rated capacity tells too little to train on."""
MOST_OF_LABEL = 1.25
"""A cycle that moves more times its label proves the label wrong. A test at a high rate may read somewhat low."""


@dataclass(frozen=True)
class Examples:
    """One row for each cell and cycle, oldest first within a group."""

    curves: Curves
    soh: Floats
    group: NDArray[np.str_]
    """The log or pack. Rows of one group are never split between training and validation, if there are two."""

    @classmethod
    def of(cls, curves: Curves, heard_share: ArrayLike, soh: Floats, group: str) -> "Examples":
        """The rows that are fit to learn from. `soh` is NaN where there is no label."""
        depth = np.abs(curves.moved[:, -1])
        usable = (depth >= MIN_DEPTH) & (depth <= MOST_OF_LABEL * soh) & (np.array(heard_share) >= MIN_HEARD_SHARE)
        return cls(curves, soh, np.full(len(soh), group))[usable]

    @classmethod
    def joined(cls, parts: "list[Examples]") -> Self:
        soh, group = np.concatenate([part.soh for part in parts]), np.concatenate([part.group for part in parts])
        return cls(Curves.joined([part.curves for part in parts]), soh, group)

    def __len__(self) -> int:
        return len(self.soh)

    def __getitem__(self, rows: Ints | Flags) -> "Examples":
        return Examples(self.curves[rows], self.soh[rows], self.group[rows])

    @property
    def groups(self) -> list[str]:
        return sorted(set(self.group.tolist()))
