"""Checking an agent's settings and its source, without starting the agent."""

import threading
from contextlib import closing

from cellgauge.alerts.mismatch import MISMATCH, mismatch_in
from cellgauge.errors import CellgaugeError
from cellgauge_cli.agents import simulated_pack
from cellgauge_cli.edge.pack import KnownSensing, cell_of, gauge_of, logs_of, spec_of
from cellgauge_edge.sources import check
from cellgauge_edge.sources.live import Listener
from cellgauge_edge.sources.opening import check_source, open_feed
from cellgauge_edge.sources.settings import LiveSettings, LogSettings, SourceSettings
from cellgauge_service.settings import EdgeSettings


def check_settings(settings: EdgeSettings, described: SourceSettings | None) -> None:
    """Raise `CellgaugeError` if the settings alone would stop the agent. The source is not opened."""
    cell = cell_of(settings)
    spec = spec_of(settings, cell, KnownSensing(settings.series or 1, "cells"))
    gauge_of(settings, cell, spec, spec)
    if described is None:
        simulated_pack(settings)
    else:
        check_source(described)


def check_edge(settings: EdgeSettings, described: SourceSettings | None, seconds: float, stop: threading.Event) -> None:
    """`edge --check`: read the source, a live one for `seconds`, and print what is heard and what is missing."""
    cell = cell_of(settings)
    print(f"Pack {settings.pack}: {cell.name}, {cell.capacity_ah:.4g} Ah.", flush=True)
    if isinstance(described, LiveSettings):
        listener = Listener(open_feed(described, settings.mqtt_url), described)
        with closing(listener.feed):
            frames = check.listen(listener, seconds, stop)
            heard, found = check.heard(listener, frames), check.findings(listener, frames, settings)
    elif isinstance(described, LogSettings):
        logs = logs_of(settings, described, cell)
        heard = [f"{len(logs)} sample(s) of {logs.series} cell(s)"]
        found = check.in_recording(logs, logs.series, logs.sensed)
    else:
        samples = simulated_pack(settings).read(seconds)
        heard = [f"{len(samples)} sample(s) of {samples.cells} cell(s)"]
        found = check.Findings(samples=samples, series=samples.cells)
    judge(settings, found)
    conclude(heard, found, "The agent could not estimate from this.")
    print("Nothing is missing.")


def judge(settings: EdgeSettings, found: check.Findings) -> None:
    """Add to `found` any mismatch or doubt between its samples and the configured cell and rating."""
    if found.samples and not found.missing:
        cell = cell_of(settings)
        if cause := mismatch_in(found.samples, cell, spec_of(settings, cell, found), settings.gap_s):
            found.missing.append(f"settings that fit the pack ({MISMATCH}). {cause}")
        else:
            found.remarks += check.chemistry_remarks(found.samples, cell)


def conclude(heard: list[str], found: check.Findings, failure: str) -> None:
    """Prints the findings, and raises `failure` if anything is missing."""
    for title, lines in (("Heard", heard), ("Note", found.remarks), ("Missing", found.missing)):
        if lines:
            print(title, *(f"  {line}" for line in lines), sep="\n", flush=True)
    if found.missing:
        raise CellgaugeError(failure)
