"""Choosing a log's columns, by their headings, their first rows and the user's hints."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from cellgauge.errors import CellgaugeError, choices
from cellgauge.logs.hints import NUMBERED, Hints
from cellgauge.logs.layout import NoRows
from cellgauge.logs.names import LOOSE, Unit, is_decoy, meanings, pattern_for, squash, stated_unit, unit_named, units_of
from cellgauge.logs.numerals import are_numbers
from cellgauge.logs.table import Sheet, Table, is_filled
from cellgauge.numerics.arrays import Floats

GIVEN = -1
"""The rank of a column that the user named."""
_NEEDED = ({"time", "date"}, {"current", "charge_current", "discharge_current", "power"}, {"voltage", "cells"})
"""The roles that can supply a log's time, its current and its voltage."""
_BESIDE_VOLTAGE = ("voltage", "cells", "min_cell", "max_cell", "counter_electrode")
_OPTIONAL = ("min_cell", "max_cell", "power", "counter", "remaining", "soc", "hottest")
_UNIT_HINTS = {
    "cells": ("cells", "voltage"),
    "min_cell": ("min_cell", "max_cell", "cells"),
    "max_cell": ("max_cell", "min_cell", "cells"),
    "ambient": ("ambient", "temperature"),
}
"""For each role, the roles whose `--unit` applies to it, in order of preference."""
_ROLES = ("time", "date", "current", *_BESIDE_VOLTAGE, "temperature", "ambient", "cycle", "state", *_OPTIONAL[2:])


@dataclass(frozen=True)
class Column:
    """One column of a sheet, as a candidate for a role. `index` counts from 0."""

    index: int
    heading: str
    rank: int
    """How surely the heading names the role. Lower is surer, from `GIVEN` to `LOOSE`."""
    unit: Unit | None = None
    """None if neither the file nor the user states a unit."""
    number: int | None = None
    """The number of the cell or probe in the heading, if it has one."""
    settled: bool = False
    """The user gave the unit, so it is not to be doubted."""

    @property
    def is_sure(self) -> bool:
        """Whether the column is known to be a cell's voltage. A heading such as V1 may be any auxiliary input."""
        return self.rank in (GIVEN, 0, LOOSE)

    def values(self, table: Table) -> Floats:
        """The column's numbers, shape (rows,), converted from its unit if that is known. NaN where missing."""
        numbers = table.numbers(self.index)
        return self.unit.to_si(numbers) if self.unit else numbers

    def in_unit(self, role: str, name: str) -> "Column":
        """A copy of the column with the unit called `name`."""
        return replace(self, unit=unit_named(role, name))

    def __str__(self) -> str:
        return repr(self.heading)


@dataclass
class Columns:
    """The columns chosen for each role, best first."""

    by_role: dict[str, list[Column]] = field(default_factory=dict)
    texts: list[int] = field(default_factory=list)
    """The indices of the columns to load as text, such as written dates and states."""

    def __getitem__(self, role: str) -> list[Column]:
        return self.by_role.get(role, [])

    def one(self, role: str) -> Column | None:
        """The best column for a role, or None."""
        return next(iter(self[role]), None)

    @property
    def numbers(self) -> list[int]:
        """The indices of the columns to load as numbers."""
        return sorted({column.index for each in self.by_role.values() for column in each} - set(self.texts))

    @property
    def current(self) -> list[Column]:
        """The columns that give the current: its own, or else charge and discharge columns, or else the power."""
        return self["current"] or self["charge_current"] + self["discharge_current"] or self["power"]

    @property
    def optional(self) -> set[int]:
        """The indices of the columns that a log can do without, in which a stray word is no error."""
        spare = (*_OPTIONAL, "direction")
        needed = [column for role, each in self.by_role.items() if role not in spare for column in each]
        return set(self.numbers) - {column.index for column in needed + self.current}


def score(headings: Sequence[str], hints: Hints) -> int:
    """How much a row of headings looks like a log's header, from 0 to 9.

    Time, current and voltage each add 3 for an exact name, or 2 for a loose one. A table with a time, a name and a
    value scores at least 7.
    """
    ranks: dict[str, int] = {}
    for heading in headings:
        named = {role: GIVEN for role, names in hints.columns.items() if any(_is(name, heading) for name in names)}
        for role, rank in ({role: each.rank for role, each in meanings(heading).items()} | named).items():
            ranks[role] = min(rank, ranks.get(role, LOOSE))
    points = [max((3 if ranks[role] < LOOSE else 2 for role in roles & ranks.keys()), default=0) for roles in _NEEDED]
    return max(sum(points), 7 * (points[0] > 0 and {"name", "value"} <= ranks.keys()))


