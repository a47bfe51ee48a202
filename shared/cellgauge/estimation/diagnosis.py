"""How each cell of a string differs from the others, and the likeliest reason.

The constants were set by hand during development, on simulated packs and on the packs in service of docs/alerts.md.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cellgauge.estimation.causes import (
    GAP,
    LEAK,
    LEAKING,
    MISREAD,
    OFFSET,
    SWING,
    TOP_SOC,
    WEAK,
    Causes,
    Observations,
)
from cellgauge.numerics.arrays import Flags, Floats

Cause = Literal["weak", "leaking", "resistive", "offset", "low", "high"]
"""`low` and `high` are out of balance, where the data does not yet tell why. `offset` is the reading's fault."""
SURE = 0.9
"""The probability from which a cause is named."""
MIN_OFFSET_V = 0.005
"""A smaller offset is left in the reading."""
NAMED_OFFSET_V = 0.01
"""A smaller offset is taken off without an alert."""
MIN_GAP = 0.015
"""The smallest difference of SOC from the median cell that makes a suspect."""
MIN_SWING = 0.04
"""The smallest difference of capacity that makes a suspect, as a share."""
MIN_RESISTANCE = 0.35
"""The smallest excess of resistance that makes a suspect, as a share."""
FEW_CELLS = 24.0
"""Few cells show their scatter poorly, so `MIN_GAP` and `MIN_SWING` are multiplied by 1 + FEW_CELLS / cells."""
MAX_FEW_CELLS_FACTOR = 3.3
"""The bound on that factor."""
SCATTERS = 4.0
"""A suspect also lies this many robust standard deviations of the string's cells from their median."""
STDS = 3.0
"""A suspect also lies this many of its own standard errors from the median."""
NEARBY = 4
"""Modules differ, so in a long string a cell is also compared with this many neighbours on each side."""
MIN_LEAK_PER_DAY = 0.0003
"""The slowest loss of SOC that is called a leak."""
MIN_LEAK_DAYS = 1.5
"""The shortest record from which a leak is named."""
MIN_OBSERVATIONS = 4.0
"""The independent observations that a suspect needs, unless its fault is an offset."""
HIGH_FACTOR = 1.5
"""A high cell must stand out this many times as far as a low one."""
MAX_HIGH_SHARE = 0.1
"""If a larger share of the cells is high, the string needs balancing, and no high cell is named."""
RECENT = 16.0
"""The observations over which a cell's differences are averaged."""
LATEST = 1.5
"""The observations over which the string's spread is averaged."""
FLAT_V = 0.25
"""The slope of OCV, per unit of SOC, below which a lasting difference of voltage must be an offset."""
LOW_SOC = 0.42
"""Elsewhere, an offset must be equally large below this SOC and above `HIGH_SOC`."""
HIGH_SOC = 0.55
"""See `LOW_SOC`."""
EVEN_SHARE = 0.15
"""The share within which those two differences count as equal."""
STEEPER_RATIO = 1.35
"""Equal differences prove an offset only if the pack's measured OCV is this much steeper on one side."""
READING_V = 0.003
"""A sound reading's error."""
USUAL_OFFSET_V = 0.025
"""Where OCV is flat, a smaller difference says nothing of SOC."""
SLOPED_OFFSET_V = 0.015
"""The smallest offset that can be told where OCV is not flat."""


@dataclass(frozen=True)
class Suspect:
    """A cell that stands out from its string."""

    cell: int
    """Its place in the string, from 1."""
    cause: Cause
    score: float
    """How far it stands out. 1 is the threshold."""
    reason: str
    """For the owner, in whole sentences: what was seen, and what it means."""


@dataclass(frozen=True)
class Diagnosis:
    """Each array is (cells,), and is relative to the median cell."""

    voltage_v: Floats
    """The voltage in recent use, without what resistance adds."""
    soc: Floats
    """The SOC in recent use."""
    resistance: Floats
    """The resistance to steps of current, as a share: 0.2 is 20 % more. NaN until it has been measured."""
    offset_v: Floats
    """What is taken off each reading before it is used."""
    spread: float
    """The highest cell's SOC less the lowest's, as far as the latest voltages prove it."""
    suspects: list[Suspect]
    """The worst first."""


