"""The unknowns of a fit as one vector: where each lies, what is believed of it beforehand, and the cell it makes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.ndimage import maximum_filter1d

from cellgauge.cell.interpolation import as_matrix, linear
from cellgauge.fitting.relaxation import GROWTH_PER_K, Relaxations
from cellgauge.numerics.arrays import Floats, Ints

SOC_KNOTS = np.array([0, 0.025, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 1])
"""Steps of 0.1, as in Wang 2026, and finer at the ends, where resistance changes fast."""
_ENDS = np.array([0, 0.0025, 0.005, 0.01, 0.015, 0.02, 0.03, 0.04])
OCV_KNOTS = np.concatenate([_ENDS, np.arange(2, 39) / 40, 1 - _ENDS[::-1]]).round(4)
KNOT_SPACING_K = 12.0
"""About the distance between the tables' rows."""
MIN_OCV_SLOPE_V = 0.005
"""Per unit of SOC. It keeps OCV strictly rising."""
SHIFT_UNIT_V = 0.02
"""The unit of OCV's change with temperature, which makes it about as large as the other unknowns."""

# What roughness costs, where a mean square error of (10 mV)^2 costs 1. Chosen on held-out training logs.
_ROUGH_IN_SOC = 1e-3
"""On a table's slope along SOC."""
_ROUGH_IN_TEMPERATURE = 0.03
"""On a table's curvature along temperature."""
_OCV_SHIFT = 0.2
"""On OCV's change with temperature."""
_ROUGH_HYSTERESIS = 0.3
"""On the slopes of the hysteresis table."""
_ROUGH_OCV = 3.0
"""On the difference between OCV's slope and the first guess's."""
_TIME_CONSTANT_PRIOR = 0.05
"""On the distance of a time constant's logarithm from the first guess."""
_STEEP_V = 5.0
"""Where OCV is steeper than this, per unit of SOC, its slope is held less."""


@dataclass(frozen=True)
class Structure:
    """Which terms a model has."""

    branches: int
    """Besides the ohmic resistance."""
    extended: bool
    """Saturation of the first branch, hysteresis, diffusion and core heating."""


STRUCTURES = {"extended": Structure(4, True), "2rc": Structure(2, False), "1rc": Structure(1, False)}


def temperature_knots(temperature_c: Floats) -> Floats:
    """The temperatures of the tables' rows, spread evenly over those of the samples."""
    low, high = np.percentile(temperature_c, [0.2, 99.8])
    knots = round((high - low) / KNOT_SPACING_K) + 1
    return (np.linspace(low, high, knots) if knots > 1 else np.median(temperature_c, keepdims=True)).round(1)


