"""What all filters share: their records, and one compiled loop over a block of steps."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, Any, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from cellgauge.cell.equations import EcmState, look_up_uncertainty, new_ecm_state, propagate_ecm
from cellgauge.cell.schema import Cell
from cellgauge.cell.tables import RESISTANCE, ROOM, SOC_FLOOR, SOC_STEPS, CellConstants, Tables
from cellgauge.errors import CellgaugeError, choices
from cellgauge.numerics.arrays import Floats, Records, copy_fields
from cellgauge.numerics.compiled import Binder, compiled, kernel
from cellgauge.numerics.records import CompiledRecord, StoredAs, dtype_of, fields_of, notes_of, stored_view
from cellgauge.numerics.simd import WIDTH, Lanes, Mask, Tiles, prefetch, read, tile, where, write
from cellgauge.signals.screening import Step, Steps

UNKNOWN_STD = 0.29
"""The standard deviation of an SOC that is uniform from 0 to 1: 1 / sqrt(12)."""
GUESS_STD = 0.2
"""The standard deviation of a user's initial SOC. Set by hand, wide enough for the voltage to overrule the guess."""
GAP_VARIANCE_PER_S = 0.005**2 / 3600
"""SOC's process noise during a gap, in which the cell is taken to have rested: half a point in an hour. Set by hand."""

SOC, SOC_STD, RESISTANCE_OHM = range(3)
"""The rows of a step's estimates."""
OUTPUTS = 3


class CellState(CompiledRecord):
    """What every filter keeps for each cell. A filter's own record adds to it."""

    soc: Lanes  # as reported. Until the first voltage, `soc` and `soc_std` are the initial guess.
    soc_std: Lanes
    resistance_ohm: Lanes  # that a load of a few minutes meets
    capacity_ah: Lanes
    pending_soc_std: Annotated[Lanes, StoredAs("doubt")]  # process noise that the next prediction is to add to SOC
    voltages_used: Annotated[Lanes, StoredAs("voltages")]
    lane_weight: Annotated[Lanes, StoredAs("say")]  # in means over the string, so that spare lanes add nothing
    # The filter's corrections to the model, from which the power limits predict voltage.
    error_v: Lanes  # added to the model's voltage
    resistance_scale: Lanes  # the factor on the overpotential
    hysteresis_at_start: Lanes  # the hysteresis state at the first sample, in -1..1


class StringState(CompiledRecord):
    """What every filter keeps once for the whole string. A filter's own record adds to it."""

    offset_a: float  # the current sensor's estimated offset, or 0 for a filter that has no such state
    backwards: float  # 1 if the last step took the cells in reverse order


AnyTuning = TypeVar("AnyTuning", bound=CompiledRecord)
AnyString = TypeVar("AnyString", bound=StringState)
AnyCell = TypeVar("AnyCell", bound=CellState)


@dataclass(frozen=True)
class Setting:
    """A tuning parameter's default, and the range that tuning may search. With no range, tuning leaves it alone."""

    default: float
    low: float = math.nan
    high: float = math.nan


def settings_of(tuning: type[CompiledRecord]) -> dict[str, Setting]:
    """The fields of a tuning record that are marked with a `Setting`. Their names are keys of the cell file."""
    return notes_of(tuning, Setting)


@dataclass(frozen=True)
class Method:
    """One kind of filter: its name, its settings, its compiled code and the records that the code works on."""

    name: str
    settings: Mapping[str, Setting]
    run: Callable[..., None]
    """From `runner`."""
    cell_record: type[CellState] = CellState
    string_record: type[StringState] = StringState
    like: str = ""
    """The filter whose tuning serves for the settings that the two have in common, until this one has its own."""
    fixed: Mapping[str, float] = field(default_factory=dict)
    """Settings of the code that this method does not offer."""
    on_swap: Callable[[Records, float], None] | None = None
    """Changes the cells' records when the model is swapped, given the new one's resistance over the old one's."""

    def tuning_in(self, tunings: Mapping[str, Mapping[str, float]]) -> dict[str, float]:
        """This filter's settings, out of a cell file's `tuning`."""
        borrowed = {name: value for name, value in tunings.get(self.like, {}).items() if name in self.settings}
        return borrowed | dict(tunings.get(self.name, {}))

    def for_cell(self, cell: Cell) -> Self:
        """This method, with whatever it needs from a cell file besides the tables and its tuning."""
        return self

    def start(
        self, tables: Tables, cells: int, tuning: Mapping[str, Floats | float], initial_soc: Floats | float | None
    ) -> "Filter":
        """A new filter for a string of `cells`. With no `initial_soc`, it starts from the first voltage."""
        return Filter(self, tables, cells, tuning, initial_soc)


class Measurement(NamedTuple):
    """One sample's readings of the cells in a tile."""

    voltage_v: Lanes
    """Finite, but meaningless where not `has_voltage`."""
    temperature_c: Lanes
    has_voltage: Mask


