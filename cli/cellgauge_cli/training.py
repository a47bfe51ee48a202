"""The subcommands that train networks."""

import re
from pathlib import Path
from typing import Annotated

import typer

from cellgauge.cell.schema import NAME_PATTERN
from cellgauge.errors import CellgaugeError
from cellgauge.logs.hints import Hints
from cellgauge.signals.samples import GAP_S
from cellgauge_cli.options import (
    CapacityAh,
    CellName,
    GapS,
    Logs,
    Seed,
    Source,
    name_for,
    note,
    positive,
    printed,
    refuse_to_overwrite,
    require,
)
from cellgauge_cli.outputs import cell_file_name, folder_name
from cellgauge_cli.reading import read_all, reads_logs
from cellgauge_trainer import SOC_STEPS, SOH_STEPS, TEMPERATURE_STEPS

app = typer.Typer(help="Train a network from logs.", no_args_is_help=True)

Steps = Annotated[int, typer.Option(min=10, help="Steps of gradient descent, for each network.")]
Rga = Annotated[bool, typer.Option("--rga", help="Choose the initial weights by r-GA, out of the same steps.")]
CellOutput = Annotated[
    Path,
    typer.Option("--output", "-o", callback=cell_file_name, help="The cell file with the network. It may be --cell."),
]


@app.command()
@reads_logs
def soh(
    logs: Annotated[list[Path], typer.Argument(metavar="LOG", help="One cell's life each, with a cycle column.")],
    capacities: Annotated[Path, typer.Option(help="CSV: cell, cycle, capacity_ah. The cell is a log's file stem.")],
    rated_ah: Annotated[float, typer.Option(callback=positive, help="The capacity at which SOH is 1.")],
    output: Annotated[Path, typer.Option("--output", "-o", callback=folder_name, help="The model folder.")],
    arch: Annotated[str, typer.Option(help="cnn-gru-am, soh-net, their fusion; or cnn-gru, gru, lstm.")] = "fusion",
    cell: Annotated[str | None, typer.Option(help="A cell file or name: the cell type that the model is for.")] = None,
    make: Annotated[str | None, typer.Option(help="With --cell: it is only for packs that give this make.")] = None,
    steps: Steps = SOH_STEPS,
    seed: Seed = 0,
    rga: Rga = False,
    source: Source = "",
    gap_s: GapS = GAP_S,
    *,
    hints: Hints,
) -> None:
    """Train an SOH model.

    It needs logs of cells whose capacity was measured as they aged.
    """
    require("trainer")
    from cellgauge.cell.catalogue import load_cell
    from cellgauge.offline.inputs import open_each
    from cellgauge_cli.progress import bar
    from cellgauge_trainer.optimisation import Recipe
    from cellgauge_trainer.soh.architectures import architectures
    from cellgauge_trainer.soh.from_logs import examples_from_logs, read_capacities
    from cellgauge_trainer.soh.training import train_model

    archs = architectures(arch)
    if output.is_file():
        raise CellgaugeError(f"{output}: is a file. Give a folder for the model.")
    known = load_cell(cell, rated_ah) if cell else None
    cell_type = known.name if known else name_for(output)
    if make and not (known and re.fullmatch(NAME_PATTERN, cell_type := f"{cell_type}.{make}")):
        raise CellgaugeError("--make needs --cell, and with its name at most 64 letters, digits and any of . _ -")
    labels, named = read_capacities(capacities), open_each(logs, hints, printed(), [capacities])
    examples, notes = examples_from_logs((log for _, log in named), labels, rated_ah, gap_s)
    for text in notes:
        note(text)
    with bar(f"Training on {len(examples)} cycles") as progress:
        model = train_model(examples, cell_type, rated_ah, Recipe(steps, seed, rga), archs, progress)
    model.card, model.cell = model.card.model_copy(update={"source": source}), known
    model.save(output)
    held = model.card.validation
    print(f"Wrote {output}. Trained without {held.split}, one part cycle was {100 * held.rmse:.2f} points RMSE off.")


@app.command()
@reads_logs
def soc(
    logs: Logs,
    cell: CellName,
    output: CellOutput,
    capacity_ah: CapacityAh = None,
    steps: Steps = SOC_STEPS,
    seed: Seed = 0,
    rga: Rga = False,
    gap_s: GapS = GAP_S,
    *,
    hints: Hints,
) -> None:
    """Add SOC-SOE-Net to a cell, for --filter net. SOC is counted from where each log is full."""
    require("trainer")
    from cellgauge.cell.catalogue import load_cell, save_cell
    from cellgauge.fitting.placing import place
    from cellgauge_cli.progress import bar
    from cellgauge_trainer.optimisation import Recipe
    from cellgauge_trainer.soc import add_soc_network

    refuse_to_overwrite(logs, [output])
    known = load_cell(cell, capacity_ah)
    present = known.model_copy(update={"capacity_ah": capacity_ah or known.capacity_ah})
    runs = place(read_all(logs, hints, [output, Path(cell)]), present, gap_s)
    with bar("Training SOC-SOE-Net") as progress:
        trained = add_soc_network(known, runs, Recipe(steps, seed, rga), progress)
    save_cell(trained, output)
    _report(output, trained.networks["soc"].held_out_rmse, 100, "points")


@app.command()
@reads_logs
def temperature(
    logs: Annotated[list[Path], typer.Argument(metavar="LOG", help="Each also has temperature_c and ambient_c.")],
    cell: CellName,
    output: CellOutput,
    capacity_ah: CapacityAh = None,
    steps: Steps = TEMPERATURE_STEPS,
    seed: Seed = 0,
    rga: Rga = False,
    gap_s: GapS = GAP_S,
    *,
    hints: Hints,
) -> None:
    """Add a thermometer network to a cell.

    PINE-Bi-GRU then estimates its surface temperature where it has no sensor.
    """
    require("trainer")
    from cellgauge.cell.catalogue import load_cell, save_cell
    from cellgauge_cli.progress import bar
    from cellgauge_trainer.optimisation import Recipe
    from cellgauge_trainer.temperature import add_temperature_network

    refuse_to_overwrite(logs, [output])
    known, named = load_cell(cell, capacity_ah), read_all(logs, hints, [output, Path(cell)])
    with bar("Training PINE-Bi-GRU") as progress:
        trained = add_temperature_network(known, named, Recipe(steps, seed, rga), gap_s, progress)
    save_cell(trained, output)
    _report(output, trained.networks["temperature"].held_out_rmse, 1, "K")


def _report(output: Path, rmse: float | None, scale: float, unit: str) -> None:
    if rmse is None:
        print(f"Wrote {output}. No run was held out, so its error is not known: that takes three.")
    else:
        print(
            f"Wrote {output}. On runs held out of training, the network alone was {scale * rmse:.2f} {unit} RMSE off."
        )
