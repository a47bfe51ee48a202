"""A log's voltages: every cell's, or the string's with the lowest and the highest cell's, or the string's alone."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from cellgauge.errors import CellgaugeError
from cellgauge.logs.account import Account
from cellgauge.logs.columns import GIVEN, Column, Columns, some, usual
from cellgauge.logs.hints import Hints
from cellgauge.logs.names import squash
from cellgauge.logs.table import Table
from cellgauge.numerics.arrays import Floats
from cellgauge.signals.samples import BLOCK_READINGS, EXTREMES, MAX_CELLS, Sensed
from cellgauge.signals.slots import FILLED_V, are_millivolts, is_filled

LARGEST_PACK_V = 1500.0
"""A higher voltage, after division by any `--series`, is taken to be in millivolts."""
NO_READING = (65535.0, 65534.0, 65.535, 65.534, 655.35, 6553.5)
"""What a 16-bit field holds where a cell's voltage is missing or invalid."""


@dataclass(frozen=True)
class Voltages:
    """A log's voltages. `cells` is the number of voltage columns, and `series` the number of cells in series."""

    read: Callable[[slice], Floats]
    """Returns a slice of rows of `Samples.voltage_v`, shape (rows, cells)."""
    cells: int
    series: int
    sensed: Sensed
    pack_v: Floats
    """The string's voltage, shape (rows,), as logged or as the sum of the cells."""
    is_logged_too: bool = False
    """Whether `pack_v` was logged in its own column, besides every cell's voltage."""

    @classmethod
    def of_string(cls, pack_v: Floats, series: int) -> "Voltages":
        """The voltages of a log with only the string's voltage, shape (rows,), as one mean cell."""
        mean_v = pack_v / series if series > 1 else pack_v
        return cls(mean_v[:, None].__getitem__, 1, series, "string" if series > 1 else "cells", pack_v)


def voltages(table: Table, columns: Columns, hints: Hints, account: Account) -> Voltages:
    """Work out which voltages a log has, and their units. Unused voltage columns are removed from `columns`."""
    whole, slots = columns.one("voltage"), columns["cells"]
    extremes = columns.by_role.pop("min_cell", []) + columns.by_role.pop("max_cell", [])
    cells, usual_v = _cells(table, slots, hints, account) if slots else ([], 0.0)
    if cells and whole and not cells[0].is_sure:
        logged_v = usual(whole.values(table))
        adds_up = len(cells) > 1 and any(abs(logged_v / scale / usual_v - 1) < 0.1 for scale in (1, 1000))
        cells = cells if adds_up else []
    columns.by_role["cells"] = cells
    if cells:
        columns.by_role["counter_electrode"] = []
        if spare := [each for each in slots if each.index not in {cell.index for cell in cells}]:
            account.note(f"{len(cells)} cells are used. These hold none: {', '.join(map(str, spare))[:600]}.")
        return _every_cell(table, cells, whole, account)
    if whole is None:
        raise CellgaugeError(
            f"{account.name}: none of {slots[0]} to {slots[-1]} holds a cell's voltage."
            " If they do, give --unit cells=UNIT."
        )
    pack_v = _string(table, columns, whole, hints, account)
    if len(extremes) == 2 and hints.series != 1 and (found := _extremes(table, extremes, pack_v, hints, account)):
        columns.by_role |= {"min_cell": extremes[:1], "max_cell": extremes[1:]}
        return found
    if len(extremes) == 1 and usual(pack_v) > FILLED_V[1]:
        account.note(f"{extremes[0]} is not used without the other extreme. Name both: --column min_cell, max_cell.")
    account.used["voltage"] += f", shared by {hints.series} cells" if (hints.series or 1) > 1 else ""
    return Voltages.of_string(pack_v, hints.series or 1)


def _string(table: Table, columns: Columns, whole: Column, hints: Hints, account: Account) -> Floats:
    usual_v = usual(whole.values(table)) / (hints.series or 1)
    if not whole.settled and (usual_v > LARGEST_PACK_V or (0 < usual_v < 0.006 and whole.unit and whole.unit.size < 1)):
        name = "mV" if usual_v > 1 else "V"
        account.note(f"{whole} would be about {usual_v:.4g} V a cell, so it was read in {name}.")
        whole = whole.in_unit("voltage", name)
    pack_v, words = whole.values(table), str(whole)
    other = columns.by_role.pop("counter_electrode", [])
    if other and whole.rank != GIVEN and squash(whole.heading) in ("ewe", "ewev", "ewemv"):
        pack_v, words = pack_v - other[0].values(table), f"{whole} less {other[0]}"
        columns.by_role["counter_electrode"] = other
    account.used["voltage"] = f"{words} in {whole.unit.name if whole.unit else 'V'}"
    return pack_v


def _cell_volts(table: Table, cells: list[Column], rows: slice) -> Floats:
    """Cell voltages, shape (rows, cells). The minus sign with which some BMSs mark balancing is removed."""
    values = table.block([cell.index for cell in cells], rows)
    values[np.isin(values, NO_READING)] = np.nan
    for line, cell in zip(values, cells, strict=True):
        line[:] = cell.unit.to_si(line) if cell.unit else line
    return np.ascontiguousarray(np.where(is_filled(-values), -values, values).T)


