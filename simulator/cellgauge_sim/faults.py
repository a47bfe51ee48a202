"""Faults to inject into a simulated pack. Each is named for the alert that it should raise."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

import numpy as np

from cellgauge.errors import CellgaugeError, choices
from cellgauge.numerics.arrays import Records
from cellgauge.signals.samples import Samples
from cellgauge_sim.makes import MIN_V
from cellgauge_sim.plant import RATED_AH

VEHICLE = {
    "over-voltage": {"overcharge_v": 0.12},
    "under-voltage": {"overdischarge_v": 0.5},
    "under-temperature": {"chill_k": 65.0},
    "cold-charging": {"chill_k": 42.0},
}
"""The faults of the whole vehicle, each with the fields that it sets in the pack's record."""
ONE_CELL = {
    "over-temperature": {"heater_w": 35.0},
    "imbalance": {"leak_a": 0.03 * RATED_AH},
    "self-discharge": {"leak_a": 0.01 * RATED_AH / 24},
    "cell-fading": {"extra_fade": 3.0},
    "suspect-cell": {"joint_ohm": 1.2e-3},
}
"""The faults of one cell, each with the fields that it sets in that cell's record."""
NAMES = (*VEHICLE, *ONE_CELL, "sensor-fault", "needs-full-charge", "offline")
"""Every fault that can be injected."""
LASTS_H = {"imbalance": 4.0}
"""The hours that a fault lasts unless an end is given. Any other has no end. `imbalance` is a balancer stuck on."""


@dataclass(frozen=True)
class Fault:
    """A fault of `NAMES` from `start_s` to `end_s` in the pack's clock, in the pack numbered `pack` from 1."""

    name: str
    start_s: float = 0.0
    end_s: float = math.inf
    pack: int = 1

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read `[PACK:]NAME[@HOUR[-HOUR]]`, as `--fault` takes it."""
        hours = r"(\d{1,9}(?:\.\d+)?)"
        found = re.fullmatch(rf"(?:(?:pack-)?(\d{{1,9}}):)?([a-z-]+)(?:@{hours}(?:-{hours})?)?", text.strip().lower())
        if not found:
            raise CellgaugeError(f"--fault {text[:80]!r}: must be [PACK:]NAME[@HOUR[-HOUR]], such as 2:imbalance@5.")
        pack, name, start, end = found.groups()
        if name not in NAMES:
            raise CellgaugeError(f"--fault: there is no fault {name[:80]!r}. {choices(name, NAMES)}")
        start_h = float(start or 0)
        end_h = float(end) if end else start_h + LASTS_H.get(name, math.inf)
        if end_h <= start_h or (end and name == "offline"):
            cure = "It lasts until the next start without it." if name == "offline" else "It must end after it starts."
            raise CellgaugeError(f"--fault {text!r}: cannot have that end. {cure}")
        return cls(name, 3600 * start_h, 3600 * end_h, int(pack or 1))


def victim(cells: int) -> int:
    """The index, from 0, of the cell that a fault of one cell strikes."""
    return cells // 3


def impair(vehicle: Records, plant: Records, names: Collection[str]) -> None:
    """Leave the vehicle and its cells with these faults, and no others."""
    for faults, records, which in ((VEHICLE, vehicle, 0), (ONE_CELL, plant, victim(len(plant)))):
        for field in {field for fields in faults.values() for field in fields}:
            records[field][which] = sum(faults[name].get(field, 0) for name in names if name in faults)
    stuck_v = vehicle["stuck_v"][0] or max(plant["voltage_v"][victim(len(plant))].round(4), MIN_V[plant["make"][0]])
    vehicle["stuck_v"] = stuck_v * ("sensor-fault" in names)


def misread(samples: Samples, vehicle: Records, names: Collection[str]) -> None:
    """Apply the faults of the voltage sensors to `samples`, in place."""
    if "sensor-fault" in names:
        samples.voltage_v[:, victim(samples.cells)] = vehicle["stuck_v"][0]
    if "needs-full-charge" in names:  # with no voltage, the estimate can only count
        samples.voltage_v[:] = np.nan
