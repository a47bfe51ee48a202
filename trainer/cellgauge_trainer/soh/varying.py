"""From a few whole cycles of a few cells, many part cycles of many made-up ones.

Service is mostly part cycles, and in a whole one time alone tells SOH. Cells of one health differ in resistance, and
benches in their sensors and logging. A network that is not shown those differences tells cells apart by them.
"""

from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

from cellgauge.health.curves import Curves, interpolate, running_share
from cellgauge.messages import TRACE_POINTS
from cellgauge.numerics.arrays import Floats
from cellgauge_trainer.soh.examples import MIN_DEPTH, Examples

WHOLE_SHARE, ALONE_SHARE, SHALLOW = 0.1, 0.2, (0.2, 0.6)
WORN_OUT = 0.55
"""Cells below this SOH are seldom in service, and are seldom drawn."""
FEW_CELLS = 4
"""With more cells than this, the data's own variety takes over from the made-up one."""
RESISTANCE_V_PER_C, CAPACITY_SHARE, TEMPERATURE_K = 0.04, 0.015, 4.0
"""Standard deviations between made-up cells."""
NOISE_V, EARLY_S, OPENING_V_PER_C = 0.0005, 6.0, 0.015
"""Likewise between benches."""
LOST_PER_V = 0.1
"""More resistance reaches the cut-off sooner, and costs so much capacity for each volt at 1C."""
MANY_LOADS, RESISTANCE_SHARE = 1.3, 0.15
"""Loads that differ by this factor are many. Cells then differ in resistance by at least that share of their own."""
RESTLESS_SHARE, AT_ONCE, LAG = 0.3, (0.5, 0.95), 0.15
"""The share of discharges given another load; that of resistance which answers at once; and the rest's, in a span."""
HELD_V = 0.015
"""A charge this near its top voltage is being held there."""


def has_many_loads(examples: Examples) -> bool:
    """Lives under one load cannot show whether a model holds under another, so theirs is not taught to."""
    size = np.abs(examples.curves.c_rate[~examples.curves.charging])
    return bool(size.size) and bool(np.divide(*np.quantile(size, [0.9, 0.1]) + 1e-3) > MANY_LOADS)


def made_up(examples: Examples, count: int, rng: np.random.Generator, *, other_loads: bool = False) -> Examples:
    """`count` varied parts, with rare values of SOH drawn more often than they occur."""
    band = (examples.soh / 0.03).astype(int)
    weight = np.bincount(band)[band].clip(min=len(examples) / 100) ** -0.7 * np.where(examples.soh < WORN_OUT, 0.15, 1)
    drawn = examples[rng.choice(len(examples), count, p=weight / weight.sum())]
    variety = min(1.0, np.sqrt(FEW_CELLS / len(examples.groups)))
    apart_v = max(
        RESISTANCE_V_PER_C, other_loads * RESISTANCE_SHARE * float(np.quantile(paired_v(examples.curves), 0.75))
    )
    added = variety * apart_v * rng.standard_t(6, (count, 1)).clip(-3, 3)
    whole = with_resistance(drawn.curves, added, rng)
    parts = cut_parts(whole, rng)
    parts = _as_measured(under_other_loads(parts, paired_v(whole), rng) if other_loads else parts, variety, rng)
    size = np.exp(rng.normal(0, CAPACITY_SHARE, count))
    return Examples(replace(parts, hours=size * parts.hours), size * drawn.soh - LOST_PER_V * added[:, 0], drawn.group)


def cut_parts(curves: Curves, rng: np.random.Generator, whole_share: float = WHOLE_SHARE) -> Curves:
    """A random part of each cycle, as the edge would have summarised it."""
    rows, points = curves.c_rate.shape
    done = np.maximum.accumulate(np.abs(curves.moved), axis=1)
    depth = done[:, -1]
    length = np.where(rng.random(rows) < 0.5, rng.uniform(*SHALLOW, rows), MIN_DEPTH + rng.random(rows) * depth)
    length = np.where(rng.random(rows) < whole_share, 1, np.minimum(length / depth, 1))
    # More than half keep the cycle's fuller end, for that is where packs spend their time. A tenth keep the other.
    start = (1 - length) * np.clip(rng.uniform(-1, 2, rows) + np.where(curves.charging, 0.7, -0.7), 0, 1)
    shares = running_share(np.diff(done, prepend=0) + 1e-9)
    first, last = interpolate(np.column_stack([start, start + length]), shares, np.linspace(0, 1, points + 1)).T
    parts = curves.between(first, last, TRACE_POINTS)
    # The charge before may have been shallower, or lost. It leads only to a part that keeps the start.
    reach = np.where((start > 0) | (rng.random(rows) < ALONE_SHARE), -1, length * depth * rng.uniform(0.6, 1.6, rows))
    known = np.abs(parts.moved) <= reach[:, None]
    return replace(parts, up_c_rate=known * parts.up_c_rate, up_v=known * parts.up_v)