def diagnose(seen: Observations, found: Causes, resistance: Floats) -> Diagnosis:
    """From the compared causes, and each cell's resistance over the median's, less 1."""
    mean, std, few = found.mean, found.std, min(1 + FEW_CELLS / len(resistance), MAX_FEW_CELLS_FACTOR)
    may_be_v = (found.probability[:, MISREAD] > 1 - SURE) * found.terms[:, MISREAD, OFFSET]
    is_offset = (found.probability[:, MISREAD] > SURE) & _is_even(seen)
    # An offset that the newest readings no longer show has gone.
    shown_v = _lately(replace(seen, weight=seen.weight * (seen.soc < TOP_SOC)), seen.apart_v, LATEST)
    offset_v = _nearer_zero(may_be_v, 1.2 * shown_v)
    offset_v *= is_offset & (np.abs(offset_v) > MIN_OFFSET_V)
    is_flat = seen.slope_v < FLAT_V
    unsure_v = np.maximum(USUAL_OFFSET_V * is_flat, (np.abs(may_be_v) * (is_offset | is_flat.any(axis=1)))[:, None])
    apart_v, gap = _lately(seen, seen.apart_v, RECENT), _gap(seen, unsure_v, RECENT)
    proven = _gap(seen, np.maximum(unsure_v, np.abs(may_be_v)[:, None]) + READING_V, LATEST)
    scores = np.array(
        [
            np.abs(offset_v) / NAMED_OFFSET_V,
            np.abs(_score(gap, std[:, GAP], few * MIN_GAP)),
            _score(mean[:, SWING], std[:, SWING], few * MIN_SWING),
            _score(np.nan_to_num(resistance), 0 * gap, MIN_RESISTANCE),
        ]
    )
    is_high = gap > _median(gap)
    scores[1] /= np.where(is_high, HIGH_FACTOR, 1)
    if (scores[1, is_high] >= 1 / HIGH_FACTOR).sum() > max(MAX_HIGH_SHARE * len(gap), 2):
        scores[1, is_high] = 0
    scores[1:] *= seen.weight.sum(axis=1) >= MIN_OBSERVATIONS
    suspects = []
    for cell in np.flatnonzero(scores.max(axis=0) >= 1):
        chance, terms = found.probability[cell], found.terms[cell]
        leak_per_day = -terms[LEAKING, LEAK]
        is_leak = chance[LEAKING] > SURE and leak_per_day > MIN_LEAK_PER_DAY and -seen.days[0] > MIN_LEAK_DAYS
        cause: Cause = "low" if gap[cell] < 0 else "high"
        if scores[0, cell] >= 1:
            cause, figure = "offset", offset_v[cell]
        elif scores[1:3, cell].max() >= 1 and chance[WEAK] > SURE and terms[WEAK, SWING] > MIN_SWING:
            cause, figure = "weak", terms[WEAK, SWING] / (1 + terms[WEAK, SWING])
        elif scores[3, cell] >= 1 and scores[3, cell] > scores[1, cell] / 2:
            cause, figure = "resistive", resistance[cell]
        elif is_leak and gap[cell] < 0:
            cause, figure = "leaking", leak_per_day
        else:
            figure = gap[cell]
        reason = _reason(cause, figure, apart_v[cell], gap[cell])
        if cause in ("low", "high") and chance[MISREAD] > SURE:
            reason += " The difference is much the same at every SOC, so check its reading with a meter first."
        suspects.append(Suspect(int(cell) + 1, cause, round(float(scores[:, cell].max()), 2), reason))
    suspects.sort(key=lambda each: (each.cause == "offset", each.cause == "high", -each.score))
    return Diagnosis(apart_v, gap, resistance, offset_v, float(np.ptp(proven)), suspects)


