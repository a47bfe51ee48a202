"""A first guess of where on the curve each piece lies, and of whether the pack was used between two of them.

On LFP's plateaus a voltage says little, and the count across a gap says much, if it holds. Each gap is one or the
other, which no descent can decide, so Viterbi's algorithm tries every place for every piece.
"""

import numpy as np

from cellgauge.cell.circuit import Circuit
from cellgauge.cell.makes import OCV_SOC
from cellgauge.learning.observations import Observations
from cellgauge.numerics.arrays import Flags, Floats

LATTICE = 0.01
BEYOND, BEYOND_V = 0.3, 4.0
"""A piece may start so far outside the curve, which goes on at this slope."""
BINS_READ, INDEPENDENT_BINS = 24, 5.0


def ocv_at(circuit: Circuit, soc: Floats) -> Floats:
    return np.interp(soc, OCV_SOC, circuit.ocv_v) + BEYOND_V * (soc - soc.clip(0, 1))


def place(seen: Observations, circuit: Circuit, capacity: float, error_v: float) -> tuple[Floats, Flags]:
    """Each piece's start, as the charge above empty, and whether it goes on from the one before."""
    lattice, pieces = np.arange(-BEYOND, capacity + BEYOND, LATTICE), seen.pieces
    load_v = seen.load_v(circuit)
    rested_v = seen.voltage_v - load_v - circuit.hysteresis_v * seen.hysteresis
    spread_v = error_v + 0.25 * np.abs(load_v)
    apart = lattice[:, None] - lattice
    cost, came_from, linked = np.zeros(len(lattice)), [], []
    for piece in range(len(pieces.first)):
        if piece:
            std = max(pieces.link_std[piece], LATTICE)
            paths = cost + 0.5 * ((apart - pieces.moved[piece - 1]) / std) ** 2
            by_count, by_jump = paths.min(axis=1), cost.min() + pieces.jump_cost[piece]
            linked.append(by_count < by_jump)
            came_from.append(np.where(linked[-1], paths.argmin(axis=1), cost.argmin()))
            cost = np.minimum(by_count, by_jump)
        rows = np.flatnonzero(seen.piece == piece)
        if len(rows):
            read = rows[np.unique(np.linspace(0, len(rows) - 1, BINS_READ).round().astype(int))]
            soc = (lattice[:, None] + seen.count[read]) / capacity
            steep_v = (ocv_at(circuit, soc + LATTICE) - ocv_at(circuit, soc - LATTICE)) / 2
            variance = spread_v[read] ** 2 + steep_v**2
            misfit = 2.5 * np.log1p((rested_v[read] - ocv_at(circuit, soc)) ** 2 / variance / 4)
            misfit += 0.5 * np.log(variance / spread_v[read] ** 2)
            cost = cost + misfit.mean(axis=1) * (1 + len(rows) / INDEPENDENT_BINS)
    at, links = [int(cost.argmin())], []
    for before, by_link in zip(came_from[::-1], linked[::-1], strict=True):
        links.append(by_link[at[-1]])
        at.append(before[at[-1]])
    return lattice[at[::-1]], np.array([False, *links[::-1]])
