"""`cellgauge edge --check`: listen briefly, and report what was heard and what is missing."""

import math
import threading
import time

import numpy as np

from cellgauge.alerts.mismatch import is_lfp
from cellgauge.cell.schema import Cell
from cellgauge.signals.samples import Samples
from cellgauge.signals.sign import sign_of
from cellgauge.signals.slots import is_filled, ranges
from cellgauge_edge.sources.frames import Frame
from cellgauge_edge.sources.live import Listener
from cellgauge_edge.sources.polarity import Polarity
from cellgauge_edge.sources.roles import CURRENT, VOLTAGE
from cellgauge_edge.sources.wiring import Wiring, as_samples, cell_volts, cells_in, slots_of
from cellgauge_service.settings import EdgeSettings

MOST_FRAMES, MOST_SHOWN = 5000, 12
PLATEAU_V = (3.15, 3.42)
_UNITS = {"current": "A", "voltage": "V", "cells": "V", "temperature": "C", "ambient": "C"}


def listen(listener: Listener, seconds: float, stop: threading.Event) -> list[Frame]:
    frames, end_s = list[Frame](), time.monotonic() + seconds
    while not (listener.ended or len(frames) >= MOST_FRAMES or time.monotonic() > end_s or stop.wait(0.02)):
        frames += listener.poll(60.0)
    return frames + listener.assembler.due(math.inf)


def heard(listener: Listener, frames: list[Frame]) -> list[str]:
    owners, lines = listener.roles.owners, [f"{len(frames)} frame(s) from {listener.feed.describe}"]
    for role, unit in _UNITS.items() if frames else ():
        if numbers := sorted(number for kind, number in owners if kind == role):
            values = cell_volts(frames[-1]) if role == "cells" else slots_of(frames[-1], role)
            shown = ", ".join(f"{value:.5g}" for value in values[:MOST_SHOWN]) + (
                "..." if len(values) > MOST_SHOWN else ""
            )
            names = " to ".join(dict.fromkeys(repr(owners[role, numbers[end]]) for end in (0, -1)))
            lines.append(f"{role}: {shown} {unit}, from {names}")
    if (latest := listener.assembler.latest.get(CURRENT)) and latest.usual_s > 0:
        lines.append(f"the current comes about every {latest.usual_s:.2g} s")
    if others := sorted(name for name, target in listener.roles.targets.items() if not target):
        more = f", and {len(others) - 2 * MOST_SHOWN} more" if len(others) > 2 * MOST_SHOWN else ""
        lines.append(f"not used: {', '.join(repr(name[:80]) for name in others[: 2 * MOST_SHOWN])}{more}")
    return lines + [f"{count} message(s) ignored: {reason}" for reason, count in listener.feed.ignored.items()]


def findings(
    listener: Listener, frames: list[Frame], settings: EdgeSettings
) -> tuple[list[str], list[str], Samples | None]:
    """What stops the agent from estimating, what is only worth knowing, and the samples that it would have had."""
    owners, missing, remarks = listener.roles.owners, list[str](), list[str]()
    if not listener.roles.targets:
        return (
            [f"everything: {listener.feed.trouble() or 'no message came. Check the source, or --listen-s'}."],
            [],
            None,
        )
    if CURRENT not in owners:
        missing.append("the current. Name it in source.map.current.")
    if not any(role in ("cells", "voltage") for role, _ in owners):
        missing.append("the cells' voltages. Name them in source.map.cells.")
    if missing or not frames:
        return missing or ["a time that can be read."], [], None
    cells = settings.series or cells_in(frames[-1])
    if not settings.series and not (cells and any(frame.whole for frame in frames)):
        missing.append(f"series, the count of cells.{f' It looks like {cells}.' if cells else ''}")
    wiring = Wiring(settings, cells or 1)
    rows = [wiring.row(frame) for frame in frames]
    polarity = Polarity(settings.discharge_positive, listener.settles_sign, math.inf)
    samples = as_samples(polarity.signed(rows), cells or 1)
    voltage_v, current_a = samples.voltage_v, samples.current_a
    if np.isnan(current_a).all():
        missing.append(f"a number in {owners[CURRENT]!r}.")
    if cells and len(dead := np.flatnonzero(~is_filled(voltage_v).any(axis=0))):
        only_whole = VOLTAGE in owners and ("cells", 1) not in owners
        missing.append(
            f"a voltage that a cell can have, {'in the string' if only_whole else f'for cell {ranges(dead + 1)}'}."
        )
    remarks += filter(None, [wiring.remark(frames[-1])])
    remarks += [
        f"{name!r} could also be the {role}. source.map.{role} chooses."
        for (role, _), name in listener.roles.rivals.items()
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
    return missing, remarks, samples


def doubts(samples: Samples, cell: Cell) -> list[str]:
    """A few seconds cannot tell LFP from another chemistry that is nearly empty."""
    read_v = samples.voltage_v[is_filled(samples.voltage_v)]
    if is_lfp(cell) or cell.name == "auto" or not len(read_v) or not PLATEAU_V[0] < np.median(read_v) < PLATEAU_V[1]:
        return []
    return [
        f"At {np.median(read_v):.2f} V, {cell.name} is nearly empty. If the pack is not, it is LFP: set cell to lfp."
    ]
