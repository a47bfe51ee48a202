"""How a measured OCV curve bends as its cell ages, from the two electrodes that it is the difference of.

Lost material shrinks the whole curve. Lost lithium slides the negative electrode's curve along the positive one's:
the knee at empty moves up, and LFP's upper plateau shortens while its lower one stays.

The package's docstring gives the units, and the origin of the constants.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from cellgauge.cell.makes import OCV_SOC, Library
from cellgauge.cell.priors import makes_like
from cellgauge.cell.schema import Family
from cellgauge.numerics.arrays import Floats

LOST_LITHIUM = np.arange(-0.1, 0.601, 0.025)
"""The losses of lithium that are tried, over the capacity. Below zero, the measured cell had lost more than this one.
"""
GRAPHITE_FILLED = 0.8
"""The share of the graphite that a new, full cell fills."""
KNEE_SOC = 0.25
"""Below this SOC, the negative electrode makes the knee."""
LFP_TOP_SOC = 0.88
"""Below this, LFP's own potential is flat, and the curve is the graphite's."""
BELOW_V = 30.0
"""The slope at which a curve goes on past empty, in volts per unit of SOC."""
ABOVE_V = {True: 30.0, False: 1.1}
"""The slope at which a curve goes on past full, in volts per unit of SOC."""
SOC = np.concatenate([[-1.0], OCV_SOC, [2.0]])
"""The templates' grid: `OCV_SOC`, and one point far beyond each end."""


@dataclass(frozen=True)
class Templates:
    """The curves that a pack's may be a stretched copy of."""

    lfp: bool
    ocv_v: Floats
    """(makes, `LOST_LITHIUM`, `SOC`)."""
    odds: Floats
    """Each make's prior weight."""
    families: list[str]
    """Each make's chemistry."""


@functools.lru_cache(32)
def templates_like(family: Family, library: Library) -> Templates:
    """The aged curves of the measured makes that a pack of this family may resemble."""
    like, lfp = makes_like(family, library), family == "lfp"
    curves = np.array([_aged(np.array(make.ocv_v), lfp, library) for make, _ in like])
    return Templates(lfp, curves, np.array([odds for _, odds in like]), [make.family for make, _ in like])


def templates_of(ocv_v: Floats, lfp: bool, library: Library) -> Templates:
    """The aged forms of one curve, which is given at each of `OCV_SOC`."""
    return Templates(lfp, _aged(ocv_v, lfp, library)[None], np.ones(1), [""])


def _negative_v(ocv_v: Floats, lfp: bool, library: Library) -> Floats:
    """The negative electrode's part of the curve, but for a constant."""
    if lfp:
        return -np.interp(OCV_SOC.clip(max=LFP_TOP_SOC), OCV_SOC, ocv_v)
    graphite_v = gaussian_filter1d(np.interp(GRAPHITE_FILLED * OCV_SOC, OCV_SOC, library.graphite_v), 2)
    knee_v, later_v = np.interp([KNEE_SOC, KNEE_SOC + 0.15], OCV_SOC, ocv_v + graphite_v)
    positive_v = knee_v + max(later_v - knee_v, 0) / 0.15 * (OCV_SOC - KNEE_SOC)
    return np.where(OCV_SOC < KNEE_SOC, positive_v - ocv_v, graphite_v)


def _aged(ocv_v: Floats, lfp: bool, library: Library) -> Floats:
    """The curve after each loss of lithium, as (`LOST_LITHIUM`, `SOC`)."""
    negative_v, lost = _negative_v(ocv_v, lfp, library), LOST_LITHIUM[:, None]
    filled = OCV_SOC * (1 - lost)
    aged_v = np.interp(filled + lost, OCV_SOC, ocv_v + negative_v) - np.interp(filled, OCV_SOC, negative_v)
    aged_v = np.maximum.accumulate(aged_v, axis=1) + 1e-4 * OCV_SOC
    return np.column_stack([aged_v[:, 0] - BELOW_V, aged_v, aged_v[:, -1] + ABOVE_V[lfp]])
