"""The subcommands that tune and compare filters."""

from pathlib import Path
from typing import Annotated

import typer

from cellgauge.filters.catalogue import FILTERS
from cellgauge.logs.hints import Hints
from cellgauge.signals.samples import GAP_S, Samples
from cellgauge_cli.options import (
    CapacityAh,
    CellName,
    GapS,
    Logs,
    Seed,
    fraction,
    note,
    positive,
    refuse_to_overwrite,
)
from cellgauge_cli.outputs import cell_file_name, page_name
from cellgauge_cli.reading import history, read_all, reads_logs

app = typer.Typer()


@app.command()
@reads_logs
def tune(
    logs: Logs,
    cell: CellName,
    filter: Annotated[str, typer.Option(help=f"One of {', '.join(FILTERS)}.")],
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", callback=cell_file_name, help="The cell file with the tuning. It may be --cell."
        ),
    ],
    capacity_ah: CapacityAh = None,
    trees: Annotated[int, typer.Option(min=4, max=100, help="The size of the population.")] = 16,
    rounds: Annotated[int, typer.Option(min=1, help="Rounds, each of about trees x trees / 6 trials.")] = 10,
    seed: Seed = 0,
    gap_s: GapS = GAP_S,
    *,
    hints: Hints,
) -> None:
    """Tune one filter to your logs.

    A tree-seed and genetic search (TSGA) tries it with wrong starts, sensor offsets and noise.
    """
    import numpy as np

    from cellgauge.cell.catalogue import load_cell, save_cell
    from cellgauge.cell.tables import tabulate
    from cellgauge.filters.catalogue import method_named
    from cellgauge.fitting.placing import place
    from cellgauge.fitting.trials import make_trials
    from cellgauge.fitting.tuning import TSGA_STEPS, Problem, by_tsga
    from cellgauge_cli.progress import bar

    refuse_to_overwrite(logs, [output])
    known = load_cell(cell, capacity_ah)
    method = method_named(filter).for_cell(known)
    present = known.model_copy(update={"capacity_ah": capacity_ah or known.capacity_ah})
    tables, runs = tabulate(known), place(read_all(logs, hints, [output, Path(cell)]), present, gap_s)
    problem = Problem(method, tables, make_trials(tables, runs, TSGA_STEPS), method.tuning_in(known.tuning))
    with bar(f"Tuning {filter}") as on_round:
        best = by_tsga(problem, seed, trees, rounds, on_round)
    save_cell(known.model_copy(update={"tuning": known.tuning | {filter: problem.tuning_at(best)}}), output)
    before, after = 100 * problem.costs(np.array([problem.start, best]))
    print(f"Wrote {output}. On these logs, disturbed, {filter} went from {before:.2f} to {after:.2f} points RMSE.")


@app.command()
@reads_logs
def compare(
    log: Annotated[
        Path, typer.Argument(help="Any table or export with time, current and voltage, or a folder of them.")
    ],
    cell: CellName,
    output: Annotated[Path, typer.Option("--output", "-o", callback=page_name, help="The page with the plots.")] = Path(
        "compare.html"
    ),
    filter: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Run only this filter; repeatable.  [default: all]")
    ] = None,
    initial_soc: Annotated[
        float | None, typer.Option(callback=fraction, help="The filters' first guess, from 0 to 1.")
    ] = None,
    true_soc: Annotated[
        float | None,
        typer.Option(callback=fraction, help="SOC at the first sample, if the log never shows the cell full."),
    ] = None,
    noise: Annotated[str, typer.Option(help="Noise to add: none, uniform, laplace or impulsive.")] = "none",
    noise_scale: Annotated[
        float, typer.Option(callback=positive, help="The size of --noise, times the papers' few millivolts.")
    ] = 1.0,
    seed: Seed = 0,
    capacity_ah: CapacityAh = None,
    gap_s: GapS = GAP_S,
    *,
    hints: Hints,
) -> None:
    """Compare the filters on one log.

    It prints a table of their errors, and writes a page of plots.
    """
    import numpy as np

    from cellgauge.cell.catalogue import load_cell
    from cellgauge.filters.catalogue import filters_of, method_named
    from cellgauge.logs.log import log_stem
    from cellgauge.offline import comparison
    from cellgauge.offline.reports.comparison import caption, write_comparison
    from cellgauge_cli.progress import stages

    refuse_to_overwrite([log, Path(cell)], [output])
    known = load_cell(cell, capacity_ah)
    names = [method_named(name).for_cell(known).name for name in filter or filters_of(known)]
    clean = Samples.joined(list(history([log], hints, outputs=[output, Path(cell)]).blocks()))
    samples = comparison.with_noise(clean, noise, np.random.default_rng(seed), noise_scale)
    counted = comparison.reference_soc(clean, known, capacity_ah or known.capacity_ah, true_soc, gap_s)
    if counted is None:
        note(f"{log}: has no full point to count the true SOC from. Give --true-soc if you know it.")
    entries, options = [], {"initial_soc": initial_soc, "capacity_ah": capacity_ah, "gap_s": gap_s}
    with stages() as progress:
        for name in names:
            progress(f"Running {name}")
            entries.append(comparison.run_filter(name, known, samples, **options))
    result = comparison.compare(samples.time_s, entries, counted)
    write_comparison(output, log.resolve().name if log.is_dir() else log_stem(log), result)
    for name, *values in result.rows():
        print(f"{name:<12}" + "".join(f"{value:>10}" for value in values))
    note(f"{caption(result)}\nDrew {output}.")
