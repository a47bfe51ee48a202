"""The subcommands that turn logs into estimates."""

import math
from collections.abc import Iterator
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
    printed,
    refuse_to_overwrite,
)
from cellgauge_cli.reading import each_pack, history, reads_logs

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
    """Estimate SOC and SOE at every sample of a log.

    A folder of logs is one history, and so are several logs if the output is a file.
    """
    from cellgauge.cell.catalogue import load_cell
    from cellgauge.health.model import load_model
    from cellgauge.logs.writing import write_table
    from cellgauge.offline.results import soc_frame
    from cellgauge.offline.soc import SocJob, SocOptions

    model, sized = load_model(soh_model) if soh_model else None, load_cell(cell, capacity_ah)
    options = SocOptions(filter, initial_soc, capacity_ah, model, learn, full_v, empty_v, dead_band_a, gap_s)
    for paths, own, target in _runs(logs, hints, output):
        job = SocJob(paths, own, sized, options, printed(), [target])
        blocks = job.blocks()
        if plot:
            from cellgauge.offline.reports.estimate import Sketch

            sketch = Sketch(job.playback.gauge, len(job.recording), gap_s)
            blocks = map(sketch.add, blocks)
        write_table(target, (soc_frame(each, job.spec) for each in blocks))
        if plot:
            sketch.write(target.with_suffix(".html"), _stem(paths[0]))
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
    from cellgauge.logs.writing import write_table
    from cellgauge.offline.results import timed_frame
    from cellgauge.signals.samples import Samples
    from cellgauge.signals.screening import Screen

    model = load_cell(cell, capacity_ah)
    tables = tabulate(model)
    for paths, own, target in _runs(logs, hints, output):
        samples = Samples.joined([block.of_cell(0) for block in history(paths, own, "simulate", [target]).blocks()])
        samples.voltage_v[:] = math.nan  # it is read only to turn a power into a current
        steps = Screen(1, model.capacity_ah, gap_s)(samples)
        soc = simulation.counted_soc(steps, initial_soc, capacity_ah or model.capacity_ah)
        if soc.min() < -0.05 or soc.max() > 1.05:
            note(
                f"{paths[0]}: SOC runs from {soc.min():.2f} to {soc.max():.2f}."
                " Check --initial-soc and the current's sign."
            )
        write_table(target, [timed_frame(samples.time_s, {"voltage_v": simulation.simulate(tables, steps, soc)})])


def _runs(logs: list[Path], hints: Hints, output: Path) -> Iterator[tuple[list[Path], Hints, Path]]:
    """Each history that the logs hold: its files and folders, the hints that read it, and where its result goes."""
    is_table = output.name.lower().endswith((".csv", ".csv.gz", ".parquet"))
    if (len(logs) == 1 or is_table) and not output.is_dir():
        histories, targets = [logs], [output]
    else:
        histories, targets = [[path] for path in logs], [output / f"{_stem(path)}.csv" for path in logs]
    for twice in {target for target in targets if targets.count(target) > 1}:
        raise CellgaugeError(f"Two logs would both be written to {twice}. Rename one, or give them one at a time.")
    refuse_to_overwrite(logs, targets)
    for paths, target in zip(histories, targets, strict=True):
        yield from ((paths, *each) for each in each_pack(paths, hints, target))


def _stem(path: Path) -> str:
    from cellgauge.logs.log import log_stem

    return path.resolve().name if path.is_dir() else log_stem(path)
