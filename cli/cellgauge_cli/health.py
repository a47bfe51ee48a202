"""The subcommands that read a pack's whole history: its health, and its cell."""

from pathlib import Path
from typing import Annotated

import typer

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
    printed,
    refuse_to_overwrite,
)
from cellgauge_cli.outputs import cell_file_name, table_name
from cellgauge_cli.reading import each_pack, reads_logs

app = typer.Typer()

RatedAh = Annotated[float | None, typer.Option(callback=positive, help="The rated capacity, if not the cell file's.")]


@app.command()
@reads_logs
def soh(
    logs: Logs,
    output: Annotated[Path, typer.Option("--output", "-o", callback=table_name, help="A .csv or .parquet file.")],
    model: Annotated[str | None, typer.Option(help="A model folder or a shipped name.")] = None,
    cell: Annotated[str | None, typer.Option(help="A chemistry such as lfp, or a cell file or name.")] = None,
    capacity_ah: RatedAh = None,
    full_v: FullV = None,
    empty_v: EmptyV = None,
    end_of_life: Annotated[
        float | None, typer.Option(callback=fraction, help="Forecast when SOH will fall to this fraction.")
    ] = None,
    gap_s: GapS = GAP_S,
    *,
    hints: Hints,
) -> None:
    """Estimate SOH after every cycle of a pack's logs.

    Several logs are one history. No estimate uses a later sample. Give --cell, --model or both.
    """
    from cellgauge.logs.writing import write_table
    from cellgauge.offline.results import soh_frame
    from cellgauge.offline.soh import SohJob

    refuse_to_overwrite(logs, [output])
    job = SohJob(cell, model, capacity_ah, printed())
    for own, target in each_pack(logs, hints, output):
        health = job.run(logs, own, gap_s=gap_s, full_v=full_v, empty_v=empty_v, outputs=[target])
        write_table(target, [soh_frame(health.rows, health.installation.spec)])
        note(health.in_words)
        if end_of_life and health.other_make:
            print(f"To an SOH of {end_of_life:g}: no forecast, because the cell file does not fit.")
        elif end_of_life and health.rows:
            from cellgauge.health.forecast import forecast

            print(f"To an SOH of {end_of_life:g}: {forecast(health.rows[-1].history, end_of_life)}.")


@app.command()
@reads_logs
def learn(
    logs: Logs,
    cell: CellName,
    output: Annotated[Path, typer.Option("--output", "-o", callback=cell_file_name, help="The cell file to write.")],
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
    from cellgauge.cell.catalogue import save_cell
    from cellgauge.offline.soh import SohJob

    refuse_to_overwrite(logs, [output])
    job = SohJob(cell, None, capacity_ah, printed())
    for own, target in each_pack(logs, hints, output):
        health = job.run(logs, own, gap_s=gap_s, full_v=full_v, empty_v=empty_v, learn=True, outputs=[target])
        save_cell(learnt := health.learnt_cell(name_for(target)), target)
        note(f"Wrote {target}. {learnt.source}")
        note(health.in_words)
