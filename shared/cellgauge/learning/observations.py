"""A window of bins as the fit reads it: without size, and cut into pieces within which the count of charge holds.

The package's docstring gives the units, and the origin of the constants.
"""

from dataclasses import dataclass

import numpy as np

from cellgauge.cell.circuit import HYSTERESIS_RATE, TIME_CONSTANTS_S, Circuit, coldness_k
from cellgauge.numerics.arrays import Flags, Floats, Ints, Records

COUNT_STD = 0.007
"""A piece ends at a gap, and where the standard deviation of its counted charge reaches this."""
LONGEST_PIECE = 200
"""The most bins in a piece."""
MOST_PIECES = 90
"""Only this many of the newest pieces are fitted."""
HOLE_S = 90.0
"""A bin whose samples are further apart than this, on average, may hide some use."""
RESTING_C_RATE = 0.03
"""Below this, the pack rests."""
MEMORY_CYCLES = 4.0
"""A bin's weight falls by a factor of e over this many equivalent full cycles, so that the fit follows ageing."""
JUMP_COST = {"loaded gap": 1.0, "gap": 3.0, "hole": 6.0, "count": 20.0}
"""Minus the logarithm of the odds that the pack was used unseen between two pieces, by what parts them."""


@dataclass(frozen=True)
class Pieces:
    """The stretches of the window within which the counted charge holds. Each array is (pieces,)."""

    first: Ints
    """The index of the piece's first bin."""
    moved: Floats
    """The net charge from its start to that of the next."""
    link_std: Floats
    """Of its start against the end of the one before, unless the pack was used unseen."""
    jump_cost: Floats
    """From `JUMP_COST`."""
    past_c_rate: Floats
    """The guess of the current before a gap's end, which the slow branches still carry."""
    past_std: Floats
    """The standard deviation of that guess."""


@dataclass(frozen=True)
class Observations:
    """The window as the fit reads it. Each array has a row for each bin that has a voltage."""

    pieces: Pieces
    piece: Ints
    resumed: Ints
    """The piece that followed the last gap."""
    count: Floats
    """The charge counted since the piece's start."""
    hours: Floats
    """The time since the piece's start."""
    voltage_v: Floats
    coldness_k: Floats
    """How far the cell is below 25 °C, as `coldness_k` measures it."""
    branch_c_rate: Floats
    """(bins, branches): the current through each branch's resistor. The first is the terminal current."""
    past_share: Floats
    """(bins, branches): the share of the unknown current before the last gap that each branch still carries."""
    hysteresis: Floats
    """The hysteresis state, from -1 to 1."""
    hysteresis_half_range: Floats
    """Half the range of that state which the last gap leaves open."""
    step_c_rate: Floats
    """The size of the current's steps between samples."""
    step_v: Floats
    """The voltage's response to a step of 1C."""
    samples: Floats
    interval_s: Floats
    """The mean time between the bin's samples."""
    age: Floats
    """The equivalent full cycles since the bin."""
    weight: Floats
    cycles: float
    """The window's equivalent full cycles."""
    temperature_c: tuple[float, float]
    """The window's lowest and highest."""

    def __len__(self) -> int:
        return len(self.voltage_v)

    def load_v(self, circuit: Circuit) -> Floats:
        """Each bin's overpotential, with the resistance of a half-full cell."""
        return np.exp(circuit.growth_per_k * self.coldness_k) * (self.branch_c_rate @ circuit.middle_v)


