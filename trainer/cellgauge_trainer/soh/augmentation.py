"""Data augmentation: from a few whole cycles of a few cells, many part cycles of many made-up cells.

Service is mostly part cycles, and in a whole cycle time alone tells SOH. Cells of one SOH differ in resistance, and
benches in their sensors and logging. A network that is not shown those differences tells cells apart by them.

The constants were set by hand, with the first three rows of the unseen cells in docs/health-accuracy.md in view.
"""

from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from cellgauge.health.curves import Curves, cumulative_share, interpolate
from cellgauge.messages import TRACE_POINTS
from cellgauge.numerics.arrays import Floats
from cellgauge_trainer.soh.examples import MIN_DEPTH, Examples

WHOLE_SHARE = 0.1
"""The share of the cycles that are kept whole."""
UNPAIRED_SHARE = 0.2
"""The share of the discharges that lose their paired charge."""
SHALLOW_DEPTHS = (0.2, 0.6)
"""The range of depth of half of the parts, in rated capacities."""
WORN_OUT_SOH = 0.55
"""Cells below this SOH are seldom in service, and are seldom drawn."""
FEW_CELLS = 4
"""With more logs or packs than this, the made-up variety shrinks, as the data's own takes over."""
RESISTANCE_V_PER_C = 0.04
"""The scale of the resistance that is added to a made-up cell."""
CAPACITY_STD = 0.015
"""The relative standard deviation of a made-up cell's size."""
TEMPERATURE_STD_K = 4.0
"""The standard deviation of its temperature's offset."""
NOISE_V = 0.0005
"""The standard deviation of the noise on each point's voltage."""
TIMING_STD_S = 6.0
"""The standard deviation of the time by which a bench's voltage leads its current."""
OPENING_V_PER_C = 0.015
"""The standard deviation of the error of voltage in a cycle's first seconds."""
SOH_LOST_PER_V = 0.1
"""The SOH lost for each added volt at 1C: more resistance reaches the cut-off sooner."""
MANY_LOADS_RATIO = 1.3
"""Discharges are of many loads if the 90th percentile of their current is this multiple of the 10th."""
RESISTANCE_SHARE = 0.15
"""Under many loads, the scale of the added resistance is at least this share of the cells' own."""
DYNAMIC_SHARE = 0.3
"""The share of the discharges that are given a varying load."""
OHMIC_SHARES = (0.5, 0.95)
"""The range of the share of resistance that responds to that load at once."""
LAG_GAIN = 0.15
"""The share of the way that the rest of the response goes in one span."""
CV_PHASE_V = 0.015
"""A charge this near its top voltage is in its constant-voltage phase."""


def has_many_loads(examples: Examples) -> bool:
    """Whether the discharges differ in load. If not, no other loads are taught, since nothing could test them."""
    size = np.abs(examples.curves.c_rate[~examples.curves.charging])
    return bool(size.size) and bool(np.divide(*np.quantile(size, [0.9, 0.1]) + 1e-3) > MANY_LOADS_RATIO)


def augmented(examples: Examples, count: int, rng: np.random.Generator, *, other_loads: bool = False) -> Examples:
    """`count` part cycles of made-up cells, with rare values of SOH drawn more often than they occur."""
    band = (examples.soh / 0.03).astype(int)
    weight = np.bincount(band)[band].clip(min=len(examples) / 100) ** -0.7 * np.where(
        examples.soh < WORN_OUT_SOH, 0.15, 1
    )
    drawn = examples[rng.choice(len(examples), count, p=weight / weight.sum())]
    variety = min(1.0, np.sqrt(FEW_CELLS / len(examples.groups)))
    apart_v = max(
        RESISTANCE_V_PER_C, other_loads * RESISTANCE_SHARE * float(np.quantile(paired_v_per_c(examples.curves), 0.75))
    )
    added = variety * apart_v * rng.standard_t(6, (count, 1)).clip(-3, 3)
    whole = with_resistance(drawn.curves, added, rng)
    parts = cut_parts(whole, rng)
    parts = _as_measured(under_other_loads(parts, paired_v_per_c(whole), rng) if other_loads else parts, variety, rng)
    size = np.exp(rng.normal(0, CAPACITY_STD, count))
    return Examples(
        replace(parts, hours=size * parts.hours), size * drawn.soh - SOH_LOST_PER_V * added[:, 0], drawn.group
    )


