"""The subcommands that show and rewrite what a file holds."""

from pathlib import Path
from typing import Annotated

import typer

from cellgauge.logs.hints import Hints
from cellgauge.signals.samples import GAP_S
from cellgauge_cli.options import GapS, refuse_to_overwrite
from cellgauge_cli.outputs import table_name
from cellgauge_cli.reading import each_pack, history, pack_hints, reads_logs

app = typer.Typer()

Files = Annotated[
    list[Path], typer.Argument(metavar="FILE", help="A cycler's export, a workbook, any table of samples, or a folder.")
]


@app.command()
@reads_logs
def convert(
    files: Files,
    output: Annotated[
        Path, typer.Option("--output", "-o", callback=table_name, help="A .csv, .csv.gz or .parquet file.")
    ],
    hints: Hints,
    bdf: Annotated[
        bool, typer.Option("--bdf", help="Write Battery Data Format, whatever the output is called.")
    ] = False,
) -> None:
    """Write any export as a plain log, or in Battery Data Format.

    Several files, or a folder, become one log.
    """
    from cellgauge.logs.writing import write_log

    refuse_to_overwrite(files, [output])
    for own, target in each_pack(files, hints, output):
        write_log(target, history(files, own, "convert", [target]), bdf or ".bdf" in map(str.lower, output.suffixes))


@app.command()
@reads_logs
def inspect(files: Files, hints: Hints, gap_s: GapS = GAP_S) -> None:
    """Show what is understood of a file, and its log's faults.

    Several files, or a folder, are one history.
    """
    from cellgauge.logs.faults import coverage, faults
    from cellgauge.logs.reader import read_history

    for own in pack_hints(files, hints):
        logs = read_history(files, own, "inspect")
        for account in logs.accounts:
            understood = {"Form": account.form, "Rows": account.rows_in_words}
            understood |= {role.capitalize(): words for role, words in account.used.items()} | {"Sign": account.sign}
            understood["Not used"] = ", ".join(map(repr, account.unused))[:600] or "nothing"
            _show(account.name + (f", pack {own.only!r}" if own.only else ""), understood)
        _show("It covers", coverage(logs, gap_s))
        found, whole = [], f"{logs.accounts[0].name}: "
        for text in logs.notes:
            own_words = text.removeprefix(whole) if len(logs.accounts) == 1 else text
            found.append(text if own_words == text else own_words[0].upper() + own_words[1:])
        found += faults(logs, gap_s)
        print("Faults", *(f"  {text}" for text in found or ["None was found."]), sep="\n")


def _show(title: str, lines: dict[str, str]) -> None:
    print(title, *(f"  {name:<12} {words}" for name, words in lines.items()), sep="\n")