def _in_their_unit(table: Table, slots: list[Column], account: Account) -> tuple[list[Column], list[Floats]]:
    """The columns, set to millivolts if their values show that, and a sample of each column in volts."""

    def readings(slot: Column) -> Floats:
        return some(_cell_volts(table, [slot], slice(None))[:, 0]).copy()

    values = [readings(slot) for slot in slots]
    if slots[0].settled or not are_millivolts(np.array([usual(np.abs(each)) for each in values])):
        return slots, values
    if slots[0].unit:
        account.note(f"{slots[0]} and the other cells are far too high for volts, so they were read in mV.")
    return [slot.in_unit("cells", "mV") for slot in slots], [np.abs(each) / 1000 for each in values]


def _cells(table: Table, slots: list[Column], hints: Hints, account: Account) -> tuple[list[Column], float]:
    """The slots that hold a cell, and the sum of their usual voltages."""
    slots, values = _in_their_unit(table, slots, account)
    filled = [n for n, each in enumerate(values) if is_filled(each).sum() > 0.05 * len(each)]
    if hints.series and len(filled) != hints.series and slots[0].is_sure and not hints.counts_cells:
        if hints.series > len(slots):
            raise CellgaugeError(f"{account.name}: has {len(slots)} cells' voltages, but --series is {hints.series}.")
        filled = list(range(hints.series))
    return [slots[n] for n in filled], sum(usual(values[n]) for n in filled)


def _every_cell(table: Table, cells: list[Column], whole: Column | None, account: Account) -> Voltages:
    span = f"{cells[0]} to {cells[-1]} ({len(cells)})" if len(cells) > 1 else str(cells[0])
    account.used["cells"] = f"{span} in {cells[0].unit.name if cells[0].unit else 'V'}"
    read, rows = partial(_cell_volts, table, cells), BLOCK_READINGS // len(cells)
    sum_v = np.concatenate([read(slice(first, first + rows)).sum(axis=1) for first in range(0, len(table), rows)])
    if whole is None or not np.isfinite(pack_v := whole.values(table)).any():
        return Voltages(read, len(cells), len(cells), "cells", sum_v)
    times = usual(pack_v / sum_v)
    for scale in (1000, 100, 10):
        if not whole.settled and (times > 150 if scale == 1000 else not whole.unit and abs(times / scale - 1) < 0.03):
            pack_v, times = pack_v / scale, times / scale
            break
    if abs(times - 1) > max(0.8 / len(cells), 0.005):
        account.note(
            f"{whole} is as much as {times * len(cells):.1f} cells, but {len(cells)} are logged."
            + (" A cell may be missing from the log." if times > 1 else " Check --column cells, and its unit.")
        )
    return Voltages(read, len(cells), len(cells), "cells", pack_v, is_logged_too=True)


def _extremes(table: Table, ends: list[Column], pack_v: Floats, hints: Hints, account: Account) -> Voltages | None:
    """The mean, lowest and highest cell's voltages, or None if `ends` are not the extremes of a string's cells."""
    ends, values = _in_their_unit(table, ends, account)
    if not all(is_filled(each).any() for each in values):
        return None
    if ends[0].rank != GIVEN and not any(map(np.ptp, values)) and np.nanmax(pack_v) > 1.03 * np.nanmin(pack_v):
        return None  # they stand still while the string moves, so they are settings
    low_v, high_v = _cell_volts(table, ends, slice(None)).T
    known = is_filled(low_v) & is_filled(high_v) & (pack_v > 0)
    if known.any():  # the count is best told where the cells are closest together
        known &= high_v - low_v <= np.percentile((high_v - low_v)[known], 25)
        count = float(np.median((2 * pack_v / (low_v + high_v))[known]))
    else:
        count = 2 * usual(pack_v) / sum(usual(each[is_filled(each)]) for each in values)
    if not hints.series and not count > 1.5:
        return None
    if hints.series and abs(count / hints.series - 1) > 0.06 + usual(high_v / low_v - 1) * known.any():
        raise CellgaugeError(
            f"{account.name}: the string's voltage is about {count:.4g} times that of {ends[0]} and {ends[1]},"
            f" but --series is {hints.series}. Correct that, or give --unit voltage=UNIT."
        )
    if count > MAX_CELLS:
        raise CellgaugeError(f"{account.name}: the string's voltage is {count:.0f} cells'. Give --unit voltage=UNIT.")
    series = hints.series or round(count)
    if not hints.series:
        account.note(f"the string's voltage is {count:.1f} cells', so {series} are taken. --series N overrules that.")
    account.used["voltage"] += f", of {series} cells"
    unit = ends[0].unit.name if ends[0].unit else "V"
    account.used |= {"min_cell": f"{ends[0]} in {unit}", "max_cell": f"{ends[1]} in {unit}"}
    voltage_v = np.column_stack([pack_v / series, low_v, high_v])
    return Voltages(voltage_v.__getitem__, len(EXTREMES), series, "extremes", pack_v)
