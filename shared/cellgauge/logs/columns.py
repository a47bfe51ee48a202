"""Choosing a log's columns, by their headings, their first rows and the user's hints."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from cellgauge.errors import CellgaugeError, choices
from cellgauge.logs.hints import Hints
from cellgauge.logs.names import LOOSE, Unit, meanings, pattern_for, squash, stated_unit, unit_named, units_of
from cellgauge.logs.numerals import are_numbers
from cellgauge.logs.table import Sheet, Table, is_filled
from cellgauge.numerics.arrays import Floats

GIVEN = -1
"""The rank of a column that the user named."""
_NEEDED = ({"time", "date"}, {"current", "charge_current", "discharge_current"}, {"voltage", "cells"})


@dataclass(frozen=True)
class Column:
    index: int
    heading: str
    rank: int
    unit: Unit | None = None
    """None where nothing states it."""
    number: int | None = None
    settled: bool = False
    """The user gave the unit, so it is not to be doubted."""

    @property
    def is_sure(self) -> bool:
        """Whether the heading says `cell`. One such as V1 may be any auxiliary input."""
        return self.rank in (GIVEN, 0, LOOSE)

    def values(self, table: Table) -> Floats:
        numbers = table.numbers(self.index)
        return self.unit.to_si(numbers) if self.unit else numbers

    def in_unit(self, role: str, name: str) -> "Column":
        return replace(self, unit=unit_named(role, name))

    def __str__(self) -> str:
        return repr(self.heading)


@dataclass
class Columns:
    """By role, best first. `time` and `date` are loaded as text unless they hold numbers."""

    by_role: dict[str, list[Column]] = field(default_factory=dict)
    texts: list[int] = field(default_factory=list)

    def __getitem__(self, role: str) -> list[Column]:
        return self.by_role.get(role, [])

    def one(self, role: str) -> Column | None:
        return next(iter(self[role]), None)

    @property
    def numbers(self) -> list[int]:
        return sorted({column.index for each in self.by_role.values() for column in each} - set(self.texts))


def score(headings: Sequence[str], hints: Hints) -> int:
    """How much like a log's header these are: a sure name counts for more than a loose one."""
    ranks: dict[str, int] = {}
    for heading in headings:
        given = {role: GIVEN for role, names in hints.columns.items() if any(_is(name, heading) for name in names)}
        for role, rank in ({role: each.rank for role, each in meanings(heading).items()} | given).items():
            ranks[role] = min(rank, ranks.get(role, LOOSE))
    points = [max((3 if ranks[role] < LOOSE else 2 for role in roles & ranks.keys()), default=0) for roles in _NEEDED]
    return max(sum(points), 7 * (points[0] > 0 and {"name", "value"} <= ranks.keys()))


def choose(sheet: Sheet, hints: Hints, needs_voltage: bool = True) -> Columns:
    chosen, taken = Columns(), {column.index for role in hints.columns for column in _given(sheet, hints, role)}
    for role in ("time", "date", "current", "voltage", "cells", "temperature", "ambient", "cycle", "state"):
        if role in hints.columns:
            found = _given(sheet, hints, role)
        elif role in ("voltage", "cells") and not needs_voltage:
            found = []
        else:
            found = _best(sheet, role, [each for each in candidates(sheet, role) if each.index not in taken])
        if role == "cells" and "voltage" in hints.columns and "cells" not in hints.columns:
            found = []
        chosen.by_role[role] = [_with_unit(sheet, hints, role, column) for column in found]
        taken |= {column.index for column in found}
    if "current" not in hints.columns and all(column.rank == LOOSE for column in chosen["current"]):
        for role in ("charge_current", "discharge_current"):
            found = _best(sheet, "current", candidates(sheet, role))
            chosen.by_role[role] = [_with_unit(sheet, hints, "current", column) for column in found]
        chosen.by_role["current"] = (
            [] if chosen["charge_current"] and chosen["discharge_current"] else chosen["current"]
        )
    for roles, role in zip(_NEEDED[: 2 + needs_voltage], ("time", "current", "voltage"), strict=False):
        if not any(chosen[each] for each in roles):
            raise CellgaugeError(
                f"{sheet.name}: no column is known to be the {role}. Name it with --column {role}=NAME."
                f" The columns are {_listed(sheet.headings)}."
            )
    clocks = [each.index for each in chosen["time"] + chosen["date"] if not are_numbers(sheet.head[str(each.index)])]
    chosen.texts = clocks + [each.index for each in chosen["state"]]
    return chosen


