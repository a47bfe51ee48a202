"""A log's temperatures in degrees Celsius, without the probes that are not connected."""

from collections.abc import Callable
from functools import partial

import numpy as np

from cellgauge.errors import CellgaugeError
from cellgauge.logs.account import Account
from cellgauge.logs.columns import Column, Columns, some, usual
from cellgauge.logs.names import unit_named
from cellgauge.logs.table import Table
from cellgauge.logs.voltages import Voltages
from cellgauge.numerics.arrays import Floats
from cellgauge.signals.screening import CELL_CELSIUS
from cellgauge.signals.slots import for_each_cell

KELVIN = (230.0, 350.0)
"""The range of typical readings that suggests a temperature in kelvin."""
NO_PROBE = (255.0, 511.0, 65535.0)
"""The raw readings of an unconnected probe: all ones in 8, 9 or 16 bits."""
RIVAL_UNITS = ("F", "C+40", "C+50", "0.1C")
"""The units that are tried for a probe whose heading states none."""
DOUBTED_C = 50.0
"""A temperature with no unit whose median is above this gets a note."""
REFUSED_C = 65.0
"""A temperature with no unit whose median is above this is refused, because few cells run so hot."""


def temperatures(
    table: Table, columns: Columns, voltages: Voltages, account: Account
) -> tuple[Callable[[slice], Floats], Floats | None]:
    """A reader of the cells' temperatures, and the ambient temperature, shape (rows,), if it is logged.

    The reader takes a slice of rows and returns shape (rows, cells), which is NaN if the log has no probe.
    """
    own = voltages.cells if voltages.sensed == "cells" else 1
    probes = _against_hottest(table, columns["temperature"], columns.by_role.pop("hottest", []), account)
    probes, ambient = (
        [_celsius(table, column, role, account) for column in each]
        for role, each in (("temperature", probes), ("ambient", columns["ambient"]))
    )
    probes, ambient = _against_each_other(table, probes, ambient, account)
    idle = list[Column]()
    for role, found in (("temperature", probes), ("ambient", ambient)):
        connected = [_is_connected(column, column.values(table)) for column in found]
        live = [column for column, is_live in zip(found, connected, strict=True) if is_live]
        idle += [column for column in found if column not in live and len(some(column.values(table)))]
        columns.by_role[role] = best = _best(live, own)
        if best:
            names = " and ".join(map(str, best)) if len(best) < 3 else f"{best[0]} to {best[-1]}"
            unit = best[0].unit.name if best[0].unit else "C"
            account.used[role] = f"{'the mean of ' if 1 < len(best) != own else ''}{names} in {unit}"
            _doubt_if_hot(table, best[0], role, account)
    if idle:
        account.note(
            f"these read no temperature that a cell can have, and were left out: {', '.join(map(str, idle))[:300]}."
        )
    ambient_c = columns["ambient"][0].values(table) if columns["ambient"] else None
    return partial(_of_cells, table, columns["temperature"], own, voltages.cells), ambient_c


def _of_cells(table: Table, probes: list[Column], own: int, cells: int, rows: slice) -> Floats:
    if not probes:
        return np.full((len(range(len(table))[rows]), cells), np.nan)
    values = table.block([probe.index for probe in probes], rows)
    for line, probe in zip(values, probes, strict=True):
        line[:] = probe.unit.to_si(line) if probe.unit else line
    if len(probes) > 1:  # one that has failed must not spoil the mean
        values[(values <= CELL_CELSIUS[0]) | (values >= CELL_CELSIUS[1])] = np.nan
    celsius = np.ascontiguousarray(for_each_cell(values.T, own))
    return celsius if own == cells else celsius.repeat(cells, axis=1)


def _best(live: list[Column], cells: int) -> list[Column]:
    """The probes to use, sorted by number. Of a probe logged in both Celsius and Fahrenheit, Celsius is kept."""
    in_celsius = {each.number for each in live if each.unit and each.unit.name == "C"}
    live = [each for each in live if not (each.unit and each.unit.name == "F" and each.number in in_celsius)]
    numbered = [each for each in live if each.number is not None]
    best = numbered if len(numbered) == cells > 1 else [each for each in live if each.rank == live[0].rank]
    return sorted(best, key=lambda each: each.number or 0)


