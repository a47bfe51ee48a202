"""Putting a log on its pack's clock."""

import time
from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

from cellgauge.errors import CellgaugeError
from cellgauge_cloud.importing.documents import Options, Reading
from cellgauge_store.placing import DAY_S, LAST_DATE_S, Stored, is_dated

ZONES_APART_S = 26 * 3600
"""The largest difference between two time zones (UTC-12 to UTC+14), in seconds."""
_FINGERPRINT_FIGURES = ("charge_ah", "discharge_ah", "charge_wh", "discharge_wh", "min_voltage_v", "max_voltage_v")
"""The figures that, with its duration, identify a cycle."""

Figures = Mapping[str, Any]


class Clock(NamedTuple):
    """Where a log goes in a pack's record, with notes on what was assumed."""

    shift_s: float
    """Seconds added to the log's times to give the pack's."""
    era: int | None
    """The era of all its cycles, or None if each cycle's date decides."""
    notes: tuple[str, ...] = ()


def clock_for(
    reading: Reading, options: Options, found: Sequence[Figures], stored: Sequence[Stored], has_record: bool
) -> Clock:
    """Place a log in the pack's clock, or raise `CellgaugeError` if its place cannot be known.

    `found` are the log's cycles, and `stored` the pack's. `has_record` counts tests and replacements too.
    """
    shift_s, notes = _by_date(reading, options)
    newest = stored[-1] if stored else None
    if known := _as_it_was_stored(found, stored, shift_s, has_start=bool(options.start)):
        return known
    if shift_s is None:
        if not has_record:
            return Clock(0, 0, ("The log has no dates. To add others, withdraw it and import it with --start.",))
        if newest and newest.is_imported and not is_dated(newest.end_s) and reading.first_s >= newest.end_s:
            return Clock(0, newest.era, ("The log has no dates. Its times go on from those of the last import.",))
        raise CellgaugeError(
            "The log's times are not dates, so its place in this pack's record is not known."
            " Give the time of its first row with --start, as in --start 2024-03-01T08:00."
            + " If they are of one day whose date can be read two ways, give --date-order."
            * reading.is_local_time
        )
    if newest and newest.is_imported and not is_dated(newest.end_s):
        raise CellgaugeError(
            "This pack's last import has no dates, so it is not known whether this log is older."
            " Withdraw that import, and import it anew with --start."
        )
    if (last_s := reading.last_s + shift_s) > max(time.time(), newest.end_s if newest else 0) + DAY_S:
        ahead = f"The log ends in the future, {_in_words(last_s)}. Check --date-order, --unit time and --start."
        if has_record:  # it would stay the newest, whatever the agent sent
            raise CellgaugeError(ahead)
        notes += (ahead,)
    if any(not is_dated(each.end_s) and each.received_at < last_s for each in stored):
        notes += ("The pack's own clock has no dates, so days that its agent has also logged may count twice.",)
    return Clock(shift_s, None, notes)


def _by_date(reading: Reading, options: Options) -> tuple[float | None, tuple[str, ...]]:
    if start := options.start:
        first_s = start.replace(tzinfo=start.tzinfo or options.zone).timestamp()
        return first_s - reading.first_s, (f"Its first row is taken to be {_in_words(first_s)}.",)
    if reading.zero_s is None or not is_dated(first_s := reading.zero_s + reading.first_s) or first_s > LAST_DATE_S:
        return None, ()
    if not reading.is_local_time:
        return reading.zero_s, ()
    if not options.time_zone:
        return reading.zero_s, ("Its dates name no time zone, so UTC is assumed. --time-zone changes that.",)
    local = datetime.fromtimestamp(first_s, UTC).replace(tzinfo=options.zone)
    return reading.zero_s + round(local.timestamp() - first_s), (f"Its dates are taken to be in {options.time_zone}.",)


def _as_it_was_stored(
    found: Sequence[Figures], stored: Sequence[Stored], shift_s: float | None, *, has_start: bool
) -> Clock | None:
    """The clock given by any of the log's cycles that are stored already. It overrides the options."""
    theirs = {_fingerprint(each.figures): each for each in stored}
    counts = Counter(map(_fingerprint, found)) + Counter(_fingerprint(each.figures) for each in stored)
    for cycle in found:
        if not (twin := theirs.get(mark := _fingerprint(cycle))):
            continue
        apart_s, era = twin.start_s - cycle["start_s"], None if is_dated(twin.end_s) else twin.era
        if abs(apart_s - (shift_s or 0)) < 1e-3:
            return Clock(shift_s or 0, era)
        is_near = shift_s is None or era is not None or abs(apart_s - shift_s) <= ZONES_APART_S
        if has_start and not is_near and counts[mark] == 2:
            raise CellgaugeError(
                f"The record has cycles of this very log, {_in_words(twin.start_s)}."
                " To move them to another date, first withdraw the import that added them."
            )
        if is_near and counts[mark] == 2:  # a made-up log may repeat a cycle exactly
            where = _in_words(twin.start_s) if era is None else "without dates"
            note = f"The record has cycles of this very log, {where}, and the log is placed as they are."
            return Clock(round(apart_s, 6), era, (note,))
    starts = {(_fingerprint(each.figures), round(each.start_s)): each for each in stored if not is_dated(each.end_s)}
    twins = (starts.get((_fingerprint(cycle), round(cycle["start_s"]))) for cycle in found)
    return next((Clock(0, twin.era) for twin in twins if twin), None)


def _fingerprint(figures: Figures) -> str:
    """A fingerprint of a cycle that does not depend on its clock."""
    return f"{figures['end_s'] - figures['start_s']:.0f} " + " ".join(
        f"{figures[name]:.6g}" for name in _FINGERPRINT_FIGURES
    )


def _in_words(time_s: float) -> str:
    return f"on {datetime.fromtimestamp(min(time_s, LAST_DATE_S), UTC):%Y-%m-%d at %H:%M} UTC"