class Parameters:
    """The layout of the unknowns. An attribute ending in `_at` holds indices. Positive unknowns are logarithms."""

    def __init__(self, structure: Structure, knots_c: Floats, runs: int) -> None:
        self.structure, self.knots_c, self.size = structure, knots_c, 0
        rows, extended = len(knots_c), int(structure.extended)
        self.ocv_at = self._allocate(len(OCV_KNOTS))
        # A resistance for each branch, then OCV's shift with temperature, then hysteresis.
        self.tables_at = self._allocate(structure.branches + 2 + extended, rows * len(SOC_KNOTS))
        self.lead_at = self._allocate(extended * rows)
        self.rise_at = self._allocate(extended * rows)
        # The branches' time constants, then those of diffusion and heating, then hysteresis' rate.
        self.lags_at = self._allocate(structure.branches + 3 * extended)
        self.saturation_at = self._allocate(extended)
        self.start_at = self._allocate(runs)

    def _allocate(self, *shape: int) -> Ints:
        indices = self.size + np.arange(np.prod(shape), dtype=np.int64).reshape(shape)
        self.size += indices.size
        return indices

    def first_guess(self, ocv_v: Floats, relaxations: Relaxations, capacity_ah: float) -> Floats:
        """The vector to start from: the rough OCV, the rests' resistances, and typical values for the rest."""
        values = np.zeros(self.size)
        values[self.ocv_at] = ocv_v
        ohm, lags = relaxations.resistance_ohm, relaxations.time_constant_s
        if self.structure.extended:
            # Each of the two branches found is split in two, so that together they span seconds to half an hour.
            ohm, lags = np.repeat(ohm, [1, 2, 2]) / [1, 2, 2, 2, 2], np.array([1.5, 10, 60, 1000, 100, 200, 20])
            values[self.tables_at[-1]] = np.log(0.005)
            values[self.lead_at] = np.log(36) - GROWTH_PER_K * (self.knots_c - 25)
            values[self.rise_at] = np.log(0.1 / capacity_ah**2) - 0.04 * (self.knots_c - 25)
            values[self.saturation_at] = np.log(0.1)
        colder = np.repeat(GROWTH_PER_K * (25 - self.knots_c), len(SOC_KNOTS))
        values[self.tables_at[: len(ohm)]] = np.log(ohm)[:, None] + colder
        values[self.lags_at] = np.log(lags)
        return values

    def stiffness(self, guess: Floats, ocv_trust: float, start_std: Floats) -> Floats:
        """The matrix K of the penalty d' K d on straying by d from the first guess.

        It keeps the tables smooth, and decides them where no log does.
        """
        rows, columns = len(self.knots_c), len(SOC_KNOTS)
        along_soc = np.kron(np.eye(rows), _roughness(columns, 1))
        along_temperature = np.kron(_roughness(rows, 1), np.eye(columns))
        bend = _roughness(rows, 2) + 0.2 * _roughness(rows, 1)
        twist = np.kron(_roughness(rows, 1), _roughness(columns, 1))
        size = np.eye(rows * columns)
        table = _ROUGH_IN_SOC * along_soc + _ROUGH_IN_TEMPERATURE * (np.kron(bend, np.eye(columns)) + 3 * twist)
        shift = _OCV_SHIFT * (0.1 * size + along_soc + along_temperature)
        blocks = [
            _ocv_stiffness(guess[self.ocv_at], ocv_trust),
            *[table + 2e-5 * size] * (self.structure.branches + 1),
            shift,
        ]
        if self.structure.extended:
            blocks += [table + _ROUGH_HYSTERESIS * (along_soc / rows + along_temperature / columns) + 2e-5 * size]
            blocks += [0.03 * bend + 3e-4 * np.eye(rows)] * 2
        blocks += [_TIME_CONSTANT_PRIOR * np.eye(len(self.lags_at) + len(self.saturation_at))]
        return block_diag(*blocks, np.diag(0.01 / start_std**2))

    def cell_fields(self, values: Floats) -> dict[str, Any]:
        """The fields of a cell file that the fit decides."""
        branches = self.structure.branches
        tables = values[self.tables_at].reshape(-1, len(self.knots_c), len(SOC_KNOTS))
        shift_v = SHIFT_UNIT_V * tables[branches + 1] @ as_matrix(linear(SOC_KNOTS, OCV_KNOTS), len(SOC_KNOTS)).T
        floor_v = MIN_OCV_SLOPE_V * OCV_KNOTS
        ocv_v = np.maximum.accumulate(values[self.ocv_at] + shift_v - floor_v, axis=1) + floor_v
        lags = _rounded(np.exp(values[self.lags_at]))
        parts = [
            {"time_constant_s": lag, "resistance_ohm": _rounded(np.exp(table))}
            for lag, table in zip([0, *lags[:branches]], tables, strict=False)
        ]
        fields: dict[str, Any] = {
            "temperature_c": self.knots_c.tolist(),
            "soc": SOC_KNOTS.tolist(),
            "ocv": {"soc": OCV_KNOTS.tolist(), "voltage_v": ocv_v.round(5).tolist()},
        }
        if self.structure.extended:
            parts[1]["saturation_v"] = _rounded(np.exp(values[self.saturation_at]))[0]
            fields["diffusion"] = {"time_constant_s": lags[-3], "lead_s": _rounded(np.exp(values[self.lead_at]))}
            rise = _rounded(np.exp(values[self.rise_at]))
            fields["core_heating"] = {"time_constant_s": lags[-2], "rise_k_per_a2": rise}
            fields["hysteresis"] = {"rate": lags[-1], "voltage_v": _rounded(np.exp(tables[-1]))}
        return fields | {"branches": sorted(parts, key=lambda part: part["time_constant_s"])}


def _ocv_stiffness(guess_v: Floats, trust: float) -> Floats:
    """It holds OCV's slope near that of the logs' rests, or hysteresis would take it over. Steep ends are left free."""
    widths = np.diff(OCV_KNOTS)
    steepness = maximum_filter1d(np.diff(guess_v) / widths, 3) / _STEEP_V
    slopes = np.diff(np.eye(len(OCV_KNOTS)), axis=0) / np.sqrt(widths * (1 + steepness**2))[:, None]
    return trust * _ROUGH_OCV * slopes.T @ slopes + 1e-4 * np.eye(len(OCV_KNOTS))


def _roughness(knots: int, order: int) -> Floats:
    differences = np.diff(np.eye(knots), order, axis=0)
    return differences.T @ differences


def _rounded(values: Floats) -> Any:
    return np.vectorize(lambda value: float(f"{value:.5g}"))(values).tolist()
