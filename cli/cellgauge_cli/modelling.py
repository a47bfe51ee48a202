"""The subcommands that make and list cell models and networks."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cellgauge.errors import CellgaugeError, choices
from cellgauge.samples import GAP_S
from cellgauge_cli.options import (
    DischargePositive,
    GapS,
    Logs,
    name_for,
    note,
    positive,
    read,
    refuse_to_overwrite,
    require,
)

if TYPE_CHECKING:
    from cellgauge.logs.plain import Log

app = typer.Typer()
train = typer.Typer(help="Train a network from logs.", no_args_is_help=True)
app.add_typer(train, name="train")

Source = Annotated[str, typer.Option(help="Whose data this is, to be kept with the result.")]


@app.command()
def fit(
    logs: Logs,
    output: Annotated[Path, typer.Option("--output", "-o", help="The cell file. The report goes beside it.")],
    capacity_ah: Annotated[
        float | None, typer.Option(callback=positive, help="By default, that of the deepest discharge.")
    ] = None,
    model: Annotated[str, typer.Option(help="extended, or the plain circuits 2rc and 1rc.")] = "extended",
    source: Source = "",
    gap_s: GapS = GAP_S,
    discharge_positive: DischargePositive = False,
) -> None:
    """Fit a cell model, and tune its filters, to any mix of slow cycles, pulse tests, drive cycles and cycling."""
    from cellgauge.cell.catalogue import save_cell
    from cellgauge.fitting.fit import fit_cell
    from cellgauge.reports.fit import write_report
    from cellgauge_cli.progress import stages

    report = output.with_suffix(".html")
    if report == output:
        raise CellgaugeError(f"{output}: is the name that the report gets. End the cell file's name in .json.")
    refuse_to_overwrite(logs, [output, report])
    named = _distinctly_named(logs, [read(path, discharge_positive) for path in logs])
    with stages() as progress:
        result = fit_cell(named, name_for(output), capacity_ah, model=model, gap_s=gap_s, progress=progress)
    save_cell(result.cell.model_copy(update={"source": source}), output)
    write_report(report, result)
    for text in result.notes:
        note(text)
    errors_v = list(result.rmse_v().values())
    print(
        f"Wrote {output}: {result.cell.capacity_ah:.4g} Ah, within {1000 * sum(errors_v) / len(errors_v):.1f} mV RMSE"
        f" of these logs. The report is {report}."
    )


@app.command()
def cells() -> None:
    """List the shipped cells, with their source and the range that their data covered."""
    from cellgauge.cell.catalogue import read_cell, shipped_cells

    for cell in map(read_cell, shipped_cells()):
        covered, size = cell.coverage, "any size, by --capacity-ah" if cell.scalable else f"{cell.capacity_ah:.3g} Ah"
        out_c, in_c = (abs(limit_a) / cell.capacity_ah for limit_a in covered.current_a)
        print(
            f"{cell.name}: {size}, {cell.min_voltage_v:g} to {cell.max_voltage_v:g} V\n"
            f"  valid for SOC {covered.soc[0]:g} to {covered.soc[1]:g},"
            f" {covered.temperature_c[0]:.0f} to {covered.temperature_c[1]:.0f} Celsius,"
            f" up to {out_c:.2g}C out and {in_c:.2g}C in\n  {cell.source}"
        )


@train.command("soh")
def train_soh(
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help="One cell's life each, with a cycle column.")],
    capacities: Annotated[Path, typer.Option(help="CSV: cell, cycle, capacity_ah. The cell is a log's file stem.")],
    rated_ah: Annotated[float, typer.Option(callback=positive, help="The capacity at which SOH is 1.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The model folder.")],
    arch: Annotated[str, typer.Option(help="The network.")] = "cnn-gru-am",
    cell: Annotated[str | None, typer.Option(help="A cell file or name: the cell type that the model is for.")] = None,
    steps: Annotated[int, typer.Option(min=10, help="Of gradient descent, in each of two trainings.")] = 4000,
    seed: Annotated[int, typer.Option(min=0, max=2**31, help="The same seed gives the same model.")] = 0,
    source: Source = "",
    gap_s: GapS = GAP_S,
    discharge_positive: DischargePositive = False,
) -> None:
    """Train an SOH network on cells whose capacity was measured as they aged."""
    require("trainer")
    from cellgauge.cell.catalogue import load_cell
    from cellgauge.health.card import ARCHITECTURES
    from cellgauge_cli.progress import bar
    from cellgauge_trainer.from_logs import examples_from_logs, read_capacities
    from cellgauge_trainer.training import Recipe, train_model

    if arch not in ARCHITECTURES:
        raise CellgaugeError(f"There is no network named {arch!r}. {choices(arch, ARCHITECTURES)}")
    if output.is_file():
        raise CellgaugeError(f"{output}: is a file. Give a folder for the model.")
    known = load_cell(cell, rated_ah) if cell else None
    labels = read_capacities(capacities)
    examples, notes = examples_from_logs([read(path, discharge_positive) for path in logs], labels, rated_ah, gap_s)
    for text in notes:
        note(text)
    with bar(f"Training on {len(examples)} cycles") as on_step:
        model = train_model(examples, known.name if known else name_for(output), rated_ah, Recipe(steps, seed), on_step)
    model.card, model.cell = model.card.model_copy(update={"source": source}), known
    model.save(output)
    held = model.card.validation
    print(f"Wrote {output}. Trained without {held.split}, one cycle's SOH was {100 * held.rmse:.2f} points RMSE off.")


def _distinctly_named(paths: list[Path], logs: "list[Log]") -> "list[Log]":
    """Logs of one name, such as 0C/hppc and 25C/hppc, go by their paths."""
    names = [log.name for log in logs]
    return [
        replace(log, name=str(path)) if names.count(log.name) > 1 else log
        for path, log in zip(paths, logs, strict=True)
    ]
