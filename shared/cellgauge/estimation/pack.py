"""What a series string can do, as its weakest cell limits it."""

from dataclasses import dataclass, replace

import numpy as np

from cellgauge.cell.equations import AS_MEASURED, advance_ecm, evaluate_ecm, hysteresis
from cellgauge.cell.schema import Cell
from cellgauge.cell.tables import SOC_GRID, CellConstants, Tables
from cellgauge.filters.base import CellState, Filter
from cellgauge.numerics.arrays import Floats, Ints, Records
from cellgauge.numerics.compiled import compiled, subroutine
from cellgauge.numerics.records import fields_of
from cellgauge.signals.samples import REST_C_RATE
from cellgauge.signals.screening import Screen

_COMMON_FIELDS = [name for name, *_ in fields_of(CellState)]
HORIZONS_S = (2, 10, 30)
"""The durations for which power limits are given."""
UNPROVEN_C_RATE = 0.2
"""Lithium cells are rated at about this current, so every pack is taken to bear it."""


@dataclass(frozen=True)
class PowerLimit:
    """The largest constant current that keeps every cell within its voltage and SOC limits, and the power at its end.

    All are positive. No current is larger than `current_limits_a` allows.
    """

    horizon_s: int
    discharge_a: float
    discharge_w: float
    charge_a: float
    charge_w: float


@dataclass(frozen=True)
class PackState:
    """The state of a series string as a whole."""

    soc: float
    """0 when the first cell is empty, 1 when the first is full."""
    soc_std: float
    soe: float
    usable_ah: float
    usable_wh: float
    """What is stored above the point where the first cell is empty."""
    imbalance: float
    """The highest SOC of a cell less the lowest."""
    limiting_cell: int
    """The cell that will be empty first, counting from 1."""
    limiting_cell_charging: int
    """The cell that will be full first."""
    time_to_empty_s: float | None
    time_to_full_s: float | None
    """At the mean current of the last minutes; None where that flows the other way, or not at all."""
    power_limits: tuple[PowerLimit, ...]

    def in_series(self, times: int) -> "PackState":
        """The state of `times` such strings in series."""
        limits = (
            replace(limit, discharge_w=times * limit.discharge_w, charge_w=times * limit.charge_w)
            for limit in self.power_limits
        )
        return replace(self, usable_wh=times * self.usable_wh, power_limits=tuple(limits))


@dataclass(frozen=True)
class Usable:
    """The charge between the first cell to be empty and the first to be full. Each is (samples,)."""

    soc: Floats
    soc_std: Floats
    soe: Floats
    window_ah: Floats
    held_wh: Floats
    emptiest: Ints
    fullest: Ints

    @classmethod
    def joined(cls, parts: "list[Usable]") -> "Usable":
        """The parts, one after another."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def usable(soc: Floats, soc_std: Floats, capacity_ah: Floats, energy_v: Floats, summed: int | None = None) -> Usable:
    """The string's usable window, from arrays of (samples, cells). The first `summed` cells hold the energy.

    `energy_v` is from `stored_energy_v`. A string of one cell gets that cell's own figures.
    """
    held_ah, room_ah, std_ah = soc * capacity_ah, (1 - soc) * capacity_ah, soc_std * capacity_ah
    rows, emptiest, fullest = np.arange(len(soc)), held_ah.argmin(axis=1), room_ah.argmin(axis=1)
    out_ah, in_ah = held_ah[rows, emptiest], room_ah[rows, fullest]
    window_ah = np.maximum(out_ah + in_ah, 1e-12)
    empty_wh, now_wh, full_wh = (
        (capacity_ah * np.interp(soc + moved_ah[:, None] / capacity_ah, SOC_GRID, energy_v))[:, :summed].sum(axis=1)
        for moved_ah in (-out_ah, 0 * out_ah, in_ah)
    )
    # The error of the emptiest cell counts near empty and that of the fullest near full; they are alike in sign.
    std = (std_ah[rows, emptiest] * in_ah + std_ah[rows, fullest] * out_ah) / window_ah**2
    soe = (now_wh - empty_wh) / np.maximum(full_wh - empty_wh, 1e-12)
    held_wh = np.maximum(now_wh - empty_wh, 0)
    return Usable(out_ah / window_ah, std.clip(0, 0.5), soe.clip(0, 1), window_ah, held_wh, emptiest, fullest)


def current_limits_a(
    cell: Cell, shown_a: tuple[float, float], max_discharge_a: float | None, max_charge_a: float | None
) -> tuple[float, float]:
    """The largest discharge, as a negative current, and the largest charge.

    A cell that was tested is held to its tests and to the owner's limits. Of another, nothing says what its joints,
    fuse and BMS bear but the owner's limits, or else the currents that the pack has shown.
    """
    limits_a = []
    sides = zip((-1, 1), cell.coverage.current_a, shown_a, (max_discharge_a, max_charge_a), strict=True)
    for side, tested_a, peak_a, owners_a in sides:
        if cell.uncertainty:
            limits_a.append(owners_a or max(abs(peak_a), UNPROVEN_C_RATE * cell.capacity_ah))
        else:
            limits_a.append(min(max(side * tested_a, 0.0), owners_a or np.inf))
    return -limits_a[0], limits_a[1]


def describe_pack(
    state: Filter, soc_std: Floats, energy_v: Floats, screen: Screen, limits_a: tuple[float, float], summed: int
) -> PackState:
    """The string's state and power limits now. The first `summed` cells make up the energy and the power."""
    cells = state.cells.records(_COMMON_FIELDS)
    pack = usable(cells["soc"][None], soc_std[None], cells["capacity_ah"][None], energy_v, summed)
    soc, window_ah = float(pack.soc[0]), float(pack.window_ah[0])
    mean_a = screen.mean_current_a - float(state.string["offset_a"][0])
    resting_a = REST_C_RATE * cells["capacity_ah"].mean()
    return PackState(
        soc=soc,
        soc_std=float(pack.soc_std[0]),
        soe=float(pack.soe[0]),
        usable_ah=soc * window_ah,
        usable_wh=float(pack.held_wh[0]),
        imbalance=float(np.ptp(cells["soc"])),
        limiting_cell=int(pack.emptiest[0]) + 1,
        limiting_cell_charging=int(pack.fullest[0]) + 1,
        time_to_empty_s=3600 * soc * window_ah / -mean_a if mean_a < -resting_a else None,
        time_to_full_s=3600 * (1 - soc) * window_ah / mean_a if mean_a > resting_a else None,
        power_limits=tuple(_power_limit(state, cells, summed, screen, each, limits_a) for each in HORIZONS_S),
    )


