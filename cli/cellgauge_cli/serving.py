"""The subcommand that runs everything for one's own packs."""

import typer

app = typer.Typer()
