"""The subcommand that turns a pack's logs into a report."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cellgauge.errors import CellgaugeError
from cellgauge.logs.hints import Hints
from cellgauge.signals.samples import GAP_S
from cellgauge_cli.health import RatedAh
from cellgauge_cli.options import CellName, EmptyV, FullV, GapS, Logs, fraction, note, positive, refuse_to_overwrite
from cellgauge_cli.reading import each_pack, history, reads_logs

if TYPE_CHECKING:
    from cellgauge.logs.joining import JoinedLogs
    from cellgauge.offline.pack_report.build import Origin

app = typer.Typer()


def _celsius(value: float | None) -> float | None:
    if value is not None and not -273 < value < 1000:
        raise typer.BadParameter("must be a temperature in degrees Celsius.")
    return value


@app.command()
@reads_logs
def report(
    logs: Logs,
    cell: CellName,
    output: Annotated[list[Path], typer.Option("--output", "-o", help="An .html or a .json file. Repeat it for both.")],
    capacity_ah: RatedAh = None,
    full_v: FullV = None,
    empty_v: EmptyV = None,
    title: Annotated[str | None, typer.Option(help="The heading, if not the first log's name.")] = None,
    max_voltage_v: Annotated[float | None, typer.Option(callback=positive, help="Alert on a cell above it.")] = None,
    min_voltage_v: Annotated[float | None, typer.Option(callback=positive, help="Alert on a cell below it.")] = None,
    max_temperature_c: Annotated[float | None, typer.Option(callback=_celsius, help="Alert if hotter.")] = None,
    min_temperature_c: Annotated[float | None, typer.Option(callback=_celsius, help="Alert if colder.")] = None,
    max_imbalance: Annotated[
        float | None, typer.Option(callback=fraction, help="Alert if imbalance costs this share of the capacity.")
    ] = None,
    gap_s: GapS = GAP_S,
    *,
    hints: Hints,
) -> None:
    """Report on a pack's health from its logs.

    One self-contained page, or JSON: SOH, suspect cells, alerts, use, and the data's faults. Several logs, or a folder
    of them, are one history.
    """
    from cellgauge.alerts.limits import Limits
    from cellgauge.cell.catalogue import load_cell
    from cellgauge.files import write_whole
    from cellgauge.offline.inputs import spec_for
    from cellgauge.offline.pack_report.build import build_report
    from cellgauge.offline.pack_report.page import render
    from cellgauge_cli.progress import bar

    for path in output:
        if path.suffix.lower() not in (".html", ".htm", ".json"):
            raise CellgaugeError(f"{path}: a report is a page or JSON. End the name with .html or .json.")
    refuse_to_overwrite([*logs, Path(cell)], output)
    given = {"max_voltage_v": max_voltage_v, "min_voltage_v": min_voltage_v, "max_imbalance": max_imbalance}
    given |= {"max_temperature_c": max_temperature_c, "min_temperature_c": min_temperature_c}
    limits = Limits(**{name: value for name, value in given.items() if value is not None})
    known = load_cell(cell, capacity_ah)
    rated_ah = capacity_ah or known.default_rating_ah
    packs = list(zip(*(each_pack(logs, replace(hints, rated_ah=rated_ah), path) for path in output), strict=True))
    written = [path for pack in packs for _, path in pack]
    for pack in packs:
        (its_hints, *_), paths = zip(*pack, strict=True)
        recording = history(logs, its_hints, outputs=written)
        spec = spec_for(known, recording, rated_ah=rated_ah, full_v=full_v, empty_v=empty_v)
        origin = _origin(logs, recording, title, its_hints.only, written)
        with bar("Estimating") as progress:
            document = build_report(recording, known, spec, origin, limits=limits, gap_s=gap_s, progress=progress)
        for path in paths:
            text = document.model_dump_json() + "\n" if path.suffix.lower() == ".json" else render(document)
            write_whole(path, text.encode())
        note(f"Wrote {' and '.join(map(str, paths))}. {document.verdict.headline}")
        if document.soh is None:
            note(document.basis.note)


def _origin(
    logs: list[Path], recording: "JoinedLogs", title: str | None, pack: str | None, outputs: list[Path]
) -> "Origin":
    """The report's heading, files and reading notes. `pack` is the pack's name in a file that holds several."""
    from cellgauge.logs.loading import files_in
    from cellgauge.logs.log import log_stem
    from cellgauge.offline.pack_report.build import Origin

    heading = (title or "").strip() or log_stem(logs[0] if logs[0].stem.strip(".") else logs[0].resolve())
    notes = [*(str(account) for account in recording.accounts if not account.plain), *recording.notes]
    # A report is sent to others, who need not learn where its owner keeps files.
    for path in sorted(logs, key=lambda path: -len(str(path))):
        notes = [text.replace(str(path), path.name or str(path)) for text in notes]
    files = [path.name for path in files_in(logs, outputs)]
    return Origin(heading if pack is None else f"{heading}: {pack}", files, recording.zero_s, notes)