def observe(window: Records, rated_ah: float) -> Observations:
    """Scale a window of `BIN` by the rating, and cut it into pieces."""
    firsts = _firsts(window, rated_ah)
    if len(firsts) > MOST_PIECES:
        return observe(window[firsts[-MOST_PIECES] :], rated_ah)
    gap_s, span_s, samples = (window[name].astype(float) for name in ("gap_s", "span_s", "samples"))
    charge, c_rate = window["charge_ah"].astype(float) / rated_ah, window["current_a"].astype(float) / rated_ah
    piece = np.searchsorted(firsts, np.arange(len(window)), "right") - 1
    resumed = np.maximum.accumulate(np.where(gap_s[firsts] > 0, np.arange(len(firsts)), 0))[piece]
    counted, clock_s = np.cumsum(charge) - charge, np.cumsum(span_s) - span_s
    since_gap_s = clock_s - clock_s[firsts[resumed]] + span_s / 2
    past_share = (
        np.exp(-since_gap_s[:, None] / np.maximum(TIME_CONSTANTS_S, 1e-9)) * (gap_s[firsts[resumed]] > 0)[:, None]
    )
    low, high = _hysteresis(charge, gap_s > 0)
    age = (np.abs(charge).sum() - np.cumsum(np.abs(charge))) / 2
    heard = np.isfinite(window["voltage_v"])
    columns = {
        "piece": piece,
        "resumed": resumed,
        "count": counted - counted[firsts[piece]] + window["mean_charge_ah"] / rated_ah,
        "hours": (clock_s - clock_s[firsts[piece]] + span_s / 2) / 3600,
        "voltage_v": window["voltage_v"].astype(float),
        "coldness_k": coldness_k(window["temperature_c"].astype(float).clip(-40, 70)),
        "branch_c_rate": np.column_stack([c_rate, window["lagged_a"] / rated_ah]),
        "past_share": past_share,
        "hysteresis": (low + high) / 2,
        "hysteresis_half_range": (high - low) / 2,
        "step_c_rate": window["step_a"].astype(float) / rated_ah,
        "step_v": window["step_ohm"].astype(float) * rated_ah,
        "samples": samples,
        "interval_s": span_s / samples,
        "age": age,
        "weight": np.exp(-age / MEMORY_CYCLES),
    }
    celsius = window["temperature_c"][heard] if heard.any() else np.zeros(1)
    return Observations(
        pieces=_pieces(window, rated_ah, firsts),
        cycles=float(np.abs(charge).sum() / 2),
        temperature_c=(round(float(celsius.min()), 1), round(float(celsius.max()), 1)),
        **{name: column[heard] for name, column in columns.items()},
    )


def _firsts(window: Records, rated_ah: float) -> Ints:
    """The index of each piece's first bin."""
    firsts, count_variance = [0], 0.0
    variances = ((window["charge_std_ah"] / rated_ah) ** 2).tolist()
    for row, (gap_s, variance) in enumerate(zip(window["gap_s"].tolist(), variances, strict=True)):
        count_variance += variance
        if row and (gap_s > 0 or count_variance > COUNT_STD**2 or row - firsts[-1] >= LONGEST_PIECE):
            firsts.append(row)
            count_variance = 0.0
    return np.array(firsts)


def _pieces(window: Records, rated_ah: float, firsts: Ints) -> Pieces:
    def summed(values: Floats) -> Floats:
        return np.add.reduceat(values.astype(float), firsts)

    opening, variance = window[firsts], (window["charge_std_ah"] / rated_ah) ** 2
    after, before = opening["current_a"] / rated_ah, window["current_a"][firsts - 1] / rated_ah
    gap, loaded = opening["gap_s"] > 0, np.abs(after) > RESTING_C_RATE
    throughout = gap & (np.minimum(np.abs(before), np.abs(after)) > RESTING_C_RATE) & (before * after > 0)
    hole = (opening["span_s"] > HOLE_S * opening["samples"]) | (variance[firsts] > COUNT_STD**2)
    kinds = [throughout, gap, hole]
    count_variance = np.roll(summed(variance) - variance[firsts], 1) + variance[firsts]
    mean_c_rate = summed(window["charge_ah"]) * 3600 / rated_ah / np.maximum(summed(window["span_s"]), 60)
    return Pieces(
        first=firsts,
        moved=summed(window["charge_ah"]) / rated_ah,
        link_std=np.sqrt(count_variance + np.where(gap, 0.01, 0.002) ** 2),
        jump_cost=np.select(kinds, [JUMP_COST[kind] for kind in ("loaded gap", "gap", "hole")], JUMP_COST["count"]),
        past_c_rate=0.5 * loaded * np.where(mean_c_rate * after > 0, mean_c_rate, 0),
        past_std=0.1 + 0.5 * loaded * np.maximum(np.abs(mean_c_rate), np.abs(after)),
    )


def _hysteresis(charge: Floats, after_gap: Flags) -> tuple[Floats, Floats]:
    """The hysteresis state's mean in each bin, had it been -1 after the last gap, and had it been 1."""
    sides, low, high = [], -1.0, 1.0
    for moved, forgotten in zip((HYSTERESIS_RATE * charge).tolist(), after_gap.tolist(), strict=True):
        was = (-1.0, 1.0) if forgotten else (low, high)
        low, high = (min(max(side + moved, -1.0), 1.0) for side in was)
        sides.append(((was[0] + low) / 2, (was[1] + high) / 2))
    return np.array(sides)[:, 0], np.array(sides)[:, 1]
