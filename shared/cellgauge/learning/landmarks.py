"""The moments at which the pack was plainly full or empty.

A knee is too sharp for a smooth curve, and resistance soars in it, so the fit cannot follow it. But it is easy to see
that a charge or a discharge has ended in one. An oxide has no knee at full.

The package's docstring gives the units, and the origin of the constants.
"""

from typing import NamedTuple

import numpy as np

from cellgauge.cell.circuit import Circuit
from cellgauge.cell.makes import LFP_FULL_V
from cellgauge.learning.observations import Observations
from cellgauge.numerics.arrays import Flags, Floats, Ints

LOAD_MARGIN = 1.2
"""To judge whether LFP is full, this multiple of the charging overpotential is taken off the voltage."""
CUT_OFF_V = {True: 2.8, False: 3.0}
"""A discharge has emptied the cell only if its terminal voltage is below this."""
EMPTY_V = {True: 2.9, False: 3.1}
"""The terminal voltage less the overpotential must also be below this."""
COLD_K = 16.0
"""Kelvin below 25 °C. In a colder cell the voltage collapses with much charge left."""
ENDED_C_RATE = 0.02
"""A charge or a discharge has ended if the next bin goes on with less than this."""
STD = 0.006
"""The standard deviation of a landmark's position, with no load."""
STD_PER_LOAD_V = 0.06
"""Its growth for each volt of overpotential: the heavier the load, the sooner a voltage limit is met."""


class Landmark(NamedTuple):
    """The position at which the pack was empty or full, and its standard deviation."""

    position: float
    std: float
    rested_v: float = 0.0
    """The lowest voltage there, less the overpotential."""


class Visits(NamedTuple):
    """The furthest bin of each piece that reached one end of the curve. Each array is (visits,)."""

    rows: Ints
    std: Floats
    rested_v: Floats

    def landmark(self, position: Floats, weight: Floats) -> Landmark | None:
        """The visits' robust mean, from each bin's position and weight. They err alike, so more are no surer."""
        if not len(self.rows):
            return None
        at, share = position[self.rows], weight[self.rows] / self.std**2
        share = share / (1 + ((at - np.median(at)) / (3 * self.std)) ** 2) ** 2
        mean = np.average(at, weights=share)
        std = np.sqrt(np.average(self.std**2 + (at - mean) ** 2, weights=share))
        return Landmark(mean, std, np.average(self.rested_v, weights=share))


def visits(seen: Observations, circuit: Circuit, lfp: bool) -> tuple[Visits, Visits]:
    """The window's visits to empty, and those to full."""
    load_v, std = seen.load_v(circuit), STD + STD_PER_LOAD_V * np.abs(seen.load_v(circuit))
    next_c_rate = np.append(np.where(np.diff(seen.resumed) == 0, seen.branch_c_rate[1:, 0], 0), 0)
    empty = (seen.voltage_v < CUT_OFF_V[lfp]) & (seen.voltage_v - load_v < EMPTY_V[lfp]) & (seen.coldness_k < COLD_K)
    unseen_v = seen.branch_c_rate[:, 0].clip(min=0) * (
        seen.past_share @ circuit.middle_v
    )  # had it been charging in the gap too
    full = (seen.voltage_v - LOAD_MARGIN * (load_v + unseen_v).clip(min=0) > LFP_FULL_V) & lfp

    def furthest(there: Flags, side: int) -> Visits:
        rows = np.flatnonzero(there & (side * next_c_rate < ENDED_C_RATE))
        rows = rows[np.argsort(-side * seen.count[rows], kind="stable")]
        rows = rows[np.unique(seen.piece[rows], return_index=True)[1]]
        lowest_v = [(seen.voltage_v - load_v)[there & (seen.piece == piece)].min() for piece in seen.piece[rows]]
        return Visits(rows, std[rows], np.array(lowest_v))

    return furthest(empty, -1), furthest(full, 1)
