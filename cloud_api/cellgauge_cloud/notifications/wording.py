"""Putting alerts into one short message, however many they are."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Literal, NamedTuple

from cellgauge_store.database import AnyRow
from cellgauge_store.notices import FLAPPING_RAISINGS

IN_FULL = 3
"""Up to this many alerts are each described in full. More are grouped by state and name."""
MOST_GROUPS = 8
"""Groups listed in one message."""
MOST_NAMED = 5
"""Packs named in each group."""
_ZERO_WIDTH_SPACE = "\u200b"


class Notification(NamedTuple):
    """A plain-text message. `kind` is its Apprise notification type."""

    title: str
    body: str
    kind: Literal["info", "success", "warning", "failure"]


def trial(label: str, public_url: str | None) -> Notification:
    """The message that tests an address."""
    lines = [f"This is a trial message. Alerts for the address {label} will arrive here.", _link(public_url, [])]
    return Notification("cellgauge: trial message", "\n".join(filter(None, lines)), "info")


def notification(told: Sequence[AnyRow], public_url: str | None) -> Notification:
    """One message for these rows of `notices.due`: active alerts first, and critical ones before warnings."""
    told = sorted(told, key=lambda row: (row.is_over, row.severity != "critical"))
    lines = list(map(_in_full, told)) if len(told) <= IN_FULL else _counted(told)
    kind: Literal["success", "warning", "failure"] = "failure" if told[0].severity == "critical" else "warning"
    kind = "success" if all(row.is_over and row.told_active for row in told) else kind
    return Notification(_title(told), "\n".join(filter(None, [*lines, _link(public_url, told)])), kind)


def _title(told: Sequence[AnyRow]) -> str:
    first, packs = told[0], len({row.pack_id for row in told})
    # Services escape a body, and seldom a title. So a title keeps only what no markup or header gives a meaning.
    name = " ".join("".join(c if _is_wordlike(c) else " " for c in first.pack_name or "").split()) or first.pack_id
    who = name if packs == 1 else f"{packs:,} packs"
    if len({(row.name, _state(row)) for row in told}) == 1:
        return f"{who}: {first.name} {_change(first)}".strip()
    counts = Counter(_change(row) or "raised" for row in told)
    return f"{who}: alerts, " + ", ".join(f"{count:,} {change}" for change, count in counts.items())


def _is_wordlike(character: str) -> bool:
    return unicodedata.category(character)[0] in "LMN" or character in "-.,'()"


def _in_full(row: AnyRow) -> str:
    head = f"{_state(row).capitalize()}: {row.name} on {_pack(row)}"
    if row.is_over:
        return f"{head}, from {_time(row.raised_at)} to {_time(row.cleared_at or row.ends_at)}. {_was(row)}".strip()
    flaps = " It keeps coming back, so its end will be told only after a quiet hour."
    return f"{head}, since {_time(row.raised_at)}. {_text(row.message)}" + flaps * (row.raisings >= FLAPPING_RAISINGS)


def _was(row: AnyRow) -> str:
    return "" if row.told_active else _text(row.message)


def _counted(told: Sequence[AnyRow]) -> list[str]:
    groups = defaultdict[tuple[str, str], list[AnyRow]](list)
    for row in told:
        groups[_state(row), row.name].append(row)
    lines, left_out = [], len(told)
    for (state, name), rows in list(groups.items())[:MOST_GROUPS]:
        named = ", ".join(_text(row.pack_name or row.pack_id)[:40] for row in rows[:MOST_NAMED])
        more = f" and {len(rows) - MOST_NAMED:,} more" * (len(rows) > MOST_NAMED)
        lines.append(f"{state.capitalize()}: {name} on {f'{len(rows):,} packs: ' * (len(rows) > 1)}{named}{more}.")
        left_out -= len(rows)
    return lines + [f"And {left_out:,} more."] * bool(left_out)


def _change(row: AnyRow) -> str:
    return "" if not row.is_over else "cleared" if row.told_active else "came and went"


def _state(row: AnyRow) -> str:
    return _change(row) or row.severity


def _pack(row: AnyRow) -> str:
    return f"{_text(row.pack_name)} ({row.pack_id})" if row.pack_name else row.pack_id


def _link(public_url: str | None, told: Sequence[AnyRow]) -> str | None:
    pack_ids = {row.pack_id for row in told}
    return public_url and f"{public_url}/#/" + (f"packs/{pack_ids.pop()}" if len(pack_ids) == 1 else "alerts")


def _time(at: float) -> str:
    return f"{datetime.fromtimestamp(at, UTC):%Y-%m-%d %H:%M} UTC"


def _text(text: str) -> str:
    """The text on one line, with mentions and links broken invisibly: chat services find them even in plain text."""
    line = " ".join("".join(c if c.isprintable() else " " for c in text).split())
    return re.sub(r"@|<(?=[!#]|\w+:)|\](?=\()", lambda found: found[0] + _ZERO_WIDTH_SPACE, line)
