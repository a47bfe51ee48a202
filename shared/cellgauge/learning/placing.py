"""A first guess of where on the curve each piece lies, and of whether the pack was used between two of them.

On LFP's plateaus a voltage says little, and the count across a gap says much, if it holds. Each gap is one or the
other, which no descent can decide, so Viterbi's algorithm tries every place for every piece.

The package's docstring gives the units, and the origin of the constants.
"""

import numpy as np

from cellgauge.cell.circuit import Circuit
from cellgauge.cell.makes import OCV_SOC
from cellgauge.learning.observations import Observations
from cellgauge.numerics.arrays import Flags, Floats

LATTICE = 0.01
"""The spacing of the starting positions that are tried."""
BEYOND = 0.3
"""How far outside the curve a piece may start."""
BEYOND_V = 4.0
"""The slope at which the curve goes on there, in volts per unit of SOC."""
BINS_READ = 24
"""The most bins of a piece that are compared with the curve."""
INDEPENDENT_CHARGE = 0.05
"""The curve's own error stays the same over this much charge, however many bins lie there."""
AGREES_V = 0.008
"""Resting voltages on the two sides of a gap agree if they differ by about this or less."""
AGREEMENT_COST = 8.0
"""Where they agree, the log odds against unseen use grow by this."""
EDGE_BINS = 3
"""The bins on each side of a gap whose median voltage is compared."""


def ocv_at(circuit: Circuit, soc: Floats) -> Floats:
    """The circuit's OCV in volts, continued in a straight line beyond empty and full."""
    return np.interp(soc, OCV_SOC, circuit.ocv_v) + BEYOND_V * (soc - soc.clip(0, 1))


def place(seen: Observations, circuit: Circuit, capacity: float, error_v: float) -> tuple[Floats, Flags]:
    """Each piece's start, as the charge above empty, and whether it goes on from the one before. Both are (pieces,).

    `error_v` is the standard deviation of the OCV of `circuit`, whose capacity is `capacity`.
    """
    lattice, pieces = np.arange(-BEYOND, capacity + BEYOND, LATTICE), seen.pieces
    load_v = seen.load_v(circuit)
    rested_v = seen.voltage_v - load_v - circuit.hysteresis_v * seen.hysteresis
    spread_v = error_v + 0.25 * np.abs(load_v)
    jump_cost = pieces.jump_cost + AGREEMENT_COST * _agreement(seen, seen.voltage_v - load_v, load_v)
    apart = lattice[:, None] - lattice
    cost, came_from, linked = np.zeros(len(lattice)), [], []
    for piece in range(len(pieces.first)):
        if piece:
            std = max(pieces.link_std[piece], LATTICE)
            paths = cost + 0.5 * ((apart - pieces.moved[piece - 1]) / std) ** 2
            by_count, by_jump = paths.min(axis=1), cost.min() + jump_cost[piece]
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
            cost = cost + misfit.mean(axis=1) * min(1 + np.ptp(seen.count[rows]) / INDEPENDENT_CHARGE, len(rows))
    at, links = [int(cost.argmin())], []
    for before, by_link in zip(came_from[::-1], linked[::-1], strict=True):
        links.append(by_link[at[-1]])
        at.append(before[at[-1]])
    return lattice[at[::-1]], np.array([False, *links[::-1]])


def _agreement(seen: Observations, rested_v: Floats, load_v: Floats) -> Floats:
    """From 0 to 1: how surely each piece begins at the voltage at which the one before ended."""
    agreement = np.zeros(len(seen.pieces.first))
    for first in (np.flatnonzero(np.diff(seen.piece)) + 1).tolist():
        before, after = (
            rows[seen.piece[rows] == seen.piece[edge]]
            for edge, rows in (
                (first - 1, np.arange(max(first - EDGE_BINS, 0), first)),
                (first, np.arange(first, min(first + EDGE_BINS, len(seen)))),
            )
        )
        doubt_v = AGREES_V + 0.25 * abs(np.median(load_v[after]) - np.median(load_v[before]))
        apart_v = np.median(rested_v[after]) - np.median(rested_v[before])
        agreement[seen.piece[first]] = np.sqrt(AGREES_V / doubt_v) / (1 + (apart_v / doubt_v / 2) ** 4)
    return agreement
