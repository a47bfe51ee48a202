"""The subcommand that adds old logs to a cloud's record."""

import typer

app = typer.Typer()
