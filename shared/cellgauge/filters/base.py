"""What every filter has: a record for each cell, the string's load, and one compiled call for a block of steps."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from cellgauge.cell.equations import follow, new_load, uncertainty
from cellgauge.cell.schema import Cell
from cellgauge.cell.tables import RESISTANCE, ROOM, SOC_FLOOR, SOC_STEPS, Tables
from cellgauge.errors import CellgaugeError, choices
from cellgauge.numerics.arrays import Floats, Records, copy_fields
from cellgauge.numerics.compiled import compiled, kernel
from cellgauge.numerics.simd import WIDTH, Field, Lanes, Mask, Tiles, prefetch, read, tile, where, write
from cellgauge.signals.screening import Steps

UNKNOWN_STD = 0.29
"""The spread of an SOC that may be anywhere from 0 to 1."""
GUESS_STD = 0.2
"""How far off a user's initial SOC may be."""
GAP_VARIANCE_PER_S = 0.005**2 / 3600
"""What a gap adds to SOC's variance, though the cell is taken to have rested."""

SOC, SOC_STD, RESISTANCE_OHM = range(3)
OUTPUTS = 3

COMMON = (
    "soc",
    "soc_std",
    "resistance_ohm",  # that a load of a few minutes meets
    "capacity_ah",
    "doubt",  # a standard deviation that the next step is to add to SOC's
    "voltages",  # how many the filter has used; until the first, `soc` and `soc_std` are the guess
    "say",  # the lane's weight in what the string's cells learn together
    # What the filter has learnt about the model, for predicting voltage: V + error_v, with the load's part scaled.
    "error_v",
    "resistance_scale",
    "hysteresis_at_start",
)


@dataclass(frozen=True)
class Setting:
    """A number's default, and the range that tuning may search. With no range, tuning leaves it alone."""

    default: float
    low: float = math.nan
    high: float = math.nan


@dataclass(frozen=True)
class Method:
    """One kind of filter."""

    name: str
    settings: Mapping[str, Setting]
    run: Callable[..., None]
    """From `runner`."""
    cell_fields: Sequence[Field] = ()
    """Of each cell's record, besides COMMON."""
    pack_fields: Sequence[str] = ()
    """What the cells of a string share, besides `offset_a` and `backwards`."""
    like: str = ""
    """The filter whose tuning serves for the settings that the two have in common, until this one has its own."""
    fixed: Mapping[str, float] = field(default_factory=dict)
    """Settings of the code that this method does not offer."""
    on_swap: Callable[[Records, float], None] | None = None
    """Changes the cells' records when the model is swapped, given the new one's resistance over the old one's."""

    def tuning_in(self, tunings: Mapping[str, Mapping[str, float]]) -> dict[str, float]:
        """From a cell file's."""
        borrowed = {name: value for name, value in tunings.get(self.like, {}).items() if name in self.settings}
        return borrowed | dict(tunings.get(self.name, {}))

    def for_cell(self, cell: Cell) -> Self:
        """With whatever it needs from a cell file besides the tables and its tuning."""
        return self

    def start(
        self, tables: Tables, cells: int, tuning: Mapping[str, Floats | float], initial_soc: Floats | float | None
    ) -> "Filter":
        return Filter(self, tables, cells, tuning, initial_soc)


class Reading(NamedTuple):
    voltage_v: Lanes
    """Finite, but meaningless where not `heard`."""
    temperature_c: Lanes
    heard: Mask


