"""The error that users are meant to read, and the wording shared by its messages."""

import re
from collections.abc import Iterable
from difflib import get_close_matches
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pydantic import ValidationError

_UNION_MEMBER = re.compile(r"(constrained-)?(bool|int|float|str|bytes)|[a-z-]+\[.*\]")
"""What pydantic puts in a fault's place for the member of a union that it tried, such as `list[constrained-float]`."""


class CellgaugeError(ValueError):
    """Input that cannot be used. The message names the place, the cause and, where there is one, the cure."""


class CellgaugeWarning(UserWarning):
    """Something in a log that was assumed, mended or doubted. The commands print the same text."""


def choices(given: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of the known names, and lists them all."""
    names = list(known)
    nearest = get_close_matches(given.lower(), names, n=1)
    return (f"Did you mean {nearest[0]}? " if nearest else "") + f"The choices are {', '.join(names)}."


def explain(error: "ValidationError", most: int = 3) -> str:
    """The first `most` faults of a validation error on one line, without the input, which may be large or secret."""
    faults = [f"{place}: {reason}" if place else reason for place, reason in _reasons(error)]
    more = len(faults) - most
    return "; ".join(faults[:most]) + (f"; and {more} more" if more > 0 else "")


def _reasons(error: "ValidationError") -> list[tuple[str, str]]:
    """Each place and its reason. A union's members of another type than the input are named only if all are."""
    faults = []
    for fault in error.errors():
        parts = [str(part) for part in fault["loc"]]
        is_given_name = fault["type"] in ("extra_forbidden", "missing")
        members = [n for n, part in enumerate(parts[: -1 if is_given_name else None]) if _UNION_MEMBER.fullmatch(part)]
        is_other_type = members[-1:] == [len(parts) - 1] and fault["type"].endswith("_type")
        place = tuple(part for n, part in enumerate(parts) if n not in members)
        faults.append((place, fault["msg"].removeprefix("Value error, "), is_other_type))
    explained = {place[:n] for place, _, is_other_type in faults if not is_other_type for n in range(len(place) + 1)}
    reasons: dict[tuple[str, ...], str] = {}
    for place, reason, is_other_type in faults:
        if not (is_other_type and place in explained):
            earlier = reasons.get(place)
            reasons[place] = f"{earlier}, or {reason.removeprefix('Input should be ')}" if earlier else reason
    return [(".".join(part[:40] for part in place), reason) for place, reason in reasons.items()]
