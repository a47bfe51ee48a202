"""The one reader behind every command that takes a log."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from cellgauge.errors import CellgaugeError
from cellgauge.logs.account import Account
from cellgauge.logs.columns import Columns, some, usual
from cellgauge.logs.currents import as_logged, is_plain, signed
from cellgauge.logs.hints import Hints
from cellgauge.logs.joining import JoinedLogs
from cellgauge.logs.loading import FileSet, files_in, load_files
from cellgauge.logs.log import Log, StoredSamples, log_stem
from cellgauge.logs.packs import refuse_several
from cellgauge.logs.scales import scales
from cellgauge.logs.spreading import spread_over_ticks
from cellgauge.logs.table import Table
from cellgauge.logs.temperatures import temperatures
from cellgauge.logs.timeline import timeline
from cellgauge.logs.voltages import Voltages, voltages
from cellgauge.logs.witnesses import bms_soc, counter_ah, levels_in
from cellgauge.logs.wrapping import unwrapped
from cellgauge.numerics.arrays import Flags, Floats
from cellgauge.signals.samples import BLOCK_READINGS, Samples
from cellgauge.signals.screening import ASSUMED_C, CELL_VOLTS
from cellgauge.signals.sign import sign_of

Purpose = Literal["estimate", "simulate", "convert", "inspect"]
"""Why a log is read. `estimate` needs cell voltages and `simulate` none; `inspect` only notes a wrong sign."""
HELD_READINGS = 2_000_000
"""A log of several cells with more voltage readings than this stays on disk, and is read in blocks."""

_PLAIN = re.compile(
    r"(?i)time_s|current_a|voltage_v|(cell\d+_)?temperature_c|ambient_c|cycle|(cell\d+|m(in|ax)_cell)_v|counter_ah|bms_soc"
)


def read_log(path: Path, hints: Hints | None = None, purpose: Purpose = "estimate") -> Log:
    """Read one file as a log. Missing readings are NaN, and the log's `account` says how the file was understood."""
    hints = hints or Hints()
    with np.errstate(all="ignore"):
        (files,), _ = load_files([path], hints, purpose != "simulate")
        return _logs(files, hints, purpose)[0][1]


def read_history(
    paths: Sequence[Path], hints: Hints | None = None, purpose: Purpose = "estimate", outputs: Sequence[Path] = ()
) -> JoinedLogs:
    """Read files and folders as one history. Within a folder, `outputs` and files that are not logs are left out."""
    found = files_in(paths, outputs)
    return read_files(found, [path for path in found if path not in paths], hints or Hints(), purpose)


def read_files(
    found: Sequence[Path], may_be_no_log: Sequence[Path], hints: Hints, purpose: Purpose = "estimate"
) -> JoinedLogs:
    """Read the files `found` as one history. A file in `may_be_no_log` is left out if it lacks a log's columns."""
    with np.errstate(all="ignore"):
        sets, notes = load_files(found, hints, purpose != "simulate", may_be_no_log)
        logs = [pair for files in sets for pair in _logs(files, hints, purpose)]
    given = {path: number for number, path in enumerate(found)}
    logs.sort(key=lambda pair: given[pair[0]])
    return JoinedLogs([log for _, log in logs], [str(path) for path, _ in logs], notes)


def _logs(files: FileSet, hints: Hints, purpose: Purpose) -> list[tuple[Path, Log]]:
    """A log for each file of a set.

    The files are judged as one table, so that all have one sign, one unit for each column, and the same cells.
    """
    columns, account, several = files.columns, files.account, len(files.paths) > 1
    account.name += f" and {len(files.paths) - 1:,} more" * several
    if hints.only is None:
        refuse_several(account.name, Table.joined(files.tables), files.packs)
    clock_words = account.used.get("time")
    timed = timeline(files.paths, files.tables, columns, hints, account)
    account.used |= {"time": clock_words or account.used["time"], "current": ""}
    table = Table.joined([each.table for each in timed], [str(each.path) for each in timed] if several else ())
    time_s = np.concatenate([each.time_s for each in timed]) if several else timed[0].time_s
    stored, volts, current_a = _samples(table, columns, time_s, hints, purpose, account)
    cycle = None
    if column := columns.one("cycle"):
        cycle, account.used["cycle"] = column.values(table), str(column)
    _close(account, columns, files.headings)
    held = stored[:] if volts.cells == 1 or len(stored) * volts.cells <= HELD_READINGS else None
    logs, first = [], 0
    for each in timed:
        rows = slice(first, first := first + len(each.table))
        if several and sign_of(stored.time_s[rows], current_a[rows], volts.pack_v[rows]) == "reversed":
            replace(account, name=str(each.path)).note("its voltage suggests the other sign of current. Check it.")
        readings, own_cycle = stored.part(rows) if held is None else held[rows], None if cycle is None else cycle[rows]
        log = Log(log_stem(each.path), readings, own_cycle, each.zero_s, account, volts.sensed, volts.series)
        logs.append((each.path, log))
    return logs


