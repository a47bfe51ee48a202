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
NUMBERED = re.compile(r"(\d{1,9})(?:-(\d{1,9}))?")
"""A column's number, or a range of them."""
DATE_ORDERS, DECIMALS = ("dmy", "mdy", "ymd"), {"point": ".", "comma": ","}


@dataclass(frozen=True)
class Hints:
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
    """The pack whose rows are read, of a file that holds several."""
    rated_ah: float | None = None
    """The pack's rating, against which a unit that nothing states is tested."""
    counts_cells: bool = False
    """`series` is only for a log without a column for each cell. One that has them shows its own count."""

    @classmethod
    def of_flags(cls, column: Sequence[str] | None, unit: Sequence[str] | None, **others: Any) -> Self:
        """`column` and `unit` are as a user writes them: `ROLE=NAME` and `ROLE=UNIT`."""
        columns: dict[str, list[str]] = {}
        for role, name in _pairs("--column", column):
            columns.setdefault(role, []).append(name)
        return cls(columns, dict(_pairs("--unit", unit)), **others)

    def as_flags(self) -> dict[str, Any]:
        """The arguments of `of_flags` for what a user has said."""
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
