"""A log's voltages and temperatures, without the slots and sensors that are not connected."""

import numpy as np

from cellgauge.errors import CellgaugeError
from cellgauge.logs.account import Account
from cellgauge.logs.columns import Column, Columns
from cellgauge.logs.hints import Hints
from cellgauge.logs.table import Table
from cellgauge.numerics.arrays import Floats
from cellgauge.signals.screening import CELL_CELSIUS
from cellgauge.signals.slots import are_millivolts, for_each_cell, is_filled

LARGEST_PACK_V = 1500.0
KELVIN = (230.0, 350.0)


def some(values: Floats) -> Floats:
    """Enough of a column's numbers to judge it by."""
    thinned = values[:: len(values) // 10_000 + 1]
    return thinned[np.isfinite(thinned)] if np.isfinite(thinned).any() else values[np.isfinite(values)]


def usual(values: Floats) -> float:
    return float(np.median(known)) if len(known := some(values)) else np.nan


def voltages(table: Table, columns: Columns, hints: Hints, account: Account) -> tuple[Floats, Floats | None]:
    """Each cell's, as (rows, cells); and the whole string's, if the log has both."""
    whole = columns.one("voltage")
    whole_v = whole.values(table) if whole else None
    cells, cells_v = _cells(table, columns["cells"], hints, account) if columns["cells"] else ([], [])
    if cells and whole_v is not None and not cells[0].is_sure:
        total_v = sum(map(usual, cells_v))
        adds_up = len(cells) > 1 and any(abs(usual(whole_v) / scale / total_v - 1) < 0.1 for scale in (1, 1000))
        cells = cells if adds_up else []
    if cells:
        span = f"{cells[0]} to {cells[-1]} ({len(cells)})" if len(cells) > 1 else str(cells[0])
        account.used["cells"] = f"{span} in {cells[0].unit.name if cells[0].unit else 'V'}"
        if spare := [each for each in columns["cells"] if each.index not in {cell.index for cell in cells}]:
            account.note(f"{len(cells)} cells are used. These hold none: {', '.join(map(str, spare))[:600]}.")
        if whole_v is not None and usual(whole_v) > 100 * sum(map(usual, cells_v)):
            whole_v = whole_v / 1000
        columns.by_role["cells"] = cells
        return np.column_stack(cells_v), whole_v
    if whole is None or whole_v is None:
        raise CellgaugeError(
            f"{account.name}: none of {columns['cells'][0]} to {columns['cells'][-1]} holds a cell's voltage."
            " If they do, give --unit cells=UNIT."
        )
    columns.by_role["cells"], usual_v = [], usual(whole_v) / (hints.series or 1)
    if not whole.settled and (usual_v > LARGEST_PACK_V or (0 < usual_v < 0.006 and whole.unit and whole.unit.size < 1)):
        name = "mV" if usual_v > 1 else "V"
        account.note(f"{whole} would be about {usual_v:.4g} V a cell, so it was read in {name}.")
        whole = whole.in_unit("voltage", name)
        whole_v = whole.values(table)
    shared = f", shared by {hints.series} cells" if (hints.series or 1) > 1 else ""
    account.used["voltage"] = f"{whole} in {whole.unit.name if whole.unit else 'V'}{shared}"
    return (whole_v / hints.series if shared and hints.series else whole_v)[:, None], None


def _cells(table: Table, slots: list[Column], hints: Hints, account: Account) -> tuple[list[Column], list[Floats]]:
    values = np.empty((len(slots), len(table)))  # one block, which the allocator gives back when it is freed
    for row, slot in zip(values, slots, strict=True):
        row[:] = slot.values(table)
    if not slots[0].settled and are_millivolts(np.array([usual(each) for each in values])):
        if slots[0].unit:
            account.note(f"{slots[0]} and the other cells are far too high for volts, so they were read in mV.")
        slots = [slot.in_unit("cells", "mV") for slot in slots]
        values /= 1000
    filled = [n for n, each in enumerate(values) if is_filled(some(each)).sum() > 0.05 * len(some(each))]
    if hints.series and len(filled) != hints.series and slots[0].is_sure:
        if hints.series > len(slots):
            raise CellgaugeError(f"{account.name}: has {len(slots)} cells' voltages, but --series is {hints.series}.")
        filled = list(range(hints.series))
    return [slots[n] for n in filled], [values[n] for n in filled]


def temperatures(table: Table, columns: Columns, cells: int, account: Account) -> tuple[Floats, Floats | None]:
    """Each cell's, as (rows, cells), and the ambient."""
    found, idle = {}, list[Column]()
    for role in ("temperature", "ambient"):
        read = [_celsius(table, column, role, account) for column in columns[role]]
        live = [(column, values) for column, values in read if _is_connected(column, values)]
        own = [pair for pair in live if pair[0].number is not None]
        best = own if len(own) == cells > 1 else [pair for pair in live if pair[0].rank == live[0][0].rank]
        idle += [column for column, values in read if not _is_connected(column, values) and len(some(values))]
        columns.by_role[role] = [column for column, _ in best]
        if best:
            unit = best[0][0].unit.name if best[0][0].unit else "C"
            names = " and ".join(map(str, columns[role])) if len(best) < 3 else f"{best[0][0]} to {best[-1][0]}"
            account.used[role] = f"{'the mean of ' if 1 < len(best) != cells else ''}{names} in {unit}"
            ordered = [values for _, values in sorted(best, key=lambda pair: pair[0].number or 0)]
            found[role] = np.column_stack(ordered) if len(ordered) > 1 else ordered[0][:, None]
    if idle:
        account.note(
            f"these read no temperature that a cell can have, and were left out: {', '.join(map(str, idle))[:300]}."
        )
    sensors_c = found["temperature"] if "temperature" in found else np.full((len(table), 1), np.nan)
    if sensors_c.shape[1] > 1:  # one that has failed must not spoil the mean
        sensors_c[(sensors_c <= CELL_CELSIUS[0]) | (sensors_c >= CELL_CELSIUS[1])] = np.nan
    return for_each_cell(sensors_c, cells), found["ambient"][:, 0] if "ambient" in found else None


def _celsius(table: Table, column: Column, role: str, account: Account) -> tuple[Column, Floats]:
    values = column.values(table)
    if not column.settled and KELVIN[0] < usual(values) < KELVIN[1] and column.number is None:
        if column.unit or not (some(values) % 1).any():
            raise CellgaugeError(
                f"{account.name}: {column} is about {usual(values):.4g}, which is not in degrees Celsius."
                f" Add --unit {role}=K or --unit {role}=0.1C, or --column {role}=none."
            )
        column = column.in_unit(role, "K")
        return column, column.values(table)
    return column, values


def _is_connected(column: Column, values: Floats) -> bool:
    """A numbered input that never leaves 0 is not. A lone column may hold a chamber's set-point."""
    return CELL_CELSIUS[0] < usual(values) < CELL_CELSIUS[1] and (column.number is None or bool(some(values).any()))
