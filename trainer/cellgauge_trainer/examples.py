"""Labelled cycles to train on, and the part cycles that are cut from them."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from cellgauge.arrays import Flags, Floats, Ints
from cellgauge.health.curves import Curves
from cellgauge.health.tracker import MIN_HEARD_SHARE
from cellgauge.messages import CycleSummary

MIN_DEPTH = 0.12
"""A cycle or part that moves less of the rated capacity tells too little to train on."""


@dataclass(frozen=True)
class Examples:
    """One row for each cell and cycle, oldest first within a group."""

    curves: Curves
    soh: Floats
    group: NDArray[np.str_]
    """The log or pack. Rows of one group are never split between training and validation, if there are two."""

    @classmethod
    def of(cls, summary: CycleSummary, soh: Floats, group: str) -> "Examples":
        """The cells of one cycle that are fit to learn from. `soh` is NaN where there is no label."""
        curves = Curves.of(summary)
        usable = np.isfinite(soh) & (np.array(summary.cells.heard_share) >= MIN_HEARD_SHARE)
        return cls(curves, soh, np.full(len(soh), group))[usable & (np.abs(curves.moved[:, -1]) >= MIN_DEPTH)]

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


def cut_parts(curves: Curves, rng: np.random.Generator, whole_share: float = 0.4) -> Curves:
    """A random part of each cycle, resampled. Service is mostly part cycles; in a whole one, time alone tells SOH."""
    rows, points = curves.c_rate.shape
    done = np.maximum.accumulate(np.abs(curves.moved), axis=1)
    depth = done[:, -1]
    length = rng.uniform(np.minimum(np.maximum(MIN_DEPTH, 0.3 * depth), depth), depth)
    # A third of the parts keep the cycle's start, and a third its end.
    start = (depth - length) * np.clip(rng.uniform(-1, 2, rows), 0, 1)
    whole = rng.random(rows) < whole_share
    first = np.where(whole, 0, (done < start[:, None]).sum(axis=1)).clip(max=points - 2)
    last = np.where(whole, points, (done < (start + length - 1e-9)[:, None]).sum(axis=1) + 1).clip(first + 2, points)
    place = (first[:, None] + (np.arange(points) + 0.5) / points * (last - first)[:, None] - 0.5).clip(0, points - 1)
    below = np.minimum(place.astype(int), points - 2)

    def resampled(values: Floats) -> Floats:
        low, high = np.take_along_axis(values, below, 1), np.take_along_axis(values, below + 1, 1)
        return low + (high - low) * (place - below)

    hours = curves.hours * (last - first) / points
    return Curves(hours, resampled(curves.c_rate), resampled(curves.voltage_v), resampled(curves.temperature_c))