def choose(sheet: Sheet, hints: Hints, needs_voltage: bool = True, keeps_empty: bool = False) -> Columns:
    """Assign the sheet's columns to roles. Raises `NoRows` if the time, current or a needed voltage has none.

    `keeps_empty` keeps the cells and probes that are empty in the first rows, since later rows may fill them.
    """
    chosen, taken = Columns(), {column.index for role in hints.columns for column in given(sheet, hints, role)}
    needs_voltage = needs_voltage or not _has_current(sheet, hints)  # power is divided by it
    for role in _ROLES:
        if role in hints.columns:
            found = given(sheet, hints, role)
        elif role in _BESIDE_VOLTAGE and not needs_voltage:
            found = []
        else:
            free = [each for each in candidates(sheet, role) if each.index not in taken or role == "hottest"]
            found = _best(sheet, role, free)
            if role == "power" and not found and not _has_current(sheet, hints):
                found = free[:1]  # so that what is wrong with its numbers is said
            if keeps_empty and role in ("cells", "temperature"):
                found = _with_empty(sheet, found, free)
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
    if "power" in hints.columns and "current" not in hints.columns and chosen["power"]:
        chosen.by_role["current"] = [column for column in chosen["current"] if column.rank < LOOSE]
    for roles, role in zip(_NEEDED[: 2 + needs_voltage], ("time", "current", "voltage"), strict=False):
        if not any(chosen[each] for each in roles):
            raise NoRows(
                f"{sheet.name}: no column is known to be the {role}. Name it with --column {role}=NAME."
                f" The columns are {_listed(sheet.headings)}."
            )
    clocks = [each.index for each in chosen["time"] + chosen["date"] if not are_numbers(sheet.head[str(each.index)])]
    if "state" not in hints.columns and not any((sheet.first_numbers(each.index) < 0).any() for each in chosen.current):
        chosen.by_role["direction"] = [each for each in candidates(sheet, "direction") if each.index not in taken][:1]
    worded = [each for each in chosen["direction"] if not are_numbers(sheet.head[str(each.index)])]
    chosen.texts = clocks + [each.index for each in chosen["state"] + worded]
    return chosen


def candidates(sheet: Sheet, role: str) -> list[Column]:
    """The columns whose headings fit a role, surest first.

    A prefix that all headings share, such as a device's name, is ignored.
    """
    shared = os.path.commonprefix(sheet.headings) if len(sheet.headings) > 1 else ""  # noqa: RUF071
    skipped = max(map(shared.rfind, "._ /")) + 1
    found = []
    for index, heading in enumerate(sheet.headings):
        name = heading[skipped:]
        known = meanings(name) or meanings(f"{name} {sheet.units[index]}")
        if not known and re.search(r"\w\.[^\W\d]{2}", name) and not is_decoy(name):  # as in payload.cells[0]
            known = meanings(name.partition(".")[2]) or meanings(name.rpartition(".")[2])
        if meaning := known.get(role):
            rank = meaning.rank + (role == "time" and name == "T")  # beside a t, it is the temperature
            found.append(Column(index, heading, rank, meaning.unit, meaning.number))
    return sorted(found, key=lambda column: column.rank)


def _has_current(sheet: Sheet, hints: Hints) -> bool:
    if "current" in hints.columns:
        return bool(given(sheet, hints, "current"))
    return any(candidates(sheet, role) for role in ("current", "charge_current", "discharge_current"))


def _with_empty(sheet: Sheet, found: list[Column], free: list[Column]) -> list[Column]:
    numbers, ranks = {each.number for each in found}, {each.rank for each in found}
    more = [each for each in free if each.rank in ranks and each.number is not None and each.number not in numbers]
    empty = {each.number: each for each in more if not is_filled(sheet.head[str(each.index)])}
    return sorted([*found, *empty.values()], key=lambda each: (each.rank, each.number or 0)) if empty else found


def _is(name: str, heading: str) -> bool:
    return bool(pattern_for(name).fullmatch(heading.strip()))


def _listed(headings: Sequence[str]) -> str:
    return ", ".join(repr(heading) for heading in headings[:60] if heading)[:600]


def given(sheet: Sheet, hints: Hints, role: str) -> list[Column]:
    """The columns that the user named for a role, by heading, pattern or number."""
    found: list[Column] = []
    for name in (name for name in hints.columns[role] if name.lower() != "none"):
        matches = [
            (n, each) for n, heading in enumerate(sheet.headings) if (each := pattern_for(name).fullmatch(heading))
        ]
        matches = [pair for pair in matches if pair[1][0] == name] or matches
        if not matches and (span := NUMBERED.fullmatch(name)):
            first, last = int(span[1]), int(span[2] or span[1])
            if not 0 < first <= last <= len(sheet.headings):
                raise CellgaugeError(f"{sheet.name}: has no column {name!r}. It has 1 to {len(sheet.headings)}.")
            for index in range(first - 1, last):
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
    if role in ("state", "cycle", "temperature", "ambient", "cells", *_OPTIONAL):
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
    hinted = _UNIT_HINTS.get(role, (role,))
    for name in (hints.units[each] for each in hinted if each in hints.units):
        return replace(column.in_unit(role, name), settled=True)
    beside = units_of(role).get(squash(sheet.units[column.index]))
    is_a_name = squash(column.heading) in units_of(role)  # as Volts is, over mV
    if beside and column.unit and beside != column.unit and not is_a_name and role not in _OPTIONAL:
        raise CellgaugeError(
            f"{sheet.name}: {column} is in {column.unit.name} by its heading, and in {beside.name} by what stands"
            f" under it. Settle it with --unit {role}={beside.name}."
        )
    return replace(column, unit=beside or column.unit)


def some(values: Floats) -> Floats:
    """A sample of a column's finite values, usually at most 10,000, spread over its length."""
    thinned = values[:: len(values) // 10_000 + 1]
    return thinned[np.isfinite(thinned)] if np.isfinite(thinned).any() else values[np.isfinite(values)]


def usual(values: Floats) -> float:
    """The median of a sample of the finite values, or NaN if there are none."""
    return float(np.median(known)) if len(known := some(values)) else np.nan
