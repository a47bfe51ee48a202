"""The subcommands that read a pack's whole history: its health, and its cell."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cellgauge.errors import CellgaugeError
from cellgauge.logs.hints import Hints
from cellgauge.signals.samples import GAP_S
from cellgauge_cli.options import (
    CellName,
    EmptyV,
    FullV,
    GapS,
    Logs,
    fraction,
    name_for,
    note,
    positive,
    refuse_to_overwrite,
)
from cellgauge_cli.reading import each_pack, history, note_mismatch, reads_logs, spec_for

if TYPE_CHECKING:
    from cellgauge.cell.schema import Cell
    from cellgauge.health.installation import Installation
    from cellgauge.health.model import SohModel
    from cellgauge.offline.replay import CycleHealth

app = typer.Typer()

RatedAh = Annotated[float | None, typer.Option(callback=positive, help="The rated capacity, if not the cell file's.")]


@app.command()
@reads_logs
def soh(
    logs: Logs,
    output: Annotated[Path, typer.Option("--output", "-o", help="A .csv or .parquet file.")],
    model: Annotated[str | None, typer.Option(help="A model folder or a shipped name.")] = None,
    cell: Annotated[str | None, typer.Option(help="A chemistry such as lfp, or a cell file or name.")] = None,
    capacity_ah: RatedAh = None,
    full_v: FullV = None,
    empty_v: EmptyV = None,
    end_of_life: Annotated[
        float | None, typer.Option(callback=fraction, help="An SOH: forecast the way to it.")
    ] = None,
    gap_s: GapS = GAP_S,
    *,
    hints: Hints,
) -> None:
    """Estimate SOH after every cycle of a pack's logs.

    Several logs are one history. No estimate uses a later sample. Give --cell, --model or both.
    """
    from cellgauge.cell.catalogue import load_cell
    from cellgauge.health.model import GENERAL, load_model
    from cellgauge.offline.results import write_health

    refuse_to_overwrite(logs, [output])
    network = load_model(model) if model else None
    if network and capacity_ah and not network.serves(capacity_ah):
        note(f"{model} was trained on cells of {network.card.rated_ah:g} Ah, not {capacity_ah:g}, and is not used.")
        network, cell = None, cell or "auto"
    if network and network.card.general and not cell:
        cell = "lfp" if network.card.cell_type == GENERAL[True] else "auto"
    source = cell or (network and network.cell)
    known = load_cell(source, capacity_ah) if source else None
    rated_ah = capacity_ah or (known.capacity_ah if known else network and network.card.rated_ah)
    if not rated_ah:
        raise CellgaugeError("SOH needs a chemistry, a cell file or a network. Give --cell, --model or both.")
    for own, target in each_pack(logs, hints, output):
        installation, rows = _follow(logs, own, target, known, network, rated_ah, gap_s, full_v=full_v, empty_v=empty_v)
        write_health(target, rows, installation.spec)
        _say_health(installation)
        if end_of_life and rows:
            from cellgauge.health.forecast import forecast

            print(f"To an SOH of {end_of_life:g}: {forecast(rows[-1].history, end_of_life)}.")


@app.command()
@reads_logs
def learn(
    logs: Logs,
    cell: CellName,
    output: Annotated[Path, typer.Option("--output", "-o", help="The cell file to write.")],
    capacity_ah: RatedAh = None,
    full_v: FullV = None,
    empty_v: EmptyV = None,
    gap_s: GapS = GAP_S,
    *,
    hints: Hints,
) -> None:
    """Learn a cell file from logs of a pack's ordinary use.

    Start from a chemistry and a rating, or from a cell file. Several logs are one history.
    """
    from cellgauge.cell.catalogue import load_cell, save_cell

    refuse_to_overwrite(logs, [output])
    known = load_cell(cell, capacity_ah)
    rated_ah = capacity_ah or known.capacity_ah
    for own, target in each_pack(logs, hints, output):
        installation, _ = _follow(
            logs, own, target, known, None, rated_ah, gap_s, learn=True, full_v=full_v, empty_v=empty_v
        )
        if not (learnt := installation.cell()):
            raise CellgaugeError(f"No cell was learnt. {installation.basis().note}")
        save_cell(learnt.model_copy(update={"name": name_for(target)}), target)
        note(f"Wrote {target}. {learnt.source}")
        _say_health(installation)


def _follow(
    paths: list[Path], hints: Hints, output: Path, cell: "Cell | None", network: "SohModel | None", rated_ah: float,
    gap_s: float, *, learn: bool | None = None, full_v: float | None, empty_v: float | None,
) -> "tuple[Installation, list[CycleHealth]]":  # fmt: skip
    """Take the logs through one installation, cycle by cycle."""
    from cellgauge.alerts.mismatch import CheckedRecording
    from cellgauge.health.installation import Installation
    from cellgauge.offline.replay import each_cycle, track_health
    from cellgauge.pack_spec import PackSpec

    samples = history(paths, replace(hints, rated_ah=rated_ah), outputs=[output])
    if cell:
        spec = spec_for(cell, samples, rated_ah=rated_ah, learn=learn, full_v=full_v, empty_v=empty_v)
    else:
        spec = PackSpec(cell_type="unknown", rated_ah=rated_ah, series=samples.series, sensed=samples.sensed)
    installation, checked = Installation(spec), CheckedRecording(samples, cell, spec, gap_s) if cell else None
    rows = track_health(each_cycle(checked or samples, cell, rated_ah, gap_s, spec), installation, network)
    note_mismatch(checked.cause if checked else None)
    if not rows:
        what = f"{paths[0]}: has" if len(paths) == 1 else "The logs have"
        note(f"{what} no charge or discharge of at least 5 % of {rated_ah:g} Ah, so it tells nothing of SOH.")
    return installation, rows


def _say_health(installation: "Installation") -> None:
    basis, tracker = installation.basis(), installation.tracker
    weakest = tracker.soh.argmin()
    result = f"SOH is {100 * tracker.soh[weakest]:.1f} % (standard deviation {100 * tracker.soh_std[weakest]:.1f}). "
    note(result * basis.known + basis.note)
