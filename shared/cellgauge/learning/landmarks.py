"""The moments at which the pack was plainly full or empty.

A knee is too sharp for a smooth curve, and resistance soars in it, so the fit cannot follow it. But it is easy to see
that a charge or a discharge has ended in one. An oxide has no knee at full.
"""

from typing import NamedTuple

import numpy as np

from cellgauge.cell.circuit import Circuit
from cellgauge.cell.makes import LFP_FULL_V
from cellgauge.learning.observations import Observations
from cellgauge.numerics.arrays import Flags, Floats, Ints

LOAD_MARGIN = 1.2
"""A charging load is taken off the voltage so many times over."""
CUT_OFF_V, EMPTY_V = {True: 2.8, False: 3.0}, {True: 2.9, False: 3.1}
"""For LFP and for the oxides: a voltage under load, and that less its load, below which a discharge has emptied it."""
COLD_K = 16.0
"""In a colder cell the voltage collapses with much charge left."""
ENDED_C_RATE = 0.02
STD, STD_PER_LOAD_V = 0.006, 0.06
"""Of where it stands, as a share of the rating. The heavier the load, the sooner a voltage limit is met."""


class Landmark(NamedTuple):
    position: float
    std: float
    rested_v: float = 0.0
    """The lowest voltage there, less its load."""


class Visits(NamedTuple):
    """To one end of the curve: the furthest bin of each piece that reached it."""

    rows: Ints
    std: Floats
    rested_v: Floats

    def landmark(self, position: Floats, weight: Floats) -> Landmark | None:
        """Visits err alike, so many are no surer than one."""
        if not len(self.rows):
            return None
        at, share = position[self.rows], weight[self.rows] / self.std**2
        share = share / (1 + ((at - np.median(at)) / (3 * self.std)) ** 2) ** 2
        mean = np.average(at, weights=share)
        std = np.sqrt(np.average(self.std**2 + (at - mean) ** 2, weights=share))
        return Landmark(mean, std, np.average(self.rested_v, weights=share))


def visits(seen: Observations, circuit: Circuit, lfp: bool) -> tuple[Visits, Visits]:
    """To empty, and to full."""
    load_v, std = seen.load_v(circuit), STD + STD_PER_LOAD_V * np.abs(seen.load_v(circuit))
    next_c_rate = np.append(np.where(np.diff(seen.resumed) == 0, seen.lagged[1:, 0], 0), 0)
    empty = (seen.voltage_v < CUT_OFF_V[lfp]) & (seen.voltage_v - load_v < EMPTY_V[lfp]) & (seen.coldness_k < COLD_K)
    unseen_v = seen.lagged[:, 0].clip(min=0) * (seen.memory @ circuit.middle_v)  # had it been charging in the gap too
    full = (seen.voltage_v - LOAD_MARGIN * (load_v + unseen_v).clip(min=0) > LFP_FULL_V) & lfp

    def furthest(there: Flags, side: int) -> Visits:
        rows = np.flatnonzero(there & (side * next_c_rate < ENDED_C_RATE))
        rows = rows[np.argsort(-side * seen.count[rows], kind="stable")]
        rows = rows[np.unique(seen.piece[rows], return_index=True)[1]]
        lowest_v = [(seen.voltage_v - load_v)[there & (seen.piece == piece)].min() for piece in seen.piece[rows]]
        return Visits(rows, std[rows], np.array(lowest_v))

    return furthest(empty, -1), furthest(full, 1)
