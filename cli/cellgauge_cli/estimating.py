"""The subcommands that turn logs into estimates."""

from pathlib import Path
from typing import Annotated

import typer

from cellgauge.errors import CellgaugeError
from cellgauge.filters.catalogue import FILTERS
from cellgauge.logs.hints import Hints
from cellgauge.signals.samples import GAP_S
from cellgauge_cli.options import (
    CapacityAh,
    CellName,
    EmptyV,
    FullV,
    GapS,
    Logs,
    Output,
    fraction,
    note,
    refuse_to_overwrite,
)
from cellgauge_cli.reading import note_mismatch, read, reads_logs, spec_for

app = typer.Typer()


@app.command()
@reads_logs
def estimate(
    logs: Logs,
    cell: CellName,
    output: Output,
    filter: Annotated[str, typer.Option(help=f"One of {', '.join(FILTERS)}.")] = "default",
    initial_soc: Annotated[
        float | None, typer.Option(callback=fraction, help="A guess from 0 to 1; it may be wrong.")
    ] = None,
    capacity_ah: CapacityAh = None,
    soh_model: Annotated[str | None, typer.Option(help="A model folder or name: feed capacity back.")] = None,
    learn: Annotated[
        bool | None,
        typer.Option("--learn/--no-learn", help="Learn the cell as the log goes on. By default only a chemistry is."),
    ] = None,
    full_v: FullV = None,
    empty_v: EmptyV = None,
    plot: Annotated[bool, typer.Option("--plot", help="Also draw SOC and voltage, in an HTML file.")] = False,
    dead_band_a: Annotated[float, typer.Option(min=0, help="Read a current this small as zero.")] = 0.0,
    gap_s: GapS = GAP_S,
    *,
    hints: Hints,
) -> None:
    """Estimate SOC and SOE at every sample of a log."""
    from cellgauge.alerts.mismatch import mismatch_in
    from cellgauge.cell.catalogue import load_cell
    from cellgauge.estimation.gauge import Gauge
    from cellgauge.estimation.own_health import OwnHealth
    from cellgauge.health.model import load_model
    from cellgauge.offline.results import write_estimates

    options = {"initial_soc": initial_soc, "capacity_ah": capacity_ah, "gap_s": gap_s, "dead_band_a": dead_band_a}
    model = load_model(soh_model) if soh_model else None
    for path, target in _targets(logs, output):
        log = read(path, hints)
        given = load_cell(cell, capacity_ah)
        spec = spec_for(given, log, learn=learn, full_v=full_v, empty_v=empty_v)
        gauge = Gauge(given, log.samples.cells, filter, spec=spec, **options)
        estimates = gauge.run(log.samples, OwnHealth(gauge, model).add_cycle if model or spec.learn else None)
        write_estimates(target, [estimates], spec)
        note_mismatch(mismatch_in(log.samples, given, spec, gap_s))
        if gauge.bad_samples:
            note(f"{path}: {gauge.bad_samples} of {len(log.samples)} samples had a reading that could not be used.")
        if plot:
            from cellgauge.offline.reports.estimate import write_plot

            write_plot(target.with_suffix(".html"), log, gauge.cell, estimates, gap_s)
            note(f"Drew {target.with_suffix('.html')}.")


@app.command()
@reads_logs
def simulate(
    logs: Logs,
    cell: CellName,
    output: Output,
    initial_soc: Annotated[float, typer.Option(callback=fraction, help="The SOC at the first sample, at rest.")],
    capacity_ah: CapacityAh = None,
    gap_s: GapS = GAP_S,
    *,
    hints: Hints,
) -> None:
    """Predict voltage from a log's current and temperature alone."""
    from cellgauge.cell import simulation
    from cellgauge.cell.catalogue import load_cell
    from cellgauge.cell.tables import tabulate
    from cellgauge.offline.results import write_columns
    from cellgauge.signals.screening import Screen

    model = load_cell(cell, capacity_ah)
    tables = tabulate(model)
    for path, target in _targets(logs, output):
        samples = read(path, hints, "simulate").samples
        steps = Screen(1, model.capacity_ah, gap_s)(samples)
        soc = simulation.counted_soc(steps, initial_soc, capacity_ah or model.capacity_ah)
        if soc.min() < -0.05 or soc.max() > 1.05:
            note(
                f"{path}: SOC runs from {soc.min():.2f} to {soc.max():.2f}. Check --initial-soc and the current's sign."
            )
        write_columns(target, samples.time_s, {"voltage_v": simulation.simulate(tables, steps, soc)})


def _targets(logs: list[Path], output: Path) -> list[tuple[Path, Path]]:
    from cellgauge.logs.log import log_stem

    if len(logs) == 1 and not output.is_dir():
        targets = [output]
    else:
        targets = [output / f"{log_stem(path)}.csv" for path in logs]
    for twice in {target for target in targets if targets.count(target) > 1}:
        raise CellgaugeError(f"Two logs would both be written to {twice}. Rename one, or give them one at a time.")
    refuse_to_overwrite(logs, targets)
    return list(zip(logs, targets, strict=True))
