"""How each cell of a string differs from the others, and the likeliest reason."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from cellgauge.estimation.causes import (
    GAP,
    LEAK,
    LEAKING,
    MISREAD,
    OFFSET,
    SWING,
    WEAK,
    Causes,
    Observations,
)
from cellgauge.numerics.arrays import Floats

Cause = Literal["weak", "leaking", "resistive", "offset", "low", "high"]
"""`low` and `high` are out of balance, where the data does not yet tell why. `offset` is the reading's fault."""
SURE = 0.9
"""The probability from which a cause is named."""
LEAST_OFFSET_V, NAMED_OFFSET_V = 0.005, 0.01
"""A smaller offset than the first is left in the reading, and one under the second is taken off without an alert."""
LEAST_GAP, LEAST_SWING, LEAST_RESISTANCE = 0.02, 0.06, 0.4
"""A suspect is at least so far from the median cell: in SOC, in capacity, and in resistance."""
FEW_CELLS, SCATTERS, STDS = 16.0, 4.0, 3.0
"""With this few cells the first two are doubled. A suspect also exceeds so many scatters and standard errors."""
LEAST_LEAK_PER_DAY, LEAST_LEAK_DAYS = 0.0003, 1.5
RECENT_OBSERVATIONS = 10.0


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
    suspects: list[Suspect]
    """The worst first."""


def diagnose(seen: Observations, found: Causes, resistance: Floats) -> Diagnosis:
    """From the compared causes, and each cell's resistance over the median's, less 1."""
    later = np.cumsum(seen.weight[:, ::-1], axis=1)[:, ::-1]
    recent = seen.weight * np.exp(-later / RECENT_OBSERVATIONS) + 1e-12
    apart_v, soc = (np.sum(recent * each, axis=1) / recent.sum(axis=1) for each in (seen.apart_v, seen.soc))
    mean, std, few = found.mean, found.std, 1 + np.sqrt(FEW_CELLS / len(apart_v))
    gap = mean[:, GAP] + mean[:, SWING] * (soc - 0.5)
    # An offset that the newest readings no longer show has gone.
    offset_v = np.median([found.terms[:, MISREAD, OFFSET], 1.2 * seen.apart_v[:, -1], 0 * apart_v], axis=0)
    offset_v *= (found.probability[:, MISREAD] > SURE) & (np.abs(offset_v) > LEAST_OFFSET_V)
    scores = np.array(
        [
            np.abs(offset_v) / NAMED_OFFSET_V,
            np.abs(_score(gap, std[:, GAP], few * LEAST_GAP)),
            _score(mean[:, SWING], std[:, SWING], few * LEAST_SWING),
            _score(np.nan_to_num(resistance), 0 * gap, LEAST_RESISTANCE),
        ]
    )
    suspects = []
    for cell in np.flatnonzero(scores.max(axis=0) >= 1):
        chance, terms = found.probability[cell], found.terms[cell]
        leak_per_day = -terms[LEAKING, LEAK]
        is_leak = chance[LEAKING] > SURE and leak_per_day > LEAST_LEAK_PER_DAY and -seen.days[0] > LEAST_LEAK_DAYS
        cause: Cause = "low" if gap[cell] < 0 else "high"
        if scores[0, cell] >= 1:
            cause, figure = "offset", offset_v[cell]
        elif scores[1:3, cell].max() >= 1 and chance[WEAK] > SURE and terms[WEAK, SWING] > LEAST_SWING:
            cause, figure = "weak", terms[WEAK, SWING] / (1 + terms[WEAK, SWING])
        elif scores[3, cell] >= 1 and scores[3, cell] > scores[1, cell] / 2:
            cause, figure = "resistive", resistance[cell]
        elif is_leak and gap[cell] < 0:
            cause, figure = "leaking", leak_per_day
        else:
            figure = gap[cell]
        reason = _reason(cause, figure, apart_v[cell], gap[cell])
        suspects.append(Suspect(int(cell) + 1, cause, round(float(scores[:, cell].max()), 2), reason))
    suspects.sort(key=lambda each: (each.cause == "offset", each.cause == "high", -each.score))
    return Diagnosis(apart_v, gap, resistance, offset_v, suspects)


def _score(values: Floats, std: Floats, least: float) -> Floats:
    apart = values - np.median(values)
    return apart / np.maximum(max(least, SCATTERS * 1.48 * np.median(np.abs(apart))), STDS * std)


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