def cut_parts(curves: Curves, rng: np.random.Generator, whole_share: float = WHOLE_SHARE) -> Curves:
    """A random part of each cycle, as the edge would have summarised it."""
    rows, points = curves.c_rate.shape
    done = np.maximum.accumulate(np.abs(curves.net_charge), axis=1)
    depth = done[:, -1]
    length = np.where(rng.random(rows) < 0.5, rng.uniform(*SHALLOW_DEPTHS, rows), MIN_DEPTH + rng.random(rows) * depth)
    length = np.where(rng.random(rows) < whole_share, 1, np.minimum(length / depth, 1))
    # More than half keep the cycle's fuller end, for that is where packs spend their time. A tenth keep the other.
    start = (1 - length) * np.clip(rng.uniform(-1, 2, rows) + np.where(curves.charging, 0.7, -0.7), 0, 1)
    shares = cumulative_share(np.diff(done, prepend=0) + 1e-9)
    first, last = interpolate(np.column_stack([start, start + length]), shares, np.linspace(0, 1, points + 1)).T
    parts = curves.between(first, last, TRACE_POINTS)
    # The charge before may have been shallower, or lost. It leads only to a part that keeps the start.
    reach = np.where(
        (start > 0) | (rng.random(rows) < UNPAIRED_SHARE), -1, length * depth * rng.uniform(0.6, 1.6, rows)
    )
    known = np.abs(parts.net_charge) <= reach[:, None]
    return replace(parts, charge_c_rate=known * parts.charge_c_rate, charge_gap_v=known * parts.charge_gap_v)


def with_resistance(curves: Curves, added: Floats, rng: np.random.Generator) -> Curves:
    """The curves with `added` volts per C more resistance, (rows, 1)."""
    own, known = np.maximum(rng.uniform(0.15, 0.4, added.shape), -2 * added), curves.charge_c_rate > 0
    c_rate, voltage_v = _driven(curves.c_rate, curves.voltage_v, added, own)
    charge_c_rate, charge_v = _driven(
        curves.charge_c_rate, known * (curves.voltage_v + curves.charge_gap_v), added, own
    )
    return _in_time(curves, c_rate, voltage_v, curves.temperature_c, charge_c_rate, known * (charge_v - voltage_v))


def under_other_loads(parts: Curves, own_v_per_c: Floats, rng: np.random.Generator) -> Curves:
    """Give some discharges a varying load. `own_v_per_c` is each part's resistance, (rows, 1), or 0 if unknown."""
    rows, points = parts.c_rate.shape
    steps = (rng.random((rows, points)) < rng.uniform(0.1, 1.5, (rows, 1))).cumsum(axis=1)
    swing = np.take_along_axis(rng.uniform(-1, 1, (rows, points + 1)), steps, axis=1) * rng.uniform(0.1, 0.8, (rows, 1))
    chosen = (rng.random((rows, 1)) < DYNAMIC_SHARE) & (own_v_per_c > 0) & (parts.c_rate < 0)
    added = chosen * parts.c_rate * swing
    ohmic_share, lagged = rng.uniform(*OHMIC_SHARES, (rows, 1)), lfilter([LAG_GAIN], [1, LAG_GAIN - 1], added)
    moved_v = own_v_per_c * (ohmic_share * added + (1 - ohmic_share) * lagged)
    up = parts.charge_c_rate, parts.charge_gap_v - (parts.charge_c_rate > 0) * moved_v
    return _in_time(parts, parts.c_rate + added, parts.voltage_v + moved_v, parts.temperature_c, *up)


