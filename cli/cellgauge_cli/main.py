"""The command's entry point: it gathers the subcommands, and turns errors into messages.

Subcommands import what they need when they run, so that `--help` is quick and no extra is needed but their own.
"""

import atexit
import gc
import sys
from typing import Annotated

import typer

from cellgauge.errors import CellgaugeError
from cellgauge_cli import (
    comparing,
    converting,
    estimating,
    health,
    importing,
    modelling,
    notifying,
    operating,
    reporting,
    services,
    serving,
    training,
)

app = typer.Typer(
    help="State of charge, energy and health for every cell of a battery fleet.",
    epilog="Start with `cellgauge demo`, or with `cellgauge inspect FILE` on a log of your own.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for commands in (
    serving,
    services,
    converting,
    estimating,
    health,
    reporting,
    importing,
    modelling,
    comparing,
    operating,
    notifying,
):
    app.add_typer(commands.app)
app.add_typer(training.app, name="train")


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(version("cellgauge"))
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    """Run the command line. A `CellgaugeError` ends it with the message on standard error and status 1."""
    # Importing makes a great many objects and frees none, so looking for garbage among them only delays the start.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    try:
        app(prog_name="cellgauge")
    except CellgaugeError as error:
        sys.exit(str(error))
    except ModuleNotFoundError as error:
        if error.name not in ("fastexcel", "fastnda", "matplotlib", "polars"):
            raise
        sys.exit(f"This needs {error.name}, which the edge image leaves out. The cloud image has the whole command.")
