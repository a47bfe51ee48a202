"""What a user can say about a log, to settle what the file leaves open."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from cellgauge.errors import CellgaugeError, choices

ROLES = (
    *("time", "current", "voltage", "cells", "min_cell", "max_cell", "temperature", "ambient"),
    *("power", "counter", "soc", "cycle", "state", "pack"),
)
"""The roles that `--column` and `--unit` accept."""
NUMBERED = re.compile(r"(\d{1,9})(?:-(\d{1,9}))?")
"""A column's number, or a range of them."""
DATE_ORDERS = ("dmy", "mdy", "ymd")
"""The choices of `--date-order`."""
DECIMALS = {"point": ".", "comma": ","}
"""The decimal marks, by their names in `--decimal`."""


@dataclass(frozen=True)
class Hints:
    """The user's options for reading a log. Whatever is left unset is inferred from the file."""

    columns: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """Headings by role. `{n}` stands for a number, and `none` for no column. `4-19` is a range of columns."""
    units: Mapping[str, str] = field(default_factory=dict)
    discharge_positive: bool | None = None
    series: int | None = None
    date_order: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    skip_bad: bool = False
    only: str | None = None
    """The pack whose rows are read, in a file that holds several."""
    rated_ah: float | None = None
    """The pack's rating, against which a unit that nothing states is tested."""
    counts_cells: bool = False
    """Whether a log with a column for each cell sets its own count of cells, overriding `series`."""

    @classmethod
    def of_flags(cls, column: Sequence[str] | None, unit: Sequence[str] | None, **others: Any) -> Self:
        """Hints from the command's flags. `column` holds `ROLE=NAME` texts, and `unit` holds `ROLE=UNIT` texts."""
        columns: dict[str, list[str]] = {}
        for role, name in _pairs("--column", column):
            columns.setdefault(role, []).append(name)
        return cls(columns, dict(_pairs("--unit", unit)), **others)

    def as_flags(self) -> dict[str, Any]:
        """The user's options as keyword arguments for `of_flags`."""
        plain = ("discharge_positive", "series", "date_order", "decimal", "sheet", "skip_bad", "only")
        return {name: getattr(self, name) for name in plain} | {
            "column": [f"{role}={name}" for role, names in self.columns.items() for name in names],
            "unit": [f"{role}={unit}" for role, unit in self.units.items()],
        }

    @property
    def are_numbered(self) -> bool:
        """Whether any column is given by its number."""
        return any(NUMBERED.fullmatch(name) for names in self.columns.values() for name in names)

    def __post_init__(self) -> None:
        for given, known, what in (
            *((role, ROLES, "the role of a column") for role in (*self.columns, *self.units)),
            (self.date_order, DATE_ORDERS, "an order of dates"),
            (self.decimal, DECIMALS, "a decimal mark"),
        ):
            if given is not None and given not in known:
                raise CellgaugeError(f"{given!r} is not {what}. {choices(given, known)}")


def _pairs(flag: str, given: Sequence[str] | None) -> list[tuple[str, str]]:
    parts = [each.partition("=") for each in given or []]
    if not all(value for _, _, value in parts):
        raise CellgaugeError(f"{flag} takes a role and a value, as in --column current=Strom or --unit current=mA.")
    return [(role.strip().lower(), value) for role, _, value in parts]
