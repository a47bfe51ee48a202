"""The subcommands that make and list cell models."""

import math
from pathlib import Path
from typing import Annotated, Literal

import typer

from cellgauge.errors import CellgaugeError
from cellgauge.logs.hints import Hints
from cellgauge.signals.samples import GAP_S
from cellgauge_cli.options import (
    CapacityAh,
    GapS,
    Logs,
    Source,
    name_for,
    note,
    positive,
    refuse_to_overwrite,
)
from cellgauge_cli.outputs import cell_file_name
from cellgauge_cli.reading import read_all, reads_logs

app = typer.Typer()


@app.command()
@reads_logs
def fit(
    logs: Logs,
    output: Annotated[
        Path, typer.Option("--output", "-o", callback=cell_file_name, help="The cell file. The report goes beside it.")
    ],
    capacity_ah: Annotated[
        float | None,
        typer.Option(callback=positive, help="The cell's capacity; by default, that of the deepest discharge."),
    ] = None,
    model: Annotated[str, typer.Option(help="extended, or the plain circuits 2rc and 1rc.")] = "extended",
    source: Source = "",
    gap_s: GapS = GAP_S,
    *,
    hints: Hints,
) -> None:
    """Fit a cell file to your logs.

    They may be any mix of slow cycles, pulse tests, drive cycles and cycling. The default filter is tuned too.
    """
    from cellgauge.cell.catalogue import save_cell
    from cellgauge.fitting.fit import fit_cell
    from cellgauge.offline.reports.fit import write_report
    from cellgauge_cli.progress import stages

    report = output.with_suffix(".html")
    if report == output:
        raise CellgaugeError(f"{output}: is the name that the report gets. End the cell file's name in .json.")
    refuse_to_overwrite(logs, [output, report])
    named = read_all(logs, hints, [output])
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
def export(
    cell: Annotated[str, typer.Argument(help="A cell file, or a name from `cellgauge cells`.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="A Python file, such as my_cell.py.")],
    capacity_ah: CapacityAh = None,
    temperature_c: Annotated[
        float, typer.Option(min=-40, max=68, help="The temperature at which OCV and heating are taken.")
    ] = 25.0,
    ocv: Annotated[
        Literal["mean", "charge", "discharge"], typer.Option(help="The side of hysteresis that OCV is on.")
    ] = "mean",
) -> None:
    """Export a cell to PyBaMM's Thevenin model.

    It writes a Python module, with get_model() and get_parameter_values(), that needs only PyBaMM.
    """
    from cellgauge.cell.catalogue import load_cell
    from cellgauge.cell.thevenin import as_pybamm
    from cellgauge.files import write_whole

    if output.suffix != ".py":
        raise CellgaugeError(f"{output}: is to be a Python module, so end its name in .py.")
    if math.isnan(temperature_c):
        raise CellgaugeError("--temperature-c: must be a number.")
    refuse_to_overwrite([Path(cell)], [output])
    loaded = load_cell(cell, capacity_ah)
    aged = loaded.model_copy(update={"capacity_ah": capacity_ah or loaded.capacity_ah})
    write_whole(output, as_pybamm(aged, temperature_c, ocv).encode())
    without = f" PyBaMM's model has no hysteresis, so OCV is the {ocv} curve." if loaded.hysteresis else ""
    print(f"Wrote {output}, with get_model() and get_parameter_values().{without}")


@app.command()
def cells() -> None:
    """List the shipped cells.

    Each has its source, and the range that its data covered.
    """
    from cellgauge.cell.catalogue import read_cell, shipped_cells

    for cell in map(read_cell, shipped_cells()):
        covered, size = cell.coverage, "any size, by --capacity-ah" if cell.scalable else f"{cell.capacity_ah:.3g} Ah"
        out_c, in_c = (abs(limit_a) / cell.capacity_ah for limit_a in covered.current_a)
        print(
            f"{cell.name}: {size}, {cell.min_voltage_v:g} to {cell.max_voltage_v:g} V\n"
            f"  valid for SOC {covered.soc[0]:g} to {covered.soc[1]:g},"
            f" {covered.temperature_c[0]:.0f} to {covered.temperature_c[1]:.0f} Celsius,"
            f" up to {out_c:.2g}C out and {in_c:.2g}C in\n"
            f"  networks: {', '.join(cell.networks) or 'none'}\n  {cell.source}"
        )
