"""The subcommand that turns a pack's logs into a report."""

from pathlib import Path
from typing import Annotated

import typer

from cellgauge.errors import CellgaugeError
from cellgauge.logs.hints import Hints
from cellgauge.signals.samples import GAP_S
from cellgauge_cli.health import RatedAh
from cellgauge_cli.options import CellName, EmptyV, FullV, GapS, Logs, fraction, note, positive, refuse_to_overwrite
from cellgauge_cli.reading import history, reads_logs, spec_for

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
    max_temperature_c: Annotated[float | None, typer.Option(callback=_celsius, help="Alert above it.")] = None,
    min_temperature_c: Annotated[float | None, typer.Option(callback=_celsius, help="Alert below it.")] = None,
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
    from cellgauge.logs.log import log_stem
    from cellgauge.offline.pack_report.build import Origin, build_report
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
    recording = history(logs, hints)
    spec = spec_for(known, recording, rated_ah=capacity_ah or known.capacity_ah, full_v=full_v, empty_v=empty_v)
    named = [path if path.name else path.resolve() for path in logs]
    notes = [_without_folders(text, logs) for text in recording.notes]
    origin = Origin((title or "").strip() or log_stem(named[0]), [path.name for path in named], recording.zero_s, notes)
    with bar("Estimating") as progress:
        document = build_report(recording, known, spec, origin, limits=limits, gap_s=gap_s, progress=progress)
    for path in output:
        text = document.model_dump_json() + "\n" if path.suffix.lower() == ".json" else render(document)
        write_whole(path, text.encode())
    note(f"Wrote {' and '.join(map(str, output))}. {document.verdict.headline}")
    if document.soh is None:
        note(document.basis.note)


def _without_folders(text: str, logs: list[Path]) -> str:
    """A report is sent to others, who need not learn where its owner keeps files."""
    for path in logs:
        text = text.replace(str(path), path.name or str(path))
    return text