def _against_hottest(table: Table, probes: list[Column], hottest: list[Column], account: Account) -> list[Column]:
    """The probes, with a missing unit chosen so that their maximum matches the BMS's highest temperature."""
    bare = [each for each in probes if not each.unit and each.number is not None]
    if not (bare and hottest):
        return probes
    highest = np.full(len(table), np.nan)
    for probe in bare:
        highest = np.fmax(highest, np.where(np.isin(values := probe.values(table), NO_PROBE), np.nan, values))
    stated_c = hottest[0].values(table)
    misses = {name: usual(np.abs(unit_named("temperature", name).to_si(highest) - stated_c)) for name in RIVAL_UNITS}
    name = min(misses, key=misses.__getitem__)
    if not (usual(np.abs(highest - stated_c)) > 10 and misses[name] < 3):
        return probes
    account.note(f"{bare[0]} and the other probes were read in {name}, as {hottest[0]} shows.")
    return [each.in_unit("temperature", name) if each in bare else each for each in probes]


def _against_each_other(
    table: Table, probes: list[Column], ambient: list[Column], account: Account
) -> tuple[list[Column], list[Column]]:
    """Read probes or the ambient in Fahrenheit, if they have no unit and only then agree with each other."""

    def tested(columns: list[Column], others: list[Column], least: float) -> list[Column]:
        other = next((each for each in others if _is_connected(each, each.values(table))), None)
        bare = next((each for each in columns if not each.unit and _is_connected(each, each.values(table))), None)
        if not (other and bare):
            return columns
        reading, other_c = usual(bare.values(table)), usual(other.values(table))
        if not (reading > max(other_c + 25, least) and abs((reading - 32) / 1.8 - other_c) < 20):
            return columns
        account.note(f"{bare} is about {reading:.0f} where {other} is {other_c:.0f} C, so it was read in F.")
        return [each if each.unit else each.in_unit("temperature", "F") for each in columns]

    probes = tested(probes, ambient, DOUBTED_C + 10)
    return probes, tested(ambient, probes, -np.inf)


def _doubt_if_hot(table: Table, column: Column, role: str, account: Account) -> None:
    if column.unit or (reading := usual(column.values(table))) <= DOUBTED_C:
        return
    doubt = f"{column} has no unit, and is about {reading:.0f}"
    cure = f"--unit {role}=F, or --unit {role}=C+40 for readings that are 40 too high"
    if reading > REFUSED_C:
        raise CellgaugeError(f"{account.name}: {doubt}. Add --unit {role}=C, {cure}.")
    account.note(f"{doubt}. It was read in C. If that is wrong, add {cure}.")


def _celsius(table: Table, column: Column, role: str, account: Account) -> Column:
    if column.settled or column.number is not None:
        return column
    values = some(column.values(table))
    if not KELVIN[0] < usual(values) < KELVIN[1] or np.isin(values, NO_PROBE).all():
        return column
    if column.unit or not (values % 1).any():
        raise CellgaugeError(
            f"{account.name}: {column} is about {usual(values):.4g}, which is not in degrees Celsius."
            f" Add --unit {role}=K or --unit {role}=0.1C, or --column {role}=none."
        )
    return column.in_unit(role, "K")


def _is_connected(column: Column, values: Floats) -> bool:
    """Whether a probe reads a plausible temperature.

    A numbered input that stays at 0 is unconnected. An unnumbered column at 0 may be a chamber's set-point.
    """
    zero_c = column.unit.zero if column.unit else 0.0
    leaves_zero = column.number is None or bool((some(values) != zero_c).any() and some(values).any())
    return CELL_CELSIUS[0] < usual(values) < CELL_CELSIUS[1] and leaves_zero
