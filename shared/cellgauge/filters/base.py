"""What every filter has: a record for each cell, the string's load, and one compiled call for a block of steps."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cellgauge.arrays import Floats, Records
from cellgauge.cell.equations import new_load
from cellgauge.cell.tables import Tables
from cellgauge.errors import CellgaugeError, choices
from cellgauge.screening import Steps

UNKNOWN_STD = 0.29
"""The spread of an SOC that may be anywhere from 0 to 1."""
GUESS_STD = 0.2
"""How far off a user's initial SOC may be."""
GAP_VARIANCE_PER_S = 0.005**2 / 3600
"""What a gap adds to SOC's variance, though the cell is taken to have rested."""

COMMON = [
    ("soc", "f8"),
    ("soc_std", "f8"),
    ("capacity_ah", "f8"),
    ("doubt", "f8"),  # a standard deviation that the next step is to add to SOC's
    ("voltages", "i8"),  # how many the filter has used; until the first, `soc` and `soc_std` are the guess
    # What the filter has learnt about the model, for predicting voltage: V + error_v, with the load's part scaled.
    ("error_v", "f8"),
    ("resistance_scale", "f8"),
    ("hysteresis_at_start", "f8"),
]


@dataclass(frozen=True)
class Setting:
    """A tunable number: its default and the range that tuning may search."""

    default: float
    low: float
    high: float


@dataclass(frozen=True)
class Method:
    """One kind of filter."""

    name: str
    settings: Mapping[str, Setting]
    cell_fields: list[Any]
    """Of each cell's record, besides COMMON."""
    pack_fields: list[Any]
    """What the cells of a string share, besides `offset_a`."""
    run: Callable[..., None]
    """Compiled: (tables, tuning, load, pack, cells, steps, voltage_v, temperature_c, soc, soc_std)."""


class Filter:
    """A method's state for one string. `load`, `pack` and `cells` are all of it."""

    def __init__(
        self,
        method: Method,
        tables: Tables,
        cells: int,
        tuning: Mapping[str, float],
        initial_soc: Floats | float | None,
    ) -> None:
        for name in tuning.keys() - method.settings.keys():
            raise CellgaugeError(f"The filter {method.name} has no setting {name}. {choices(name, method.settings)}")
        self.method, self.tables = method, tables
        values = tuple(tuning.get(name, setting.default) for name, setting in method.settings.items())
        self._tuning = np.array([values], [(name, "f8") for name in method.settings])
        self.load = new_load()
        self.pack: Records = np.zeros(1, [("offset_a", "f8"), *method.pack_fields])
        self.cells: Records = np.zeros(cells, COMMON + method.cell_fields)
        self.cells["soc"] = 0.5 if initial_soc is None else initial_soc
        self.cells["soc_std"] = UNKNOWN_STD if initial_soc is None else GUESS_STD
        self.cells["capacity_ah"] = tables.constants["capacity_ah"]
        self.cells["resistance_scale"] = 1

    def set_capacity(self, capacity_ah: Floats) -> None:
        """SOC stays where it is, but what was counted against the old capacity is in doubt."""
        change = np.abs(np.log(capacity_ah / self.cells["capacity_ah"]))
        self.cells["doubt"] = np.where(self.cells["voltages"] > 0, np.minimum(change / 2, UNKNOWN_STD), 0)
        self.cells["capacity_ah"] = capacity_ah

    def run(self, steps: Steps, soc: Floats, soc_std: Floats) -> None:
        """Take the steps, and write the estimate after each into `soc` and `soc_std`, both (steps, cells)."""
        self.method.run(
            self.tables, self._tuning, self.load, self.pack, self.cells,
            steps.pack, steps.voltage_v, steps.temperature_c, soc, soc_std,
        )  # fmt: skip
