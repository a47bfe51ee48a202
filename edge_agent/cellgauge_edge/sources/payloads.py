"""A message of text or JSON, as values under flat names."""

import json
import math
from collections.abc import Iterator

from cellgauge.errors import CellgaugeError
from cellgauge.messages import MAX_MESSAGE_BYTES

MOST_DEPTH = 6
"""The deepest nesting of JSON that is read."""
MOST_VALUES = 5000
"""The most values in one message."""


def values_in(payload: bytes) -> dict[str, float | str]:
    """A payload's values by name. A bare value is named "", and others as in `pack.cells.3`, with lists from 1."""
    if len(payload) > MAX_MESSAGE_BYTES:
        raise CellgaugeError(f"over {MAX_MESSAGE_BYTES:,} bytes")
    text = payload.decode(errors="replace").strip("\ufeff\0 \t\r\n")
    if not text.startswith(("{", "[")):
        return {"": _value(text.strip('"'))}
    try:
        document = json.loads(text, parse_int=float)
    except ValueError:
        raise CellgaugeError("not valid JSON") from None
    except RecursionError:
        raise CellgaugeError(f"nested over {MOST_DEPTH} deep") from None
    values: dict[str, float | str] = {}
    for name, value in _leaves("", document, 0):
        values[name[1:]] = _value(value)
        if len(values) > MOST_VALUES:
            raise CellgaugeError(f"of over {MOST_VALUES:,} values")
    return values


def _leaves(name: str, node: object, depth: int) -> Iterator[tuple[str, object]]:
    if not isinstance(node, dict | list):
        yield name, node
    elif depth == MOST_DEPTH:
        raise CellgaugeError(f"nested over {MOST_DEPTH} deep")
    else:
        for key, inner in node.items() if isinstance(node, dict) else enumerate(node, 1):
            yield from _leaves(f"{name}.{str(key)[:100]}", inner, depth + 1)


def _value(value: object) -> float | str:
    """Text is kept, for it may be a date."""
    if not isinstance(value, str):
        return value if isinstance(value, float) else math.nan
    try:
        return float(value.replace(",", "."))
    except ValueError:
        return value[:80] or math.nan
