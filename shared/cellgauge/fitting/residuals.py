"""The model's voltage at chosen samples of the runs, and its derivatives by every unknown.

These are the equations of `cell.equations` over whole arrays, on the knots themselves; a test holds the two equal.
"""

from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array

from cellgauge.cell.equations import MAX_RISE_K, clip, decay, relax, resting_hysteresis
from cellgauge.cell.interpolation import lagrange, linear, log_growth_beyond
from cellgauge.cell.tables import SLOPE_BEYOND_V
from cellgauge.fitting.parameters import OCV_KNOTS, SHIFT_UNIT_V, SOC_KNOTS, Parameters
from cellgauge.fitting.runs import Run
from cellgauge.numerics.arrays import Floats, Ints
from cellgauge.numerics.compiled import compiled

_NUDGE = 1e-3

Derivative = tuple[Ints, Floats]
"""For each sample, the unknowns that its voltage depends on and by how much: both (samples, some)."""


class Residuals:
    """The model at the chosen samples, as a function of the vector of unknowns."""

    def __init__(self, parameters: Parameters, runs: list[Run], rows: list[Ints]) -> None:
        """`rows` chooses the samples of each run. The load is followed through all of them."""
        self.parameters, self._runs, self._rows = parameters, runs, rows
        self.run = np.repeat(np.arange(len(runs)), [len(chosen) for chosen in rows])
        self.voltage_v = self._pick([run.voltage_v for run in runs])
        self._current_a = self._pick([run.current_a for run in runs])
        self._soc = self._pick([run.soc for run in runs])
        self._temperature_c = self._pick([run.temperature_c for run in runs])
        self._over_sensor = lagrange(parameters.knots_c, self._temperature_c)
        self._lagged = lru_cache(32)(self._lag_all)

    def _pick(self, arrays: list[Floats]) -> Floats:
        return np.concatenate([array[rows] for array, rows in zip(arrays, self._rows, strict=True)])

    def _lag_all(self, kind: str, constant: float) -> Floats:
        lagged = []
        for run in self._runs:
            out = np.empty(len(run))
            if kind == "hysteresis":
                _play(run.current_a * run.step_s * constant / 3600 / run.capacity_ah, run.soc[0], out)
            else:
                _lag(run.current_a**2 if kind == "heating" else run.current_a, run.step_s, constant, out)
            lagged.append(out)
        return self._pick(lagged)

    def model_v(self, values: Floats) -> Floats:
        """The model's voltage at each chosen sample."""
        return self._evaluate(values, None)

    def derivative(self, values: Floats) -> Derivative:
        """The sparse Jacobian of `model_v`. Time constants and heating are differentiated numerically."""
        at = self.parameters
        parts: list[Derivative] = []
        voltage_v = self._evaluate(values, parts)

        def nudged(indices: Ints) -> Floats:
            other = values.copy()
            other[indices] += _NUDGE
            return ((self.model_v(other) - voltage_v) / _NUDGE)[:, None]

        parts += [(np.full((len(voltage_v), 1), index), nudged(index)) for index in at.lags_at]
        if at.structure.extended:
            index, weight = self._over_sensor
            parts.append((at.rise_at[index], weight * nudged(at.rise_at)))
        return np.hstack([index for index, _ in parts]), np.hstack([slope for _, slope in parts])

    def _evaluate(self, values: Floats, parts: list[Derivative] | None) -> Floats:
        """The voltage. Given `parts`, it also adds to them the derivatives that have a closed form."""
        at, branches, extended = self.parameters, self.parameters.structure.branches, self.parameters.structure.extended
        lags = np.exp(values[at.lags_at])
        sensor_index, sensor_weight = self._over_sensor
        temperature_c, lead = self._temperature_c, np.zeros(len(self.run))
        if extended:
            lead_s, rise = (np.exp((values[i][sensor_index] * sensor_weight).sum(1)) for i in (at.lead_at, at.rise_at))
            capacity_ah = np.array([run.capacity_ah for run in self._runs])[self.run]
            lead = lead_s * self._lagged("current", lags[-3]) / 3600 / capacity_ah
            temperature_c = temperature_c + np.minimum(rise * self._lagged("heating", lags[-2]), MAX_RISE_K)
        surface_soc = self._soc + values[at.start_at][self.run] + lead

        row_index, row_weight = lagrange(at.knots_c, temperature_c)
        soc_index, soc_weight = linear(SOC_KNOTS, surface_soc)
        index = (row_index[:, :, None] * len(SOC_KNOTS) + soc_index[:, None, :]).reshape(-1, 6)
        weight = (row_weight[:, :, None] * soc_weight[:, None, :]).reshape(-1, 6)
        shape = (len(index), at.tables_at.shape[1])
        looked_up = csr_array((weight.ravel(), index.ravel(), np.arange(0, weight.size + 1, 6)), shape)
        tables = (looked_up @ values[at.tables_at].T).T

        branch_a = np.stack([self._current_a, *(self._lagged("current", lag) for lag in lags[:branches])])
        # Each table's part of the voltage, and that part's derivative by the table's value.
        parts_v = [*(np.exp(tables[: branches + 1] + log_growth_beyond(at.knots_c, temperature_c)) * branch_a)]
        by_table = [*parts_v, np.full(len(lead), SHIFT_UNIT_V)]
        parts_v.append(SHIFT_UNIT_V * tables[branches + 1])
        if extended:
            saturation_v = np.exp(values[at.saturation_at])
            ratio = parts_v[1] / saturation_v
            parts_v[1], by_table[1] = saturation_v * np.arcsinh(ratio), parts_v[1] / np.sqrt(1 + ratio**2)
            parts_v.append(np.exp(tables[-1]) * self._lagged("hysteresis", lags[-1]))
            by_table.append(parts_v[-1])
        ocv_index, ocv_weight = linear(OCV_KNOTS, surface_soc)
        ocv_v = values[at.ocv_at][ocv_index]
        beyond = surface_soc - surface_soc.clip(0, 1)

        if parts is not None:
            steps = np.diff(values[at.tables_at][:, index].reshape(len(tables), -1, 3, 2))[..., 0]
            by_soc = (np.array(by_table) * (steps * row_weight).sum(-1)).sum(0) / np.diff(SOC_KNOTS[soc_index])[:, 0]
            by_soc = np.where(beyond, SLOPE_BEYOND_V, by_soc + (np.diff(ocv_v) / np.diff(OCV_KNOTS[ocv_index]))[:, 0])
            parts.append((at.ocv_at[ocv_index], ocv_weight))
            parts += [(table[index], weight * by[:, None]) for table, by in zip(at.tables_at, by_table, strict=True)]
            parts.append((at.start_at[self.run, None], by_soc[:, None]))
            if extended:
                parts.append((at.lead_at[sensor_index], sensor_weight * (by_soc * lead)[:, None]))
                parts.append((np.tile(at.saturation_at, (len(lead), 1)), (parts_v[1] - by_table[1])[:, None]))
        return (ocv_v * ocv_weight).sum(1) + SLOPE_BEYOND_V * beyond + np.sum(parts_v, axis=0)


@compiled
def _lag(target: Floats, step_s: Floats, time_constant_s: float, out: Floats) -> None:
    value = 0.0
    for row in range(len(target)):
        value = out[row] = relax(value, target[row], decay(step_s[row], time_constant_s))


@compiled
def _play(moved: Floats, initial_soc: float, out: Floats) -> None:
    at_start = resting_hysteresis(initial_soc)
    low, high = -1.0, 1.0
    for row in range(len(moved)):
        low, high = clip(low + moved[row], -1.0, 1.0), clip(high + moved[row], -1.0, 1.0)
        out[row] = low + (high - low) * (1 + at_start) / 2