def candidates(sheet: Sheet, role: str) -> list[Column]:
    """Words that open every heading, such as a device's name, are passed over."""
    shared = os.path.commonprefix(sheet.headings) if len(sheet.headings) > 1 else ""  # noqa: RUF071
    skipped = max(map(shared.rfind, "._ /")) + 1
    found = []
    for index, heading in enumerate(sheet.headings):
        name = heading[skipped:]
        known = meanings(name) or meanings(f"{name} {sheet.units[index]}")
        if meaning := known.get(role):
            rank = meaning.rank + (role == "time" and name == "T")  # beside a t, it is the temperature
            found.append(Column(index, heading, rank, meaning.unit, meaning.number))
    return sorted(found, key=lambda column: column.rank)


def _is(name: str, heading: str) -> bool:
    return bool(pattern_for(name).fullmatch(heading.strip()))


def _listed(headings: Sequence[str]) -> str:
    return ", ".join(repr(heading) for heading in headings[:60] if heading)[:600]


def _given(sheet: Sheet, hints: Hints, role: str) -> list[Column]:
    found: list[Column] = []
    for name in (name for name in hints.columns[role] if name.lower() != "none"):
        matches = [
            (n, each) for n, heading in enumerate(sheet.headings) if (each := pattern_for(name).fullmatch(heading))
        ]
        matches = [pair for pair in matches if pair[1][0] == name] or matches
        if not matches and name.isdecimal() and 0 < int(name[:9]) <= len(sheet.headings):
            index = int(name) - 1
            found.append(Column(index, sheet.headings[index], GIVEN, stated_unit(role, sheet.headings[index])))
        elif not matches:
            raise CellgaugeError(f"{sheet.name}: has no column {name!r}. {choices(name, sheet.headings[:60])}")
        for index, match in sorted(matches, key=lambda pair: [int(number) for number in pair[1].groups()]):
            found.append(Column(index, match[0], GIVEN, stated_unit(role, match[0])))
    return found


def _best(sheet: Sheet, role: str, found: list[Column]) -> list[Column]:
    def head(column: Column) -> Floats:
        values = sheet.first_numbers(column.index)
        return column.unit.to_si(values) if column.unit else values

    found = [each for each in found if is_filled(sheet.head[str(each.index)])] or found
    if role in ("state", "cycle", "temperature", "ambient", "cells"):
        found = [each for each in found if are_numbers(sheet.head[str(each.index)]) != (role == "state")]
    if role == "temperature":  # a sensor may prove not to be connected, so the next best are kept
        return [each for each in found if each.rank < LOOSE] or found
    if role == "date":  # the date and the time of day may be a column each
        return found[:2]
    best = [each for each in found if each.rank == found[0].rank]
    if role == "cells":
        best.sort(key=lambda column: column.number or 0)
        rivals = [pair for pair in zip(best, best[1:], strict=False) if pair[0].number == pair[1].number]  # noqa: RUF007
    else:
        rivals = [(best[0], other) for other in best[1:] if role in ("time", "current", "voltage")]
    for one, other in rivals:
        if len(head(one)) != len(head(other)) or not np.allclose(head(one), head(other), 1e-3, 1e-6, True):
            raise CellgaugeError(
                f"{sheet.name}: {one} (column {one.index + 1}) and {other} (column {other.index + 1}) could each be"
                f" the {role}. Choose with --column {role}={'NAME{n}' if role == 'cells' else 'NAME'}, or by number."
            )
    return list({each.number: each for each in best}.values()) if role == "cells" else best[:1]


def _with_unit(sheet: Sheet, hints: Hints, role: str, column: Column) -> Column:
    hinted = {"cells": ("cells", "voltage"), "ambient": ("ambient", "temperature")}.get(role, (role,))
    for name in (hints.units[each] for each in hinted if each in hints.units):
        return replace(column.in_unit(role, name), settled=True)
    beside = units_of(role).get(squash(sheet.units[column.index]))
    is_a_name = squash(column.heading) in units_of(role)  # as Volts is, over mV
    if beside and column.unit and beside != column.unit and not is_a_name:
        raise CellgaugeError(
            f"{sheet.name}: {column} is in {column.unit.name} by its heading, and in {beside.name} by what stands"
            f" under it. Settle it with --unit {role}={beside.name}."
        )
    return replace(column, unit=beside or column.unit)
