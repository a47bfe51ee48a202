"""Fade from how an oxide's own OCV curve has shrunk since its baseline, the first curve that was well learnt.

A pack that is never emptied is compared with other makes afresh at each fit, and some other make matches a worn curve
too, so those fits show little fade. Each fit, with the fade since the baseline added back, is taken as one more
estimate of the capacity at the baseline. Today's capacity is their mean, less the fade.

The package's docstring gives the units, and the origin of the constants.
"""

from typing import Self

import numpy as np
from pydantic import BaseModel

from cellgauge.cell.makes import OCV_SOC
from cellgauge.learning.cell_fit import CellFit
from cellgauge.learning.stored import STORED_SPELLING

UNSEEN_TIMES = 1.8
"""How many times as fast the unseen part of the curve shrinks, because lost lithium is missing from the bottom. It is
the ratio in the generated lives of docs/networks.md.
"""
FADE_STD = 0.5
"""The standard deviation of the correction for fade, as a share of that correction."""
SETTLED_CYCLES = 3.0
"""The equivalent full cycles on which a fit must rest to be a baseline."""
REPLACING_STD_RATIO = 0.7
"""A fit replaces the baseline if its `capacity_std` is below this share of the baseline's."""
LEAST_SPAN = 0.2
"""The charge that two curves must have in common to be compared."""
EDGE_V = np.linspace(0.005, 0.075, 8)
"""Each end of the common range is averaged over these distances inside it."""


class BaselineCurve(BaseModel):
    """An early OCV curve of the pack, and running means over the fits that have been compared with it."""

    model_config = STORED_SPELLING

    ocv_v: list[float]
    """At each of `OCV_SOC`."""
    seen_v: tuple[float, float]
    """The range of OCV that the pack had shown."""
    fit_capacity: float
    """The capacity that the baseline's own fit gave."""
    fit_capacity_std: float
    capacity: float
    """The capacity at the baseline, as the weighted mean over all fits since."""
    fade: float = 0.0
    """The weighted mean of the fade at which those fits were made."""
    weight: float
    """The sum of those fits' inverse variances."""
    fade_now: float | None = None
    """The fade at the newest fit. None if that fit was not compared with the baseline."""

    @classmethod
    def of(cls, cell_fit: CellFit) -> Self:
        """A baseline that starts from this fit."""
        size, std = cell_fit.capacity, cell_fit.capacity_std
        return cls(
            ocv_v=cell_fit.ocv_v,
            seen_v=_seen_v(cell_fit),
            fit_capacity=size,
            fit_capacity_std=std,
            capacity=size,
            weight=std**-2,
        )

    def fade_to(self, cell_fit: CellFit) -> float | None:
        """The capacity lost between the baseline and this fit. None if their curves have too little in common."""
        low_v, high_v = np.clip(_seen_v(cell_fit), *self.seen_v)
        then, now = (
            size * np.mean(np.interp(high_v - EDGE_V, ocv_v, OCV_SOC) - np.interp(low_v + EDGE_V, ocv_v, OCV_SOC))
            for size, ocv_v in ((self.fit_capacity, self.ocv_v), (cell_fit.capacity, cell_fit.ocv_v))
        )
        return (
            float((1 - now / then) * (then + UNSEEN_TIMES * (self.fit_capacity - then))) if then > LEAST_SPAN else None
        )

    def updated(self, cell_fit: CellFit, fade: float) -> "BaselineCurve":
        """The baseline with one more fit in its means. `fade` is from `fade_to`."""
        weight = self.weight + cell_fit.capacity_std**-2
        share = 1 - self.weight / weight
        capacity = self.capacity + share * (cell_fit.capacity + fade - self.capacity)
        means = {"capacity": capacity, "fade": self.fade + share * (fade - self.fade)}
        return self.model_copy(update=means | {"weight": weight, "fade_now": fade})


def capacity_today(baseline: BaselineCurve | None, cell_fit: CellFit) -> tuple[float, float]:
    """The capacity and its standard deviation. The fits share their error, so their mean is no surer than the last."""
    if not baseline or baseline.fade_now is None:
        return cell_fit.capacity, cell_fit.capacity_std
    fade_std = FADE_STD * (baseline.fade_now - baseline.fade)
    return baseline.capacity - baseline.fade_now, float(np.hypot(cell_fit.capacity_std, fade_std))


def updated_baseline(baseline: BaselineCurve | None, cell_fit: CellFit) -> BaselineCurve | None:
    """The baseline after one more fit. LFP has none, and nor has a new battery while its window is short."""
    if cell_fit.lfp or cell_fit.uncertainty.learnt_cycles < SETTLED_CYCLES:
        return None
    is_guessed = cell_fit.curve_from == "prior" and cell_fit.soc_seen[0] > 0
    if is_guessed and (not baseline or cell_fit.capacity_std < REPLACING_STD_RATIO * baseline.fit_capacity_std):
        return BaselineCurve.of(cell_fit)
    fade = baseline.fade_to(cell_fit) if baseline and is_guessed else None
    return baseline and (
        baseline.model_copy(update={"fade_now": None}) if fade is None else baseline.updated(cell_fit, fade)
    )


def _seen_v(cell_fit: CellFit) -> tuple[float, float]:
    low_v, high_v = np.interp(cell_fit.soc_seen, OCV_SOC, cell_fit.ocv_v)
    return float(low_v), float(high_v)