def with_resistance(curves: Curves, added: Floats, rng: np.random.Generator) -> Curves:
    """`added` volts per C more."""
    own, known = np.maximum(rng.uniform(0.15, 0.4, added.shape), -2 * added), curves.up_c_rate > 0
    c_rate, voltage_v = _driven(curves.c_rate, curves.voltage_v, added, own)
    up_c_rate, up_v = _driven(curves.up_c_rate, known * (curves.voltage_v + curves.up_v), added, own)
    return _in_time(curves, c_rate, voltage_v, curves.temperature_c, up_c_rate, known * (up_v - voltage_v))


def under_other_loads(parts: Curves, own_v: Floats, rng: np.random.Generator) -> Curves:
    """Some of the discharges under a restless load. `own_v` is each one's volts per C, or 0 if that is unknown."""
    rows, points = parts.c_rate.shape
    steps = (rng.random((rows, points)) < rng.uniform(0.1, 1.5, (rows, 1))).cumsum(axis=1)
    swing = np.take_along_axis(rng.uniform(-1, 1, (rows, points + 1)), steps, axis=1) * rng.uniform(0.1, 0.8, (rows, 1))
    chosen = (rng.random((rows, 1)) < RESTLESS_SHARE) & (own_v > 0) & (parts.c_rate < 0)
    added = chosen * parts.c_rate * swing
    at_once, lagged = rng.uniform(*AT_ONCE, (rows, 1)), lfilter([LAG], [1, LAG - 1], added)
    moved_v = own_v * (at_once * added + (1 - at_once) * lagged)
    up = parts.up_c_rate, parts.up_v - (parts.up_c_rate > 0) * moved_v
    return _in_time(parts, parts.c_rate + added, parts.voltage_v + moved_v, parts.temperature_c, *up)


def paired_v(curves: Curves) -> Floats:
    """The volts per C between each discharge and its charge, or 0. (rows, 1)"""
    apart = (curves.up_c_rate > 0) * (curves.up_c_rate - curves.c_rate)
    return ((curves.up_v * apart).sum(axis=1) / ((apart**2).sum(axis=1) + 1e-6)).clip(min=0)[:, None]


def _in_time(curves: Curves, c_rate: Floats, *others: Floats) -> Curves:
    """New traces, given at the SOCs of the old ones. At another current, each span takes another time."""
    slower = np.divide(curves.c_rate, c_rate, out=np.ones_like(c_rate), where=c_rate != curves.c_rate)
    shares, points = running_share(slower), c_rate.shape[1]

    def by_time(values: Floats) -> Floats:
        totals = np.pad((values * np.diff(shares)).cumsum(axis=1), ((0, 0), (1, 0)))
        return np.diff(interpolate(np.linspace(0, 1, points + 1), shares, totals)) * points

    return Curves(curves.hours * slower.mean(axis=1), *map(by_time, (c_rate, *others)))


def _driven(c_rate: Floats, voltage_v: Floats, added: Floats, own: Floats) -> tuple[Floats, Floats]:
    """Current and voltage at each SOC, with `added` on top of the cell's `own` resistance.

    A charger that holds a voltage gets there sooner, and tapers for longer.
    """
    at_top, most = voltage_v > voltage_v.max(axis=1, keepdims=True) - HELD_V, c_rate.max(axis=1, keepdims=True)
    held = at_top & (c_rate > 0) & (c_rate < 0.8 * most)
    limited = ((c_rate.sum(axis=1) > 0) & (held.mean(axis=1) > 0.03))[:, None] & (c_rate > 0.01)
    usual_v = (voltage_v * held).sum(axis=1, keepdims=True) / np.maximum(held.sum(axis=1, keepdims=True), 1)
    room_v = np.where(at_top & (c_rate < 0.97 * most), 0, usual_v - voltage_v) - added * c_rate
    allowed = np.minimum(np.where(at_top, most, c_rate), c_rate + room_v / (own + added))
    new_rate = np.where(limited, np.maximum(allowed, 0.3 * c_rate), c_rate)
    return new_rate, voltage_v + added * new_rate + own * (new_rate - c_rate)


def _as_measured(curves: Curves, variety: float, rng: np.random.Generator) -> Curves:
    def each(std: float) -> Floats:
        return rng.normal(0, variety * std, (len(curves), 1))

    # A bench that logs seldom shows the voltage early, and it may have logged old cells more often than new ones.
    span_s = 3600 * curves.hours[:, None] / TRACE_POINTS
    opening = np.exp(-span_s * np.arange(TRACE_POINTS) / rng.uniform(5, 60, span_s.shape))
    voltage_v = curves.voltage_v + (each(EARLY_S) / span_s).clip(-1, 1) * np.gradient(curves.voltage_v, axis=1)
    voltage_v += each(0.005) + (each(0.01) + each(OPENING_V_PER_C) * opening) * curves.c_rate
    noise_v = rng.normal(0, variety * NOISE_V, (2, *voltage_v.shape))
    mean_c = curves.temperature_c.mean(axis=1, keepdims=True)
    return Curves(
        curves.hours,
        curves.c_rate * (1 + each(0.01)) + each(0.003),
        voltage_v + noise_v[0],
        mean_c + each(TEMPERATURE_K) + (curves.temperature_c - mean_c) * (1 + each(0.5)),
        curves.up_c_rate * (1 + each(0.02)),
        curves.up_v + (curves.up_c_rate > 0.01) * (curves.voltage_v - voltage_v + each(0.008) + noise_v[1] * 3),
    )