class Filter:
    """A running filter: one method's state for one string.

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
        self.ecm = new_ecm_state()
        self.string: Records = np.zeros(1, dtype_of(method.string_record))
        self.cells = Tiles(cells, fields_of(method.cell_record))
        self.cells["soc"] = 0.5 if initial_soc is None else initial_soc
        self.cells["soc_std"] = UNKNOWN_STD if initial_soc is None else GUESS_STD
        self.cells["capacity_ah"] = tables.constants["capacity_ah"]
        self.cells["resistance_scale"] = 1
        self.cells["lane_weight"] = 0 if rivals else np.append(np.ones(cells - 1), 1 / (1 + -cells % WIDTH))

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
        self.ecm["step_s"] = -1  # the cached decays are the old model's

    def set_capacity(self, capacity_ah: Floats) -> None:
        """Count against new capacities, (cells,). SOC stays where it is, but becomes less certain."""
        change = np.abs(np.log(capacity_ah / self.cells["capacity_ah"]))
        self.cells["pending_soc_std"] = np.where(
            self.cells["voltages_used"] > 0, np.minimum(change / 2, UNKNOWN_STD), 0
        )
        self.cells["capacity_ah"] = capacity_ah

    def state(self) -> dict[str, NDArray[Any]]:
        """The arrays of a snapshot, under their stored names. "cells" is a copy, and the others are not."""
        string = stored_view(self.string, self.method.string_record)
        return {"load": self.ecm, "pack": string, "cells": stored_view(self.cells.records(), self.method.cell_record)}

    def restore(self, snapshot: Mapping[str, NDArray[Any]], same_method: bool = True) -> None:
        """Go on from a snapshot. From one of another method, SOC carries over as a guess, with the capacity."""
        state = self.state()
        for name in state if same_method else ("load", "cells"):
            copy_fields(snapshot.get(name), state[name])
        cells = state["cells"].view(dtype_of(self.method.cell_record))
        self.cells.load(cells if same_method else cells[["soc", "soc_std", "capacity_ah"]])
        self.ecm["step_s"] = -1  # the cached decays may be another model's

    def run(self, steps: Steps, out: Floats) -> None:
        """Filter the steps, and write the estimates after each into `out`, of (steps, OUTPUTS, cells)."""
        self.prepare(steps, out)()

    def prepare(self, steps: Steps, out: Floats, bind: Binder = partial) -> Callable[[], None]:
        """A call that filters whatever `steps` then holds, as `run` does. It is valid until `swap_tables`."""
        return bind(
            self.method.run, self.tables, self._tuning.array, self.ecm, self.string, self.cells.array,
            steps.string, steps.voltage_v, steps.temperature_c, out,
        )  # fmt: skip


def _do_nothing(constants: CellConstants, ecm: EcmState, string: StringState, step: Step) -> None:
    pass


def runner(
    advance: Callable[[Tables, AnyTuning, EcmState, AnyString, AnyCell, Step, Measurement], None],
    before: Callable[[CellConstants, EcmState, AnyString, Step], None] | None = None,
    after: Callable[[CellConstants, EcmState, AnyString, Step], None] | None = None,
) -> Callable[..., None]:
    """Compile a filter's loop over steps and cells.

    In each step, `before` runs once, the circuit's state is propagated, `advance` runs for each tile of WIDTH cells,
    and `after` runs once.
    """
    # A kernel for each filter: numba would pass a shared one a longer record as a shorter, and warn of it.
    do_nothing = kernel(_do_nothing)
    before, after = before or do_nothing, after or do_nothing

    def run(
        tables: Tables, tunings: Records, ecm_states: Records, strings: Records, cells: Records,
        steps: Records, voltage_v: Floats, temperature_c: Floats, out: Floats,
    ) -> None:  # fmt: skip
        constants, ecm, string = tables.constants[0], ecm_states[0], strings[0]
        for row in range(len(steps)):
            step, estimates = steps[row], out[row]
            if step.usable:
                before(constants, ecm, string, step)
                propagate_ecm(constants, ecm, step)
                string.backwards = 1 - string.backwards  # so that it begins with the cells that are still in the cache
            first, direction = (len(cells) - 1, -1) if string.backwards else (0, 1)
            for count in range(len(cells)):
                number = first + direction * count
                cell: AnyCell = tile(cells, number)
                if count + 1 < len(cells):
                    prefetch(cells, number + direction)
                if step.usable:
                    if step.added_soc_std:  # these errors are alike from step to step, so they add up in full
                        grown = math.sqrt(
                            cell.pending_soc_std**2 + step.added_soc_std * (step.added_soc_std + 2 * cell.soc_std)
                        )
                        cell.pending_soc_std = min(grown, UNKNOWN_STD)
                    volts = read(voltage_v, row, number)
                    has_voltage = ~math.isnan(volts)
                    measurement = Measurement(
                        where(has_voltage, volts, 0.0), read(temperature_c, row, number), has_voltage
                    )
                    advance(tables, tile(tunings, min(number, len(tunings) - 1)), ecm, string, cell, step, measurement)
                    cell.soc_std += max(look_up_uncertainty(tables, cell.soc, SOC_FLOOR) - cell.soc_std, 0.0)
                write(estimates, SOC, number, cell.soc)
                write(estimates, SOC_STD, number, max(cell.soc_std, step.sensor_std))
                write(estimates, RESISTANCE_OHM, number, cell.resistance_ohm)
            if step.usable:
                after(constants, ecm, string, step)

    run.__qualname__ = f"{advance.__module__}.{advance.__name__}"  # each filter gets its own files in the cache
    return compiled(run)
