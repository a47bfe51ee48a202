"""The subcommands that show and rewrite what a file holds."""

from pathlib import Path
from typing import Annotated

import typer

from cellgauge.logs.hints import Hints
from cellgauge.signals.samples import GAP_S
from cellgauge_cli.options import GapS, refuse_to_overwrite
from cellgauge_cli.reading import read, reads_logs

app = typer.Typer()

File = Annotated[Path, typer.Argument(metavar="FILE", help="A cycler's export, a workbook, or any table of samples.")]


@app.command()
@reads_logs
def convert(
    file: File,
    output: Annotated[Path, typer.Option("--output", "-o", help="A .csv, .csv.gz or .parquet file.")],
    hints: Hints,
    bdf: Annotated[
        bool, typer.Option("--bdf", help="Write Battery Data Format, whatever the output is called.")
    ] = False,
) -> None:
    """Write any export as a plain log, or in Battery Data Format."""
    from cellgauge.logs.writing import write_log

    refuse_to_overwrite([file], [output])
    write_log(output, read(file, hints, "convert"), bdf or ".bdf" in map(str.lower, output.suffixes))


@app.command()
@reads_logs
def inspect(file: File, hints: Hints, gap_s: GapS = GAP_S) -> None:
    """Show what is understood of a file, and its log's faults."""
    from cellgauge.logs.faults import coverage, faults
    from cellgauge.logs.reader import read_log

    log = read_log(file, hints, "inspect")
    account = log.account
    understood = {"Form": account.form, "Rows": account.rows_in_words}
    understood |= {role.capitalize(): words for role, words in account.used.items()} | {"Sign": account.sign}
    understood["Not used"] = ", ".join(map(repr, account.unused))[:600] or "nothing"
    for title, lines in ((str(file), understood), ("It covers", coverage(log.samples, gap_s))):
        print(title, *(f"  {name:<12} {words}" for name, words in lines.items()), sep="\n")
    notes = [text.removeprefix(f"{account.name}: ") for text in account.notes]
    found = [text[0].upper() + text[1:] for text in notes] + list(faults(log.samples, gap_s))
    print("Faults", *(f"  {text}" for text in found or ["None was found."]), sep="\n")
