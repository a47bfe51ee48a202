"""Plain logs: `time_s, current_a, voltage_v`, with optional temperatures, cycle numbers and a voltage per cell."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from cellgauge.arrays import Floats
from cellgauge.errors import CellgaugeError
from cellgauge.logs.table import Table, read_table
from cellgauge.samples import GAP_S, Samples
from cellgauge.screening import ASSUMED_C, CELL_CELSIUS, CELL_VOLTS


@dataclass(frozen=True)
class Log:
    name: str
    samples: Samples
    cycle: Floats | None = None
    notes: list[str] = field(default_factory=list)
    """What was missing or odd, for the user to read."""


def log_stem(path: Path) -> str:
    return Path(path.name.removesuffix(".gz")).stem


def read_log(path: Path, *, needs_voltage: bool = True, discharge_positive: bool = False) -> Log:
    """Read a plain log. Rows with missing readings stay, as NaN, and `notes` counts them."""
    table = read_table(path, ["time_s", "current_a"])
    notes: list[str] = []
    time_s = _column(table, "time_s", notes)
    current_a = _column(table, "current_a", notes) * (-1 if discharge_positive else 1)
    voltage_v = _voltages(table, notes) if needs_voltage else np.full((len(time_s), 1), np.nan)
    sensed_c, ambient_c = (_temperature(table, name, notes) for name in ("temperature_c", "ambient_c"))
    if sensed_c is None and ambient_c is None:
        notes.append(f"{table.path}: has no temperature_c or ambient_c, so an ambient of {ASSUMED_C:g} C is assumed.")
    temperature_c = np.full(voltage_v.shape, np.nan if sensed_c is None else sensed_c[:, None])
    if len(backwards := np.flatnonzero(np.diff(time_s) < 0)):
        if len(backwards) > len(time_s) / 2:
            raise CellgaugeError(f"{path}: time_s mostly runs backwards. Sort the rows, oldest first.")
        notes.append(f"{path}: time_s steps back {len(backwards)} time(s), first at {table.place(backwards[0] + 1)}.")
    if _is_reversed(time_s, current_a, voltage_v[:, 0]):
        cure = "Leave out" if discharge_positive else "Add"
        raise CellgaugeError(
            f"{path}: voltage rises as current falls, so the current's sign is reversed. {cure} --discharge-positive."
        )
    cycle = table.numbers("cycle") if "cycle" in table.frame.columns else None
    return Log(log_stem(path), Samples(time_s, current_a, voltage_v, temperature_c, ambient_c), cycle, notes)


def _column(table: Table, name: str, notes: list[str]) -> Floats:
    values = table.numbers(name)
    missing = np.flatnonzero(~np.isfinite(values))
    if len(missing) == len(values):
        raise CellgaugeError(f"{table.path}: {name} is empty or NaN in every row.")
    if len(missing):
        values[missing] = np.nan
        notes.append(
            f"{table.path}: {name} is empty or NaN in {len(missing)} of {len(values)} rows,"
            f" first at {table.place(int(missing[0]))}; those readings are passed over."
        )
    return values


def _voltages(table: Table, notes: list[str]) -> Floats:
    numbered = {int(found[1]): name for name in table.frame.columns if (found := re.fullmatch(r"cell(\d+)_v", name))}
    names = [numbered[number] for number in sorted(numbered)] or ["voltage_v"]
    if names[0] not in table.frame.columns:
        raise CellgaugeError(
            f"{table.path}: has no column voltage_v, nor cell01_v, cell02_v... for a string."
            f" Its columns are {', '.join(table.frame.columns)[:300]}."
        )
    voltage_v = np.column_stack([_column(table, name, notes) for name in names])
    for name, usual_v in zip(names, np.nanmedian(voltage_v, axis=0), strict=True):
        if not CELL_VOLTS[0] < usual_v < CELL_VOLTS[1]:
            raise CellgaugeError(
                f"{table.path}: {name} is about {usual_v:.4g}, which is not one cell's voltage in volts."
                " Give volts, and for a string one column per cell: cell01_v, cell02_v..."
            )
    return voltage_v


def _temperature(table: Table, name: str, notes: list[str]) -> Floats | None:
    if name not in table.frame.columns or not np.isfinite(table.numbers(name)).any():
        return None
    values = _column(table, name, notes)
    if not CELL_CELSIUS[0] < (usual := np.nanmedian(values)) < CELL_CELSIUS[1]:
        raise CellgaugeError(f"{table.path}: {name} is about {usual:.4g}, which is not in degrees Celsius.")
    return values


def _is_reversed(time_s: Floats, current_a: Floats, voltage_v: Floats) -> bool:
    """Whether voltage answers most large steps of current the wrong way, as no resistance would.

    A charger that tapers while the voltage still climbs looks the same. So the steps are not believed where, under a
    steady current, voltage clearly moves with the charge.
    """
    step_a, step_v = np.diff(current_a), np.diff(voltage_v)
    known = np.isfinite(step_a * step_v) & (np.abs(np.diff(time_s)) <= GAP_S)
    if not known.any():
        return False
    large_a = 0.2 * np.nanpercentile(np.abs(current_a), 99)
    large = known & (np.abs(step_a) > large_a) & (np.abs(step_v) > 0.003)
    wrong = int((step_a[large] * step_v[large] < 0).sum())
    steady = known & (np.abs(current_a[1:]) > large_a) & (np.abs(step_a) < 0.1 * large_a)
    drift_v = step_v[steady] * np.sign(current_a[1:][steady])
    moves_with_charge = drift_v.sum() > max(0.1, 0.5 * np.abs(drift_v).sum())
    return wrong >= 4 and wrong > 0.9 * large.sum() and not moves_with_charge
