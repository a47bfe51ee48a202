"""`cellgauge edge --check`: listen briefly, and report what was heard and what is missing."""

import math
import threading
import time
from dataclasses import dataclass, field, replace

import numpy as np

from cellgauge.alerts.mismatch import is_lfp
from cellgauge.cell.schema import Cell
from cellgauge.numerics.arrays import Floats
from cellgauge.signals.samples import Recording, Samples, Sensed
from cellgauge.signals.sign import sign_of
from cellgauge.signals.slots import is_filled, ranges
from cellgauge_edge.sources.frames import Frame
from cellgauge_edge.sources.live import REPORTED, Listener
from cellgauge_edge.sources.polarity import Polarity
from cellgauge_edge.sources.roles import BMS_SOC, COUNTER, CURRENT, MAX_CELL, MIN_CELL, POWER, VOLTAGE
from cellgauge_edge.sources.sensing import sensed_in
from cellgauge_edge.sources.wiring import (
    Wiring,
    as_samples,
    cell_volts,
    cells_in,
    extreme_volts,
    likely_series,
    slots_of,
)
from cellgauge_service.settings import EdgeSettings

MOST_FRAMES = 5000
"""Listening ends after this many frames."""
MOST_READINGS = 2_000_000
"""About this many cell voltages are read from the start of a log."""
MOST_SHOWN = 12
"""The most values of one role that are printed."""
PLATEAU_V = (3.15, 3.42)
"""The range of a cell's voltage on LFP's plateaus."""
_UNITS = {"current": "A", "voltage": "V", "cells": "V", "temperature": "C", "ambient": "C"}
_UNITS |= {"min_cell": "V", "max_cell": "V", "power": "W", "counter": "Ah", "soc": ""}


@dataclass
class Findings:
    """The outcome of a check."""

    missing: list[str] = field(default_factory=list)
    """What stops the agent from estimating."""
    remarks: list[str] = field(default_factory=list)
    """What is only worth knowing."""
    samples: Samples | None = None
    """Those that the agent would have had."""
    series: int = 1
    sensed: Sensed = "cells"


def listen(listener: Listener, seconds: float, stop: threading.Event) -> list[Frame]:
    """The frames that come within `seconds` of real time."""
    frames, end_s = list[Frame](), time.monotonic() + seconds
    while not (listener.ended or len(frames) >= MOST_FRAMES or time.monotonic() > end_s or stop.wait(0.02)):
        frames += listener.poll(60.0)
    return frames + listener.assembler.due(math.inf)


def heard(listener: Listener, frames: list[Frame]) -> list[str]:
    """The report's lines on what was heard: each role's newest values and names, and what was not used."""
    owners, lines = listener.roles.owners, [f"{len(frames)} frame(s) from {listener.feed.describe}"]
    for role, unit in _UNITS.items() if frames else ():
        numbers = sorted(number for kind, number in owners if kind == role)
        if numbers and not (role == "power" and CURRENT in owners):
            values = _newest(frames, role)
            if role == "soc" and listener.roles.has_unit(BMS_SOC):
                values, unit = 100 * values, "%"
            shown = ", ".join(f"{value:.5g}" for value in values[:MOST_SHOWN]) + "..." * (len(values) > MOST_SHOWN)
            names = " to ".join(dict.fromkeys(repr(owners[role, numbers[end]]) for end in (0, -1)))
            lines.append(f"{role}: {f'{shown} {unit}'.strip()}, from {names}")
    if (latest := listener.assembler.latest.get(load := listener.assembler.load)) and latest.usual_s > 0:
        lines.append(f"the {load[0]} comes about every {latest.usual_s:.2g} s")
    if others := sorted(name for name, target in listener.roles.targets.items() if not target):
        more = f", and {len(others) - 2 * MOST_SHOWN} more" if len(others) > 2 * MOST_SHOWN else ""
        lines.append(f"not used: {', '.join(repr(name[:80]) for name in others[: 2 * MOST_SHOWN])}{more}")
    return lines + [f"{count} message(s) ignored: {reason}" for reason, count in listener.feed.ignored.items()]


def _newest(frames: list[Frame], role: str) -> Floats:
    """An extreme is often left out, so its last true reading is given."""
    if role in ("min_cell", "max_cell"):
        read_v = np.array([extreme_volts(frame)[int(role == "max_cell")] for frame in frames])
        return read_v[is_filled(read_v)][-1:] if is_filled(read_v).any() else read_v[-1:]
    return cell_volts(frames[-1]) if role == "cells" else slots_of(frames[-1], role)


def unnamed(listener: Listener) -> list[str]:
    """The needed roles that no name was found for, each with its cure."""
    if not listener.roles.targets:
        return [f"everything: {listener.feed.trouble() or 'no message came. Check the source, or --listen-s'}."]
    roles, missing = {role for role, _ in listener.roles.owners}, list[str]()
    if not roles & {"current", "power"}:
        missing.append("the current. Name it in source.map.current.")
    if not roles & {"cells", "voltage"}:
        missing.append(
            "the string's voltage. Name it in source.map.voltage."
            if roles & {"min_cell", "max_cell"}
            else "the cells' voltages. Name them in source.map.cells, or the string's in source.map.voltage."
        )
    return missing