def _median(values: Floats) -> float:
    """As `numpy.median`, whose overhead on a short string would be a fifth of a diagnosis."""
    ordered, count = np.sort(values), len(values)
    return math.nan if math.isnan(ordered[-1]) else float(ordered[(count - 1) // 2] + ordered[count // 2]) / 2


def _nearer_zero(first: Floats, second: Floats) -> Floats:
    """Of each pair, the value that is nearer to 0, or 0 if their signs differ."""
    return np.minimum(np.maximum(first, np.minimum(second, 0)), np.maximum(second, 0))


def _lately(seen: Observations, values: Floats, observations: float) -> Floats:
    """Each cell's mean, fading over so many observations."""
    weight = seen.weight * np.exp(-np.cumsum(seen.weight[:, ::-1], axis=1)[:, ::-1] / observations) + 1e-12
    return (weight * values).sum(axis=1) / weight.sum(axis=1)


def _gap(seen: Observations, unsure_v: Floats, observations: float) -> Floats:
    """The difference of SOC that the voltages show beyond `unsure_v`, trusting each by OCV's slope up to an oxide's."""
    trust, beyond_v = np.minimum(seen.slope_v, 1) ** 2, seen.apart_v - seen.apart_v.clip(-unsure_v, unsure_v)
    return _lately(seen, trust * beyond_v / seen.slope_v, observations) / _lately(seen, trust, observations)


def _is_even(seen: Observations) -> Flags:
    """Whether each cell's difference has been seen where a gap in SOC would have changed it, and did not change."""
    regions = seen.slope_v < FLAT_V, seen.soc < LOW_SOC, (seen.soc > HIGH_SOC) & (seen.soc < TOP_SOC)
    flat, low, high = ((seen.weight * each).sum(axis=1) for each in regions)
    low_v, high_v = ((seen.weight * each * seen.apart_v).sum(axis=1) for each in regions[1:])
    low_v, high_v = low_v / (low + 1e-9), high_v / (high + 1e-9)
    is_alike = (np.abs(low_v - high_v) < EVEN_SHARE * np.abs(high_v)) & (np.abs(high_v) > SLOPED_OFFSET_V)
    slopes_v = [(each * seen.rise_v) @ seen.moved / (each @ seen.moved**2 + 1e-12) for each in regions[1:]]
    would_differ = 0 < STEEPER_RATIO * min(slopes_v) < max(slopes_v)
    return (flat > 1) | ((np.minimum(low, high) > 2) & is_alike & would_differ)


def _score(values: Floats, std: Floats, least: float) -> Floats:
    """How far each value stands out, with its sign. 1 is the threshold."""

    def over_threshold(apart: Floats) -> Floats:
        return apart / np.maximum(max(least, SCATTERS * 1.48 * _median(np.abs(apart))), STDS * std)

    score = over_threshold(apart := values - _median(values))
    if len(values) < FEW_CELLS:
        return score
    nearby = np.median(sliding_window_view(np.pad(values, NEARBY, "reflect"), 2 * NEARBY + 1), axis=1)
    local = _nearer_zero(over_threshold(values - nearby), apart / least)
    return np.where(np.abs(local) > np.abs(score), local, score)


def _reason(cause: Cause, figure: float, apart_v: float, gap: float) -> str:
    side = "below" if gap < 0 else "above"
    stands = f"It is {100 * abs(gap):.0f} points of SOC {side} the median cell ({1000 * apart_v:+.0f} mV)"
    return {
        "offset": f"It reads {1000 * abs(figure):.0f} mV {'low' if figure < 0 else 'high'} whatever the SOC and the"
        " load, which is an offset of its reading and no fault of the cell.",
        "weak": f"It fills and empties sooner than the others, so it holds about {100 * figure:.0f} % less charge.",
        "resistive": f"Its voltage answers a step of current {100 * figure:.0f} % more than the others'."
        " Check its joints first; if they are sound, the cell has aged.",
        "leaking": f"{stands}, and loses {100 * figure:.2f} more a day. It leaks, or its balancer does.",
        "low": f"{stands}. The data does not yet tell a leak or a weak cell from a lack of balancing.",
        "high": f"{stands}, so it ends each charge early. It needs balancing, or it was replaced.",
    }[cause]
