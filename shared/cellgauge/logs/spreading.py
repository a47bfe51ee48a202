"""Placing rows whose time stamps are coarser than the rows, as after a spreadsheet has dropped the seconds.

A *run* is consecutive rows with one stamp, and the *tick* is the resolution to which the stamps were written. Only the
rows in their order are judged, so it does not matter how they were divided among files. The constants were set by hand,
so that the cyclers' exports of docs/credits.md stay as they are.
"""

import numpy as np

from cellgauge.logs.account import Account
from cellgauge.numerics.arrays import Flags, Floats, Ints

LONGEST_TICK_S = 60.0
"""Over a longer tick, an even pace of the rows would be a guess."""
TICK_TOLERANCE = 0.04
"""The share by which a step of one tick may differ from it, as between rounded serial dates."""
MOST_TICKS = 4
"""The most resolutions that are tried in one history."""
PROOF_RUNS = 5
"""This many runs of distinct samples within `PROOF_TICKS` prove that the stamps are coarse."""
PROOF_TICKS = 30
"""See `PROOF_RUNS`."""
FEWEST_RUNS = 3
"""The runs that suffice in a log of only a few ticks."""
STEP_ROWS = 3
"""The most rows that a cycler writes at one change of step."""
STEP_RATIO = 4.0
"""At a change of step, the current moves this many times as far within the run as on either side of it."""


def spread_over_ticks(time_s: Floats, current_a: Floats, voltage_v: Floats, account: Account) -> Floats:
    """The times, with rows that share a coarse stamp spread evenly over its tick. Each array is (rows,).

    Duplicates and a cycler's rows at a change of step share a stamp rightly, and are no sign of coarse stamps.
    """
    if not (known := np.isfinite(time_s)).all():
        placed_s = time_s.copy()
        placed_s[known] = spread_over_ticks(time_s[known], current_a[known], voltage_v[known], account)
        return placed_s
    ends = _ends_of_sampled_runs(time_s, current_a, voltage_v)
    for tick_s in _likely_ticks(time_s[ends + 1] - time_s[ends]):
        if not len(proofs := _proofs(time_s, ends, tick_s)):
            continue
        if tick_s > LONGEST_TICK_S * (1 + TICK_TOLERANCE):
            account.note(
                f"its time moves only every {tick_s:.4g} s, and rows with different readings share a time. They cannot"
                " be placed, so the charge is miscounted. Export the log again with the seconds, or name a finer"
                " column with --column time=NAME."
            )
            continue
        time_s, rows = _spread(time_s, ends, proofs, tick_s)
        tick = {"60": "minute", "1": "second"}.get(f"{tick_s:.2g}", f"{tick_s:.3g} s")
        account.note(
            f"its times are written only to the {tick}, so {rows:,} rows that share a time were spread evenly over"
            f" their {tick}." + " A spreadsheet drops the seconds when it saves a file." * (tick == "minute")
        )
    return time_s


def _ends_of_sampled_runs(time_s: Floats, current_a: Floats, voltage_v: Floats) -> Ints:
    """The last row of each run that holds distinct samples: neither duplicates, nor the two sides of a step."""
    edges = np.flatnonzero(np.diff(time_s[1:] == time_s[:-1], prepend=False, append=False))
    first, last = edges.reshape(-1, 2)[edges[1::2] < len(time_s) - 1].T
    within_a = np.abs(current_a[last] - current_a[first])
    before_a, after_a = current_a[first] - current_a[np.maximum(first - 1, 0)], current_a[last + 1] - current_a[last]
    is_step = (last - first < STEP_ROWS) & (within_a > STEP_RATIO * np.fmax(np.abs(before_a), np.abs(after_a)))
    differs = (within_a > 0) | (np.abs(voltage_v[last] - voltage_v[first]) > 0)
    return np.asarray(last[differs & ~is_step])


def _likely_ticks(step_s: Floats) -> list[float]:
    """The commonest of the steps that follow runs. The longest is first, or a shorter tick would claim its runs."""
    step_s = step_s[step_s > 0]
    classes = np.round(np.log(step_s) / TICK_TOLERANCE)
    found, counts = np.unique(classes, return_counts=True)
    commonest = found[np.argsort(-counts, kind="stable")[:MOST_TICKS]]
    return sorted((round(float(np.median(step_s[classes == each])), 6) for each in commonest), reverse=True)


def _proofs(time_s: Floats, ends: Ints, tick_s: float) -> Ints:
    """Those of the rows `ends` from which runs of distinct samples follow closely, with no step finer than the tick."""
    ends = ends[np.abs(time_s[ends + 1] - time_s[ends] - tick_s) <= TICK_TOLERANCE * tick_s]
    if len(ends) < FEWEST_RUNS:
        return ends[:0]
    runs = FEWEST_RUNS if np.ptp(time_s) < 2 * PROOF_RUNS * tick_s else PROOF_RUNS
    first, last = ends[: 1 - runs], ends[runs - 1 :]
    if not (close := np.abs(time_s[last] - time_s[first]) <= PROOF_TICKS * tick_s).any():
        return ends[:0]
    finer = np.flatnonzero(_is_finer(np.diff(time_s), tick_s))
    return np.asarray(first[close & (np.searchsorted(finer, first) == np.searchsorted(finer, last))])


def _is_finer(step_s: Floats, tick_s: float) -> Flags:
    return (step_s > 0) & (step_s < (1 - TICK_TOLERANCE) * tick_s)


def _spread(time_s: Floats, ends: Ints, proofs: Ints, tick_s: float) -> tuple[Floats, int]:
    """The new times, and the number of rows that shared a stamp.

    A proof holds on both sides as far as the first step that is finer than the tick, such as into a file that kept its
    seconds. A stamp is taken as the start of its tick. `ends` are the last rows of the runs of distinct samples.
    """
    first = np.flatnonzero(np.append(True, time_s[1:] != time_s[:-1]))
    rows, step_s = np.diff(first, append=len(time_s)), np.diff(time_s[first])
    stretch = np.append(0, np.cumsum(_is_finer(step_s, tick_s)))
    is_coarse = np.isin(stretch, stretch[np.searchsorted(first, proofs, "right") - 1])
    pauses = (step_s < 0) | (step_s > 1.5 * tick_s)
    opens, closes = np.append(True, pauses), np.append(pauses, True)
    # Among rows with stamps of their own, a duplicate or a change of step stays as it is.
    is_alone = (opens | (np.roll(rows, 1) == 1)) & (closes | (np.roll(rows, -1) == 1))
    is_sampled = np.isin(first + rows - 1, ends) & ~(opens & closes)
    is_coarse &= ~is_alone | is_sampled | (rows > STEP_ROWS)
    # Beside a pause, the logger ran for only a part of the tick, at the pace of the neighbouring tick.
    starts, stops, paced = opens & ~closes, closes & ~opens, rows * is_coarse
    slots = np.maximum(rows, np.roll(paced, -1) * starts + np.roll(paced, 1) * stops)
    width_s = np.append(np.where(step_s > 0, np.minimum(step_s, tick_s), tick_s), tick_s) * is_coarse
    placed_s = np.arange(len(time_s), dtype=np.float64)
    placed_s -= np.repeat(first - (slots - rows) * starts, rows)
    placed_s *= np.repeat(width_s / slots, rows)
    placed_s.round(6, out=placed_s)
    placed_s += time_s
    return placed_s, int(rows[is_coarse & (rows > 1)].sum())