class Filter:
    """A method's state for one string.

    Given a value of each setting for each cell, the cells are rivals that share nothing. Tuning uses that to try many
    settings in one pass over a log of one cell.
    """

    def __init__(
        self,
        method: Method,
        tables: Tables,
        cells: int,
        tuning: Mapping[str, Floats | float],
        initial_soc: Floats | float | None,
    ) -> None:
        self.method, self.tables = method, tables
        rivals = any(np.ndim(value) for value in tuning.values())
        self._tuning = self._tiled(tuning, cells if rivals else 1)
        self.load = new_load()
        self.pack: Records = np.zeros(1, [(name, "f8") for name in (*method.pack_fields, "offset_a", "backwards")])
        self.cells = Tiles(cells, [*COMMON, *method.cell_fields])
        self.cells["soc"] = 0.5 if initial_soc is None else initial_soc
        self.cells["soc_std"] = UNKNOWN_STD if initial_soc is None else GUESS_STD
        self.cells["capacity_ah"] = tables.constants["capacity_ah"]
        self.cells["resistance_scale"] = 1
        self.cells["say"] = 0 if rivals else np.append(np.ones(cells - 1), 1 / (1 + -cells % WIDTH))

    def _tiled(self, tuning: Mapping[str, Floats | float], lanes: int) -> Tiles:
        method = self.method
        for name in tuning.keys() - method.settings.keys():
            raise CellgaugeError(f"The filter {method.name} has no setting {name}. {choices(name, method.settings)}")
        values = {name: tuning.get(name, each.default) for name, each in method.settings.items()} | {**method.fixed}
        tiles = Tiles(lanes, sorted(values))
        for name, value in values.items():
            tiles[name] = value
        return tiles

    def swap_tables(self, tables: Tables, tuning: Mapping[str, float]) -> None:
        """Go on with another model of the cell. If the tuning is refused, nothing changes."""
        old_ohm, new_ohm = (each.grid[ROOM, SOC_STEPS // 2, RESISTANCE:].sum() for each in (self.tables, tables))
        self._tuning, self.tables = self._tiled(tuning, 1), tables
        if self.method.on_swap:
            self.method.on_swap(cells := self.cells.records(), new_ohm / old_ohm)
            self.cells.load(cells)
        self.load["step_s"] = -1  # the decays that it kept are the old model's

    def set_capacity(self, capacity_ah: Floats) -> None:
        """SOC stays where it is, but what was counted against the old capacity is in doubt."""
        change = np.abs(np.log(capacity_ah / self.cells["capacity_ah"]))
        self.cells["doubt"] = np.where(self.cells["voltages"] > 0, np.minimum(change / 2, UNKNOWN_STD), 0)
        self.cells["capacity_ah"] = capacity_ah

    def state(self) -> dict[str, NDArray[Any]]:
        return {"load": self.load, "pack": self.pack, "cells": self.cells.records()}

    def restore(self, snapshot: Mapping[str, NDArray[Any]], same_method: bool = True) -> None:
        """From the state of another method, SOC carries over as a guess, with the capacity."""
        state = self.state()
        for name in state if same_method else ("load", "cells"):
            copy_fields(snapshot.get(name), state[name])
        self.cells.load(state["cells"] if same_method else state["cells"][["soc", "soc_std", "capacity_ah"]])
        self.load["step_s"] = -1  # the decays that it kept may be another model's

    def run(self, steps: Steps, out: Floats) -> None:
        """Take the steps, and write the estimates after each into `out`, of (steps, OUTPUTS, cells)."""
        self.method.run(
            self.tables, self._tuning.array, self.load, self.pack, self.cells.array,
            steps.pack, steps.voltage_v, steps.temperature_c, out,
        )  # fmt: skip


@kernel
def _nothing(constants: Any, load: Any, pack: Any, step: Any) -> None:
    pass


def runner(advance: Any, before: Any = _nothing, after: Any = _nothing) -> Callable[..., None]:
    """Compile a filter's loop over steps and cells.

    `advance(tables, tuning, load, pack, cell, step, reading)` takes WIDTH cells through a step, after the load has
    taken it. `before` and `after(constants, load, pack, step)` do what is needed once a step for the whole string.
    """

    def run(
        tables: Tables, tunings: Records, loads: Records, packs: Records, cells: Records,
        steps: Records, voltage_v: Floats, temperature_c: Floats, out: Floats,
    ) -> None:  # fmt: skip
        constants, load, pack = tables.constants[0], loads[0], packs[0]
        for row in range(len(steps)):
            step, estimates = steps[row], out[row]
            if step.usable:
                before(constants, load, pack, step)
                follow(constants, load, step)
                pack.backwards = 1 - pack.backwards  # so that it begins with the cells that are still in the cache
            first, way = (len(cells) - 1, -1) if pack.backwards else (0, 1)
            for count in range(len(cells)):
                number = first + way * count
                cell = tile(cells, number)
                if count + 1 < len(cells):
                    prefetch(cells, number + way)
                if step.usable:
                    if step.doubt:  # these errors are alike from step to step, so they add up in full
                        grown = math.sqrt(cell.doubt**2 + step.doubt * (step.doubt + 2 * cell.soc_std))
                        cell.doubt = min(grown, UNKNOWN_STD)
                    volts = read(voltage_v, row, number)
                    heard = ~math.isnan(volts)
                    reading = Reading(where(heard, volts, 0.0), read(temperature_c, row, number), heard)
                    advance(tables, tile(tunings, min(number, len(tunings) - 1)), load, pack, cell, step, reading)
                    cell.soc_std += max(uncertainty(tables, cell.soc, SOC_FLOOR) - cell.soc_std, 0.0)
                write(estimates, SOC, number, cell.soc)
                write(estimates, SOC_STD, number, max(cell.soc_std, step.sensor_std))
                write(estimates, RESISTANCE_OHM, number, cell.resistance_ohm)
            if step.usable:
                after(constants, load, pack, step)

    run.__qualname__ = f"{advance.__module__}.{advance.__name__}"  # each filter gets its own files in the cache
    return compiled(run)
