"""The error that users are meant to read, and the wording shared by its messages."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pydantic import ValidationError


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
    faults = []
    for fault in error.errors()[:most]:
        place = ".".join(str(part)[:40] for part in fault["loc"])
        reason = fault["msg"].removeprefix("Value error, ")
        faults.append(f"{place}: {reason}" if place else reason)
    more = len(error.errors()) - most
    return "; ".join(faults) + (f"; and {more} more" if more > 0 else "")
