"""Runs the command as `python -m cellgauge_cli`."""

from cellgauge_cli.main import main

main()
