"""The options with which every command reads logs, and telling the user what was made of each."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cellgauge.errors import CellgaugeError
from cellgauge.logs.hints import ROLES, Hints
from cellgauge.signals.samples import MAX_CELLS
from cellgauge_cli.options import note

if TYPE_CHECKING:
    from cellgauge.cell.schema import Cell
    from cellgauge.logs.log import Log
    from cellgauge.logs.reader import Purpose
    from cellgauge.pack_spec import PackSpec


def _hints(
    column: Annotated[
        list[str] | None, typer.Option(metavar="ROLE=NAME", help=f"A log's column for: {', '.join(ROLES)}.")
    ] = None,
    unit: Annotated[
        list[str] | None, typer.Option(metavar="ROLE=UNIT", help="A column's unit, as in current=mA.")
    ] = None,
    discharge_positive: Annotated[
        bool | None, typer.Option("--discharge-positive/--charge-positive", help="Which way current is counted.")
    ] = None,
    series: Annotated[int | None, typer.Option(min=1, max=MAX_CELLS, help="The cells in series.")] = None,
    date_order: Annotated[str | None, typer.Option(help="dmy, mdy or ymd, where a log's dates do not show it.")] = None,
    decimal: Annotated[str | None, typer.Option(help="point or comma, where its numbers do not show it.")] = None,
    sheet: Annotated[str | None, typer.Option(help="The sheet to read, of a workbook.")] = None,
    skip_bad: Annotated[bool, typer.Option("--skip-bad", help="Drop rows that cannot be read.")] = False,
) -> Hints:
    columns: dict[str, list[str]] = {}
    for role, name in _pairs("--column", column):
        columns.setdefault(role, []).append(name)
    return Hints(
        columns, dict(_pairs("--unit", unit)), discharge_positive, series, date_order, decimal, sheet, skip_bad
    )


def _pairs(flag: str, given: list[str] | None) -> list[tuple[str, str]]:
    parts = [each.partition("=") for each in given or []]
    if not all(value for _, _, value in parts):
        raise CellgaugeError(f"{flag} takes a role and a value, as in --column current=Strom or --unit current=mA.")
    return [(role.strip().lower(), value) for role, _, value in parts]


def reads_logs(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command the options of `_hints`, in place of its parameter `hints`."""
    options, own = inspect.signature(_hints).parameters, inspect.signature(command).parameters

    @functools.wraps(command)
    def run(**given: Any) -> None:
        command(hints=_hints(**{name: given.pop(name) for name in options}), **given)

    parameters = [
        each.replace(kind=each.KEYWORD_ONLY) for each in (*own.values(), *options.values()) if each.name != "hints"
    ]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run


def read(path: Path, hints: Hints, purpose: "Purpose" = "estimate") -> "Log":
    from cellgauge.logs.reader import read_log

    log = read_log(path, hints, purpose)
    if purpose == "convert" or not log.account.plain:
        note(str(log.account))
    for text in log.account.notes:
        note(text)
    return log


def read_all(paths: list[Path], hints: Hints) -> "list[Log]":
    """Logs of one name, such as 0C/hppc and 25C/hppc, go by their paths."""
    logs = [read(path, hints) for path in paths]
    names = [log.name for log in logs]
    return [
        replace(log, name=str(path)) if names.count(log.name) > 1 else log
        for path, log in zip(paths, logs, strict=True)
    ]


def note_mismatch(cause: str | None) -> None:
    from cellgauge.alerts.mismatch import MISMATCH

    if cause:
        note(f"{MISMATCH}: {cause} Do not trust these estimates.")


def spec_for(cell: "Cell", cells: int, hints: Hints, **known: Any) -> "PackSpec":
    """Of the pack whose log has so many cells' voltages."""
    from cellgauge.pack_spec import PackSpec

    series = hints.series if cells == 1 and hints.series else cells
    return PackSpec.of(cell, series=series, sensed="cells" if series == cells else "string", **known)