def _reported(sensed: Sensed) -> list[str]:
    return [f"The pack reports {REPORTED[sensed]}."] * (sensed != "cells")


def _on_sensing(listener: Listener, sensed: Sensed) -> list[str]:
    owners, slow_s = listener.roles.owners, listener.settings.cells_period_s
    remarks = _reported(sensed)
    if slow_s and sensed != "cells":
        remarks.append(f"Its cells' voltages may come only every {slow_s:g} s. The agent takes them up when they do.")
    if sensed == "string" and owners.keys() & {MIN_CELL, MAX_CELL}:
        remarks.append("Extremes are used only if both read. Name them in source.map.min_cell and max_cell.")
    if POWER in owners and CURRENT not in owners:
        remarks.append("The current is taken as the power over the string's voltage.")
    if COUNTER in owners:
        remarks.append("The counter is used once it has been seen to follow the current.")
    return remarks


def findings(listener: Listener, frames: list[Frame], settings: EdgeSettings) -> Findings:
    """What is missing from a live source's frames, and what is worth knowing of them."""
    if (missing := unnamed(listener)) or not frames:
        return Findings(missing or ["a time that can be read."])
    owners, series = listener.roles.owners, settings.series or cells_in(frames[-1])
    if not settings.series and not (series and any(frame.whole for frame in frames)):
        missing.append(f"series, the count of cells.{likely_series(frames)}")
    sensed = sensed_in(frames, series) or ("cells" if ("cells", 1) in owners else "string")
    remarks = _on_sensing(listener, sensed)
    if not series:
        return Findings(missing, remarks)
    wiring = Wiring(settings, series, sensed)
    rows = [wiring.row(frame) for frame in frames]
    polarity = Polarity(settings.discharge_positive, listener.settles_sign, math.inf)
    samples = replace(as_samples(polarity.signed(rows), len(wiring.names)), bms_soc=None)
    voltage_v, current_a = samples.voltage_v, samples.current_a
    if np.isnan(current_a).all():
        missing.append(f"a number in {owners[CURRENT if CURRENT in owners else POWER]!r}.")
    dead = np.flatnonzero(~is_filled(voltage_v).any(axis=0))
    if sensed != "cells" or ("cells", 1) not in owners:
        cure = f" Check series.{likely_series(frames)}" if VOLTAGE in owners else " Name it in source.map.voltage."
        missing += [f"a voltage that a cell can have, in the string.{cure}"] * (0 in dead)
    elif len(dead):
        missing.append(f"a voltage that a cell can have, for cell {ranges(dead + 1)}.")
    remarks += filter(None, [wiring.remark(frames[-1])])
    remarks += [
        f"{name!r} could also be the {role}. source.map.{role} chooses."
        for (role, _), name in listener.roles.contested()
    ]
    if np.isnan(rows[-1].temperature_c).all():
        remarks.append("No temperature was heard, so it will be estimated.")
    remarks += [f"There is no reading of temperature {name}." for name in rows[-1].stale if name.startswith("sensor")]
    sign = sign_of(samples.time_s, current_a, voltage_v[:, 0])
    if sign == "reversed":
        missing.append(
            f"the right sign of current. Set discharge_positive = {str(not polarity.discharge_positive).lower()}."
        )
    elif sign != "right" and abs(current_a[-1]) > 0:
        now = "charging" if current_a[-1] > 0 else "discharging"
        cure = "If it is not, change discharge_positive."
        if not polarity.is_settled:
            cure = "If it is, set discharge_positive = false, and if not, true. Otherwise the voltage will settle it."
        remarks.append(f"The current says that the pack is {now}. {cure}")
    return Findings(missing, remarks, samples, series, sensed)


def in_recording(recording: Recording, series: int, sensed: Sensed) -> Findings:
    """The findings for a log. Of a long log, only the start is looked at."""
    blocks = list[Samples]()
    for block in recording.blocks():
        blocks.append(block)
        if sum(map(len, blocks)) * recording.cells >= MOST_READINGS:
            break
    return Findings([], _reported(sensed), Samples.joined(blocks), series, sensed)


def chemistry_remarks(samples: Samples, cell: Cell) -> list[str]:
    """A remark if the voltage suggests LFP and the cell is not. It could also be another chemistry, nearly empty."""
    read_v = samples.voltage_v[is_filled(samples.voltage_v)]
    if is_lfp(cell) or cell.name == "auto" or not len(read_v) or not PLATEAU_V[0] < np.median(read_v) < PLATEAU_V[1]:
        return []
    return [
        f"At {np.median(read_v):.2f} V, {cell.name} is nearly empty. If the pack is not, it is LFP: set cell to lfp."
    ]
