"""The one reader behind every command that takes a log."""

import re
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np

from cellgauge.errors import CellgaugeError
from cellgauge.logs.account import Account
from cellgauge.logs.columns import Columns, choose, score
from cellgauge.logs.currents import signed
from cellgauge.logs.hints import Hints
from cellgauge.logs.history import is_history, widened
from cellgauge.logs.log import Log, log_stem
from cellgauge.logs.opening import open_sheet
from cellgauge.logs.sensors import temperatures, usual, voltages
from cellgauge.logs.table import Table
from cellgauge.logs.timeline import timeline
from cellgauge.numerics.arrays import Floats
from cellgauge.signals.samples import Samples
from cellgauge.signals.screening import ASSUMED_C, CELL_VOLTS

Purpose = Literal["estimate", "simulate", "convert", "inspect"]
"""To estimate takes cells' voltages, and to simulate takes none. To inspect, a wrong sign is only noted."""

_PLAIN = re.compile(r"(?i)time_s|current_a|voltage_v|(cell\d+_)?temperature_c|ambient_c|cycle|cell\d+_v")


def read_log(path: Path, hints: Hints | None = None, purpose: Purpose = "estimate") -> Log:
    """Rows with a reading missing stay, with NaN. The log's `account` says what was made of the file."""
    hints, account = hints or Hints(), Account(str(path))
    with np.errstate(all="ignore"), open_sheet(path, hints, partial(score, hints=hints)) as sheet:
        if is_history(sheet):
            sheet = widened(sheet, hints, account)
        columns = choose(sheet, hints, needs_voltage=purpose != "simulate")
        table = sheet.load(columns.numbers, columns.texts)
        if not len(table):
            raise CellgaugeError(f"{path}: has a header but no rows of numbers.")
        log = _log(log_stem(path), table, columns, hints, purpose, account)
    used = {column.index: column.heading for each in columns.by_role.values() for column in each}
    account.form, account.rows, account.dropped = sheet.form, len(table), account.dropped + table.dropped
    account.unused += [heading for index, heading in enumerate(sheet.headings) if heading and index not in used]
    account.plain = all(map(_PLAIN.fullmatch, used.values())) and account.dropped.keys() <= {"empty"}
    return log


def _log(name: str, table: Table, columns: Columns, hints: Hints, purpose: Purpose, account: Account) -> Log:
    clock_words = account.used.get("time")
    table, time_s, zero_s = timeline(table, columns, hints, account)
    account.used |= {"time": clock_words or account.used["time"], "current": ""}
    if purpose == "simulate":
        voltage_v, string_v = np.full((len(table), 1), np.nan), None
    else:
        voltage_v, string_v = voltages(table, columns, hints, account)
    current_a, wrong_sign = signed(table, columns, time_s, voltage_v[:, 0], hints, account)
    temperature_c, ambient_c = temperatures(table, columns, voltage_v.shape[1], account)
    readings = {"time": time_s, "current": current_a} | ({} if purpose == "simulate" else {"voltage": voltage_v})
    for role, values in (readings | ({"temperature": temperature_c} if columns["temperature"] else {})).items():
        _note_missing(table, role, values, account)
    if purpose == "estimate" and not CELL_VOLTS[0] < (usual_v := usual(voltage_v[:, 0])) < CELL_VOLTS[1]:
        raise CellgaugeError(
            f"{account.name}: the voltage is about {usual_v:.4g} V, which is not one cell's."
            " For a string, give --series N or a column for each cell. For another unit, give --unit voltage=mV."
        )
    if wrong_sign:
        if purpose != "inspect":
            raise CellgaugeError(f"{account.name}: {wrong_sign}")
        account.note(wrong_sign)
    if not (columns["temperature"] or columns["ambient"] or purpose == "convert"):
        account.note(f"has no temperature, so an ambient of {ASSUMED_C:g} C is assumed.")
    cycle = None
    if column := columns.one("cycle"):
        cycle, account.used["cycle"] = column.values(table), str(column)
    return Log(name, Samples(time_s, current_a, voltage_v, temperature_c, ambient_c), cycle, string_v, zero_s, account)


def _note_missing(table: Table, role: str, values: Floats, account: Account) -> None:
    missing = np.isnan(values)
    if missing.all():
        raise CellgaugeError(f"{account.name}: the {role} is empty or NaN in every row.")
    if missing.any():
        rows = np.flatnonzero(missing.reshape(len(table), -1).any(axis=1))
        account.note(
            f"the {role} is empty or NaN in {len(rows):,} of {len(table):,} rows, first at {table.place(rows[0])};"
            " those readings are passed over."
        )