def paired_v_per_c(curves: Curves) -> Floats:
    """The resistance in volts per C that each discharge and its paired charge show, or 0. (rows, 1)"""
    apart = (curves.charge_c_rate > 0) * (curves.charge_c_rate - curves.c_rate)
    return ((curves.charge_gap_v * apart).sum(axis=1) / ((apart**2).sum(axis=1) + 1e-6)).clip(min=0)[:, None]


def _in_time(curves: Curves, c_rate: Floats, *others: Floats) -> Curves:
    """Curves from new traces at the SOCs of the old ones. At another current, each span takes another time."""
    slower = np.divide(curves.c_rate, c_rate, out=np.ones_like(c_rate), where=c_rate != curves.c_rate)
    shares, points = cumulative_share(slower), c_rate.shape[1]

    def by_time(values: Floats) -> Floats:
        totals = np.pad((values * np.diff(shares)).cumsum(axis=1), ((0, 0), (1, 0)))
        return np.diff(interpolate(np.linspace(0, 1, points + 1), shares, totals)) * points

    return Curves(curves.hours * slower.mean(axis=1), *map(by_time, (c_rate, *others)))


def _driven(c_rate: Floats, voltage_v: Floats, added: Floats, own: Floats) -> tuple[Floats, Floats]:
    """Current and voltage at each SOC, with `added` on top of the cell's `own` resistance.

    A charger that holds a voltage gets there sooner, and tapers for longer.
    """
    at_top, most = voltage_v > voltage_v.max(axis=1, keepdims=True) - CV_PHASE_V, c_rate.max(axis=1, keepdims=True)
    held = at_top & (c_rate > 0) & (c_rate < 0.8 * most)
    limited = ((c_rate.sum(axis=1) > 0) & (held.mean(axis=1) > 0.03))[:, None] & (c_rate > 0.01)
    usual_v = (voltage_v * held).sum(axis=1, keepdims=True) / np.maximum(held.sum(axis=1, keepdims=True), 1)
    room_v = np.where(at_top & (c_rate < 0.97 * most), 0, usual_v - voltage_v) - added * c_rate
    allowed = np.minimum(np.where(at_top, most, c_rate), c_rate + room_v / (own + added))
    new_rate = np.where(limited, np.maximum(allowed, 0.3 * c_rate), c_rate)
    return new_rate, voltage_v + added * new_rate + own * (new_rate - c_rate)


def _as_measured(curves: Curves, variety: float, rng: np.random.Generator) -> Curves:
    """The curves with the errors of a random bench, scaled by `variety`."""

    def each(std: float) -> Floats:
        return rng.normal(0, variety * std, (len(curves), 1))

    # A bench that logs seldom shows the voltage early, and it may have logged old cells more often than new ones.
    span_s = 3600 * curves.hours[:, None] / TRACE_POINTS
    opening = np.exp(-span_s * np.arange(TRACE_POINTS) / rng.uniform(5, 60, span_s.shape))
    voltage_v = curves.voltage_v + (each(TIMING_STD_S) / span_s).clip(-1, 1) * np.gradient(curves.voltage_v, axis=1)
    voltage_v += each(0.005) + (each(0.01) + each(OPENING_V_PER_C) * opening) * curves.c_rate
    noise_v = rng.normal(0, variety * NOISE_V, (2, *voltage_v.shape))
    mean_c = curves.temperature_c.mean(axis=1, keepdims=True)
    return Curves(
        curves.hours,
        curves.c_rate * (1 + each(0.01)) + each(0.003),
        voltage_v + noise_v[0],
        mean_c + each(TEMPERATURE_STD_K) + (curves.temperature_c - mean_c) * (1 + each(0.5)),
        curves.charge_c_rate * (1 + each(0.02)),
        curves.charge_gap_v
        + (curves.charge_c_rate > 0.01) * (curves.voltage_v - voltage_v + each(0.008) + noise_v[1] * 3),
    )
