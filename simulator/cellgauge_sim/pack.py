"""A simulated pack as a source of samples, and the truth about it, which only a dashboard may see."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellgauge.messages import Truth, TruthCells
from cellgauge.numerics.arrays import Floats, Records, copy_fields, listed
from cellgauge.numerics.compiled import compiled
from cellgauge.signals.samples import Samples
from cellgauge.signals.source import Source
from cellgauge_sim import duty
from cellgauge_sim.faults import Fault, impair, misread
from cellgauge_sim.makes import FITTED, MAKES, Make
from cellgauge_sim.plant import RATED_AH, new_cells, step_cell
from cellgauge_sim.rng import noise, uniform

CELL_TYPE = MAKES[FITTED].cell_type
"""The cell type of the default make."""
DROPOUTS_PER_S = 1 / 7200
"""The rate at which one of the cells' readings goes missing, for 2 to 30 s."""

_PACK = np.dtype(
    [
        ("counter", "u8"),  # the random generator's state
        ("size", "f8"),  # the pack's rating over RATED_AH
        ("time_s", "f8"),
        ("due_s", "f8"),  # time that has been asked for, and is less than a step
        ("ambient_c", "f8"),
        ("chill_k", "f8"),  # a fault: how far the ambient is lowered
        ("stuck_v", "f8"),  # a fault: the value at which a voltage sensor sticks
        ("current_gain", "f8"),
        ("current_offset_a", "f8"),
        ("dropout_cell", "i8"),
        ("dropout_until_s", "f8"),
        *duty.FIELDS,
    ]
)


class SimulatedPack(Source):
    """A string of simulated cells in a vehicle. The same seed gives the same samples, however they are read.

    `health` is the range of the cells' SOH. `ambient_c` and the starting `soc` are random unless given. `plant` holds
    the cells' true states, as `plant.CELL` records.
    """

    def __init__(
        self,
        seed: int,
        cells: int = 16,
        rate_hz: float = 1.0,
        health: tuple[float, float] = (0.8, 0.95),
        ambient_c: float | None = None,
        soc: float | None = None,
        faults: Sequence[Fault] = (),
        make: Make = MAKES[FITTED],
    ) -> None:
        rng = np.random.default_rng(seed)
        self._step_s, self._faults = 1 / rate_hz, faults
        self._impaired: set[str] | None = None
        self._pack: Records = np.zeros(1, _PACK)
        self._pack["counter"] = rng.integers(2**63)
        self._pack["ambient_c"] = ambient_c = rng.uniform(12, 32) if ambient_c is None else ambient_c
        self._pack["current_gain"] = rng.normal(1, 0.003)
        self._pack["current_offset_a"] = rng.normal(0, RATED_AH / 1000)
        self._pack["left_s"] = 30
        self._pack["size"], soc = make.rated_ah / RATED_AH, rng.uniform(0.75, 0.98) if soc is None else soc
        self.plant = new_cells(rng, make.number, cells, health, soc, ambient_c)

    @property
    def size(self) -> float:
        """The pack's rating over `RATED_AH`, which scales its current and capacity."""
        return float(self._pack["size"][0])

    @property
    def cells(self) -> int:
        """The number of cells in series."""
        return len(self.plant)

    @property
    def replays(self) -> bool:
        """True: a restored pack gives the same samples again."""
        return True

    def read(self, seconds: float) -> Samples:
        """Simulate the next `seconds`, and return what the sensors read."""
        self._pack["due_s"] += seconds
        count = int(self._pack["due_s"][0] / self._step_s + 1e-6)
        self._pack["due_s"] -= count * self._step_s
        (time_s, current_a), (voltage_v, temperature_c) = np.empty((2, count)), np.empty((2, count, self.cells))
        samples, first = Samples(time_s, current_a, voltage_v, temperature_c), 0
        while first < count:  # up to each start or end of a fault
            now_s = self._pack["time_s"][0] + self._step_s / 2
            names = {fault.name for fault in self._faults if fault.start_s <= now_s < fault.end_s}
            edges_s = [edge_s for fault in self._faults for edge_s in (fault.start_s, fault.end_s) if edge_s > now_s]
            part = samples[first : first + math.ceil(min([count, *((s - now_s) / self._step_s for s in edges_s)]))]
            if names != self._impaired:
                impair(self._pack, self.plant, names)
                self._impaired = names
            _run(self._pack, self.plant, self._step_s, part.time_s, part.current_a, part.voltage_v, part.temperature_c)
            misread(part, self._pack, names)
            first += len(part)
        return Samples(time_s.round(6), self.size * current_a, voltage_v, temperature_c)

    def is_offline(self) -> bool:
        """Whether an `offline` fault has begun."""
        return any(fault.name == "offline" and fault.start_s <= self._pack["time_s"][0] for fault in self._faults)

    def truth(self) -> Truth:
        """Each cell's true SOC and capacity, at the last sample read."""
        capacity_ah = self.size * RATED_AH * self.plant["health"]
        cells = TruthCells(soc=listed(self.plant["soc"], 5), capacity_ah=listed(capacity_ah, 4))
        return Truth(time_s=self._pack["time_s"].round(6)[0], cells=cells)

    def snapshot(self) -> dict[str, NDArray[Any]]:
        """All of the state, as arrays."""
        return {"vehicle": self._pack.copy(), "plant": self.plant.copy()}

    def restore(self, snapshot: Mapping[str, NDArray[Any]]) -> None:
        """Go on from a `snapshot`. One of another number of cells is ignored."""
        if len(snapshot.get("plant", ())) == self.cells:
            self._pack["size"], self.plant["make"] = 1, FITTED  # release 0.1 saved neither
            copy_fields(snapshot["vehicle"], self._pack)
            copy_fields(snapshot["plant"], self.plant)
            self._impaired = None


def make_saved_in(snapshot: Mapping[str, NDArray[Any]]) -> Make | None:
    """The make of the pack in a snapshot, or None if the snapshot is not of a simulated pack."""
    if "plant" not in snapshot:
        return None
    return MAKES[snapshot["plant"]["make"][0] if "make" in (snapshot["plant"].dtype.names or ()) else FITTED]


@compiled
def _run(
    packs: Records, cells: Records, step_s: float,
    time_s: Floats, current_a: Floats, voltage_v: Floats, temperature_c: Floats,
) -> None:  # fmt: skip
    """Step the pack once for each row of the four arrays, and fill them with the sensors' readings."""
    pack = packs[0]
    for row in range(len(time_s)):
        true_a = duty.next_current_a(pack, cells, step_s) if pack.time_s else 0.0
        pack.time_s += step_s
        ambient_c = pack.ambient_c - pack.chill_k + 4 * math.sin(2 * math.pi * pack.time_s / 86400)
        time_s[row] = pack.time_s
        current_a[row] = true_a * pack.current_gain + pack.current_offset_a + noise(pack, RATED_AH / 500)
        for number in range(len(cells)):
            cell = cells[number]
            step_cell(cell, true_a, step_s, ambient_c)
            voltage_v[row, number] = cell.voltage_v + cell.voltage_offset_v + noise(pack, 0.001)
            temperature_c[row, number] = cell.temperature_c + cell.temperature_offset_k + noise(pack, 0.1)
        if uniform(pack, 0.0, 1.0) < DROPOUTS_PER_S * step_s:
            pack.dropout_cell = int(uniform(pack, 0.0, len(cells)))
            pack.dropout_until_s = pack.time_s + uniform(pack, 2.0, 30.0)
        if pack.time_s < pack.dropout_until_s:
            voltage_v[row, pack.dropout_cell] = temperature_c[row, pack.dropout_cell] = math.nan