def _samples(
    table: Table, columns: Columns, time_s: Floats, hints: Hints, purpose: Purpose, account: Account
) -> tuple[StoredSamples, Voltages, Floats]:
    """Convert a table to samples. Also returns their voltages and their current in amperes."""
    if columns["voltage"] or columns["cells"]:
        volts = voltages(table, columns, hints, account)
    else:
        volts = Voltages.of_string(np.full(len(table), np.nan), 1)
    mean_v = volts.pack_v / volts.series if volts.series > 1 else volts.pack_v
    current_a = as_logged(table, columns, volts.pack_v)
    if columns["current"] and (mended := unwrapped(time_s, current_a, mean_v, hints.rated_ah)):
        current_a = mended[0]
        account.note(f"{columns.current[0]} {mended[1]}. That was undone.")
    soc = bms_soc(table, columns, account)
    levels = levels_in(table, columns, soc, hints.rated_ah)
    seconds, amperes = scales(table, columns, time_s, current_a, volts.pack_v, levels, hints.rated_ah, account)
    time_s, current_a = (
        v if size == 1 else np.round(v * size, 12) for v, size in ((time_s, seconds), (current_a, amperes))
    )
    time_s = spread_over_ticks(time_s, current_a, volts.pack_v, account)
    current_a, wrong_sign = signed(table, columns, time_s, current_a, mean_v, levels, hints, account)
    count_ah = counter_ah(time_s, current_a, levels, columns, is_plain(columns), account)
    temperature_c, ambient_c = temperatures(table, columns, volts, account)
    string_v = volts.pack_v if volts.is_logged_too and volts.cells > 1 else None

    def read(rows: slice) -> Samples:
        others = (None if each is None else each[rows] for each in (ambient_c, string_v, count_ah, soc))
        return Samples(time_s[rows], current_a[rows], volts.read(rows), temperature_c(rows), *others)

    stored = StoredSamples(time_s, volts.cells, read)
    first_v = _note_missing(table, stored, purpose != "simulate", bool(columns["temperature"]), account)
    if purpose == "estimate" and not CELL_VOLTS[0] < (usual_v := usual(first_v)) < CELL_VOLTS[1]:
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
    return stored, volts, current_a


def _close(account: Account, columns: Columns, headings: list[str]) -> None:
    """Finish the account. Columns that served only to check a unit or a sign are listed as unused."""
    witnesses = ["remaining", "direction", *(["power"] if columns.current != columns["power"] else [])]
    used = {
        each.index: each.heading for role, found in columns.by_role.items() if role not in witnesses for each in found
    }
    account.unused += [heading for index, heading in enumerate(headings) if heading and index not in used]
    account.plain = all(map(_PLAIN.fullmatch, used.values())) and account.dropped.keys() <= {"empty"}


def _note_missing(table: Table, stored: StoredSamples, has_voltage: bool, has_probe: bool, account: Account) -> Floats:
    """Note missing readings, and refuse a signal that has none. Returns a sample of the first cell's voltage."""
    roles = {"time": "time_s", "current": "current_a"}
    roles |= ({"voltage": "voltage_v"} if has_voltage else {}) | ({"temperature": "temperature_c"} if has_probe else {})
    lacking: dict[str, list[Flags]] = {role: [] for role in roles}
    present, first_v, rows = set(), [], BLOCK_READINGS // stored.cells
    for first in range(0, len(stored), rows):
        block = stored[first : first + rows]
        first_v.append(some(block.voltage_v[:, 0]).copy())
        for role, name in roles.items():
            missing = np.isnan(getattr(block, name)).reshape(len(block), -1)
            lacking[role].append(missing.any(axis=1))
            present |= set() if missing.all() else {role}
    for role in roles:
        if role not in present:
            raise CellgaugeError(f"{account.name}: the {role} is empty or NaN in every row.")
        if len(found := np.flatnonzero(np.concatenate(lacking[role]))):
            what = (
                "voltage of the string or of an extreme" if role == "voltage" and "min_cell" in account.used else role
            )
            account.note(
                f"the {what} is empty or NaN in {len(found):,} of {len(table):,} rows, first at"
                f" {table.place(found[0])}; those readings are passed over."
            )
    return np.concatenate(first_v)