def _power_limit(
    state: Filter, cells: Records, summed: int, screen: Screen, horizon_s: int, limits_a: tuple[float, float]
) -> PowerLimit:
    arguments = (state.tables, state.ecm, state.ecm.copy(), cells, summed, screen.temperature_c, float(horizon_s))
    discharge_a, discharge_w = _limit(*arguments, limits_a[0])
    charge_a, charge_w = _limit(*arguments, limits_a[1])
    return PowerLimit(horizon_s, abs(discharge_a), abs(discharge_w), charge_a, charge_w)


@subroutine
def _after(
    tables: Tables, ecm_states: Records, trial: Records, cells: Records, summed: int,
    temperature_c: Floats, step_s: float, current_a: float,
) -> tuple[bool, float]:  # fmt: skip
    """Whether every cell bears this current for this long, and the string's voltage then."""
    constants: CellConstants = tables.constants[0]
    trial[0] = ecm_states[0]
    advance_ecm(constants, trial[0], current_a, step_s)
    borne, string_v = True, 0.0
    for number in range(len(cells)):
        cell: CellState = cells[number]
        soc = cell.soc + current_a * step_s / 3600 / cell.capacity_ah
        terms = evaluate_ecm(tables, trial[0], soc, temperature_c[number], AS_MEASURED)
        voltage_v = terms.ocv_v + cell.resistance_scale * (terms.fast_v + terms.slow_v) + cell.error_v
        voltage_v += terms.hysteresis_v * hysteresis(trial[0], cell.hysteresis_at_start)
        borne &= voltage_v > 0  # a model that does not fit the pack may predict any voltage
        if current_a < 0:
            borne &= voltage_v >= constants.min_voltage_v and soc >= 0
        else:
            borne &= voltage_v <= constants.max_voltage_v and soc <= 1
        string_v += voltage_v * (number < summed)
    return borne, string_v


@compiled
def _limit(
    tables: Tables, ecm_states: Records, trial: Records, cells: Records, summed: int,
    temperature_c: Floats, step_s: float, most_a: float,
) -> tuple[float, float]:  # fmt: skip
    """The current between 0 and `most_a` at which the first cell reaches a limit, by bisection, and its power."""
    safe_a, safe_w, unsafe_a, current_a = 0.0, 0.0, most_a, most_a
    for _ in range(14):
        borne, string_v = _after(tables, ecm_states, trial, cells, summed, temperature_c, step_s, current_a)
        if borne:
            safe_a, safe_w = current_a, current_a * string_v
        else:
            unsafe_a = current_a
        if safe_a == unsafe_a:
            break
        current_a = (safe_a + unsafe_a) / 2
    return safe_a, safe_w
