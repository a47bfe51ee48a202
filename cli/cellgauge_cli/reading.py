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
from cellgauge_cli.options import note, printed, refuse_to_overwrite

if TYPE_CHECKING:
    from cellgauge.logs.joining import JoinedLogs
    from cellgauge.logs.log import Log
    from cellgauge.logs.reader import Purpose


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
    """A decorator that gives a command the log-reading options, and passes them to it as `hints`."""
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


def history(
    paths: Sequence[Path], hints: Hints, purpose: "Purpose" = "estimate", outputs: Sequence[Path] = ()
) -> "JoinedLogs":
    """Files and folders as one history, with the reader's remarks printed."""
    from cellgauge.offline.inputs import open_history

    return open_history(paths, hints, printed(), purpose, outputs)


def read_all(paths: Sequence[Path], hints: Hints, others: Sequence[Path] = ()) -> "list[Log]":
    """Each file as a separate log, with the reader's remarks printed."""
    from cellgauge.offline.inputs import open_all

    return open_all(paths, hints, printed(), others)


def pack_hints(paths: Sequence[Path], hints: Hints, outputs: Sequence[Path] = ()) -> list[Hints]:
    """The hints that read each pack. There are several only if the user named a pack column and picked no pack."""
    from cellgauge.logs.loading import files_in, packs_in

    if hints.only is not None or all(name.lower() == "none" for name in hints.columns.get("pack", [])):
        return [hints]
    if any(path.exists() and not (path.is_file() or path.is_dir()) for path in paths):
        raise CellgaugeError("A pipe cannot be read once for each pack. Save it as a file, or add --only NAME.")
    if not (packs := packs_in(files_in(paths, outputs), hints)):
        raise CellgaugeError(f"The column {hints.columns['pack'][0]!r} names no pack.")
    return [replace(hints, only=pack) for pack in packs]


def each_pack(paths: Sequence[Path], hints: Hints, output: Path) -> Iterator[tuple[Hints, Path]]:
    """Each pack's hints and output path. Where a file holds several packs, `soc.csv` becomes `soc-NAME.csv`."""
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
