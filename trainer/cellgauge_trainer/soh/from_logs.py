"""Training examples from logs and a table of their measured capacities."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from cellgauge.cycles.detector import CycleDetector
from cellgauge.errors import CellgaugeError
from cellgauge.health.curves import Curves, retraces
from cellgauge.logs.hints import Hints
from cellgauge.logs.log import Log
from cellgauge.logs.names import squash
from cellgauge.logs.opening import open_sheet
from cellgauge.messages import CycleSummary
from cellgauge.signals.screening import Screen, Steps
from cellgauge_trainer.soh.examples import Examples
from cellgauge_trainer.soh.labels import consistent

FINE_POINTS = 192
"""The points of a training cycle. With three times a summary's, a part cut from it is as sharp as an agent's summary.
"""

Capacities = dict[str, dict[float, float]]
"""Ampere-hours by cell and cycle."""


def read_capacities(path: Path) -> Capacities:
    """Read a table with the columns `cell`, `cycle` and `capacity_ah`."""
    wanted = {squash(name): name for name in ("cell", "cycle", "capacity_ah")}
    with open_sheet(path, Hints(), lambda headings: len(wanted.keys() & map(squash, headings))) as sheet:
        found = [squash(heading) for heading in sheet.headings]
        for name in (name for key, name in wanted.items() if found.count(key) != 1):
            how = "more than one column" if squash(name) in found else "no column"
            raise CellgaugeError(f"{path}: has {how} {name}. Its columns are {', '.join(sheet.headings)[:300]}.")
        names, *numbers = map(found.index, wanted)
        table = sheet.load(numbers, [names])
    capacities: Capacities = {}
    rows = zip((str(name or "").strip() for name in table[names]), *map(table.numbers, numbers), strict=True)
    for row, (cell, cycle, capacity_ah) in enumerate(rows):
        if (
            np.isfinite(cycle + capacity_ah)
            and capacities.setdefault(cell, {}).setdefault(cycle, capacity_ah) != capacity_ah
        ):
            raise CellgaugeError(f"{path}, {table.place(row)}: cycle {cycle:g} of {cell} already has another capacity.")
    return capacities


def examples_from_logs(
    logs: Iterable[Log], capacities: Capacities, rated_ah: float, gap_s: float
) -> tuple[Examples, list[str]]:
    """The cycles that the edge would find, each labelled by the log's `cycle` at its middle; and notes for the user."""
    by_name = {name.lower(): values for name, values in capacities.items()}
    parts, notes = [], []
    for log in logs:
        if log.cycle is None:
            raise CellgaugeError(f"{log.name}: has no column cycle, which ties its rows to the capacities.")
        if (labels := capacities.get(log.name, by_name.get(log.name.lower()))) is None:
            raise CellgaugeError(
                f"The capacities have no cell named {log.name}, as that log is."
                f" They name {', '.join(capacities)[:200]}."
            )
        cycles, soh = np.array(sorted(labels.items())).T / [[1], [rated_ah]]
        if not 0.3 < np.median(soh) < 1.3:
            raise CellgaugeError(
                f"{log.name}: its capacities are about {np.median(soh) * rated_ah:.4g}, but --rated-ah is {rated_ah:g}."
                " Give both in ampere-hours."
            )
        kept = consistent(soh)
        if not kept.all():
            notes.append(f"{log.name}: {(~kept).sum()} of {len(soh)} capacities stand out, and were left out.")
        soh_by_cycle = dict(zip(cycles[kept], soh[kept], strict=True))
        clock_s = np.fmax.accumulate(log.samples.time_s)
        if (log.samples.time_s < clock_s - gap_s).any():
            raise CellgaugeError(f"{log.name}: time_s starts again within the log. Make it rise from cycle to cycle.")
        steps, clock_s = Screen(log.samples.cells, rated_ah, gap_s)(log.samples), np.nan_to_num(clock_s, nan=-np.inf)
        before: tuple[CycleSummary, Curves] | None = None
        for summary in CycleDetector.unmodelled(rated_ah, log.samples.cells).all_cycles([steps]):
            moments_s = summary.start_s + summary.trace.duration_s * np.array([0, 0.5, 1]) - 1e-6
            first, middle, last = np.searchsorted(clock_s, moments_s).clip(max=len(clock_s) - 1)
            label = np.full(log.samples.cells, soh_by_cycle.get(log.cycle[middle], np.nan))
            curves = fine_curves(steps[first + 1 : last + 1], rated_ah)
            curves = curves.paired_with(before[1]) if before and retraces(summary, before[0]) else curves
            parts.append(Examples.of(curves, summary.cells.heard_share, label, log.name))
            before = summary, curves
    if not parts:
        raise CellgaugeError("The logs hold no charge or discharge. Check --rated-ah, and that current is in amperes.")
    return Examples.joined(parts), notes


def fine_curves(steps: Steps, rated_ah: float) -> Curves:
    """The curves of one cycle's steps, made as an agent makes a trace. A missing voltage is held at its last value."""
    step_s = steps.string["step_s"][:, None]
    heard = np.isfinite(steps.voltage_v)
    newest = np.maximum.accumulate(np.where(heard, np.arange(len(steps))[:, None], heard.argmax(axis=0)))
    values = [steps.string["current_a"] / rated_ah, np.take_along_axis(steps.voltage_v, newest, 0), steps.temperature_c]
    totals = np.pad(np.hstack([step_s, step_s * np.column_stack(values)]).cumsum(axis=0), ((1, 0), (0, 0)))
    edges_s = np.linspace(0, totals[-1, 0], FINE_POINTS + 1)
    means = np.diff([np.interp(edges_s, totals[:, 0], column) for column in totals.T[1:]]) / edges_s[1]
    return Curves.plain(edges_s[-1] / 3600, means[0], *np.split(means[1:], 2))
