"""The options with which every command reads logs, and telling the user what was made of each."""

import functools
import inspect
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cellgauge.errors import CellgaugeError
from cellgauge.logs.hints import ROLES, Hints
from cellgauge.signals.samples import MAX_CELLS
from cellgauge_cli.options import note, refuse_to_overwrite

if TYPE_CHECKING:
    from cellgauge.cell.schema import Cell
    from cellgauge.logs.joining import JoinedLogs
    from cellgauge.logs.log import Log
    from cellgauge.logs.reader import Purpose
    from cellgauge.messages import Alert
    from cellgauge.pack_spec import PackSpec

MOST_DOUBTS = 20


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
    only: Annotated[str | None, typer.Option(metavar="NAME", help="The pack to read, of a file with several.")] = None,
) -> Hints:
    return Hints.of_flags(
        column, unit, discharge_positive=discharge_positive, series=series, date_order=date_order, decimal=decimal,
        sheet=sheet, skip_bad=skip_bad, only=only,
    )  # fmt: skip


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


def history(
    paths: Sequence[Path], hints: Hints, purpose: "Purpose" = "estimate", outputs: Sequence[Path] = ()
) -> "JoinedLogs":
    """Files and folders as one history. `outputs` are not read, if they lie in one of the folders."""
    from cellgauge.logs.reader import read_history

    logs = read_history(paths, hints, purpose, outputs)
    for account in logs.accounts:
        if purpose == "convert" or not account.plain:
            note(str(account))
    for text in logs.notes:
        note(text)
    return logs


def pack_hints(paths: Sequence[Path], hints: Hints, outputs: Sequence[Path] = ()) -> list[Hints]:
    """The hints that read each pack. There is one, unless the user named a column of packs and picked none."""
    from cellgauge.logs.loading import files_in, packs_in

    if hints.only is not None or all(name.lower() == "none" for name in hints.columns.get("pack", [])):
        return [hints]
    if any(path.exists() and not (path.is_file() or path.is_dir()) for path in paths):
        raise CellgaugeError("A pipe cannot be read once for each pack. Save it as a file, or add --only NAME.")
    if not (packs := packs_in(files_in(paths, outputs), hints)):
        raise CellgaugeError(f"The column {hints.columns['pack'][0]!r} names no pack.")
    return [replace(hints, only=pack) for pack in packs]


def each_pack(paths: Sequence[Path], hints: Hints, output: Path) -> Iterator[tuple[Hints, Path]]:
    """Each of `pack_hints`, with its output. Where a file is split, `soc.csv` becomes `soc-NAME.csv`."""
    ending = re.findall(r"(?i)(?:\.bdf)?(?:\.\w+)?(?:\.gz)?$", output.name)[0]
    taken: set[str] = set()
    for own in pack_hints(paths, hints, [output]):
        if own is hints:
            yield hints, output
            return
        safe = re.sub(r"[^\w-]+", "-", own.only or "").strip("-")[:50] or "pack"
        name = next(each for n in count(1) if (each := f"{safe}-{n}" if n > 1 else safe).lower() not in taken)
        taken.add(name.lower())
        target = output.with_name(f"{output.name.removesuffix(ending)}-{name}{ending}")
        refuse_to_overwrite(list(paths), [target])
        note(f"Pack {own.only!r} goes to {target}.")
        yield own, target


def read_each(paths: Sequence[Path], hints: Hints, others: Sequence[Path] = ()) -> "Iterator[tuple[Path, Log]]":
    """A folder stands for its files, but for `others`. Those that are no logs are left out with a note."""
    from cellgauge.logs.layout import NoRows
    from cellgauge.logs.loading import files_in

    files, left_out = files_in(paths, others), []
    for path in files:
        try:
            yield path, read(path, hints)
        except NoRows as error:
            left_out.append(error)
            if path in paths or len(left_out) == len(files):
                raise (error if path in paths else left_out[0]) from None
            note(error.as_note)


def read_all(paths: list[Path], hints: Hints, others: Sequence[Path] = ()) -> "list[Log]":
    """As `read_each`. Logs of one name, such as 0C/hppc and 25C/hppc, go by their paths."""
    logs = list(read_each(paths, hints, others))
    names = [log.name for _, log in logs]
    return [replace(log, name=str(path)) if names.count(log.name) > 1 else log for path, log in logs]


def note_doubts(alerts: "Sequence[Alert]") -> None:
    """Each alert that bears on how far the estimates can be trusted. Those that differ only in figures are one."""
    from cellgauge.alerts.mismatch import MISMATCH

    distinct: dict[tuple[str, str], Alert] = {}
    for alert in alerts:
        if alert.active and alert.name in (MISMATCH, "sensor-fault"):
            distinct.setdefault((alert.name, re.sub(r"-?\d[\d.,]*", "", alert.message) + str(alert.cells)), alert)
    for alert in list(distinct.values())[:MOST_DOUBTS]:
        if alert.name == MISMATCH:
            note(f"{MISMATCH}: {alert.message} Do not trust these estimates.")
        else:
            note(f"{alert.name} at {alert.time_s:.10g} s: {alert.message}")
    if len(distinct) > MOST_DOUBTS:
        note(f"There are {len(distinct) - MOST_DOUBTS} more such alerts. `cellgauge report` shows them.")


def spec_for(cell: "Cell", recording: "Log | JoinedLogs", **known: Any) -> "PackSpec":
    """Of the pack that was logged."""
    from cellgauge.pack_spec import PackSpec

    return PackSpec.of(cell, series=recording.series, sensed=recording.sensed, **known)
