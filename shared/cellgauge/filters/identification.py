"""Identifying a one-branch circuit while it runs: IFRMTC (Guo 2026, section II-C), with FRLS as its baseline.

The regression is Eq. 5: d = w . (last d, current, last current), where d is the circuit's voltage. Each signal is
divided by its sensor's noise, so that all are equally noisy, as the errors-in-variables model of Eq. 14 assumes.
"""

import math
from typing import Annotated

from cellgauge.cell.equations import clip
from cellgauge.filters.algebra import Matrix, Vector, cholesky, dot, solve
from cellgauge.filters.base import CellState, Setting, settings_of
from cellgauge.numerics.compiled import kernel
from cellgauge.numerics.records import CompiledRecord, Shape, StoredAs
from cellgauge.numerics.simd import Lanes, Mask, exp, log, where, zeros

WEIGHTS = 3
"""Of the regression."""
WARM_UP = 50
"""The number of first samples that are fitted by plain least squares, as the paper's Remark 2 advises."""
RIDGE = 1.0
"""The penalty on a change of the weights. It holds them in any direction that the load does not excite."""
TIME_CONSTANT_S = (0.2, 500.0)
"""The range in which an identified time constant is believed. Set by hand."""


class IdentificationTuning(CompiledRecord):
    """The settings of IFRMTC."""

    memory_s: Annotated[Lanes, Setting(333.0, 50.0, 5000.0)]  # the paper's forgetting factor, 0.997, at 1 Hz
    sensor_v: Annotated[Lanes, Setting(0.002, 0.0002, 0.02)]  # the two sensors' noise
    sensor_c_rate: Annotated[Lanes, Setting(0.005, 0.0005, 0.1)]
    identifying_width: Annotated[Lanes, Setting(2.0, 1.05, 20.0)]  # of the kernel, in standard deviations
    frls: Annotated[Lanes, Setting(0.0)]  # 1 for plain least squares with the same forgetting


class IdentifyingCell(CellState):
    """The regression's sums, and the last circuit that was plausible."""

    weights: Annotated[Vector, Shape(WEIGHTS)]
    autocorrelation: Annotated[Matrix, Shape(WEIGHTS, WEIGHTS), StoredAs("products")]  # R1 of Eq. 18
    cross_correlation: Annotated[Vector, Shape(WEIGHTS), StoredAs("with_output")]  # p of Eq. 20
    squared_errors: Annotated[Lanes, StoredAs("squares")]  # -R2 of Eq. 19
    error_scale: Annotated[Lanes, StoredAs("usual_error")]  # a robust running estimate of the error's deviation
    last_v: Lanes
    had_voltage: Annotated[Lanes, StoredAs("last_heard")]  # 1 if `last_v` was measured
    regressions: Lanes  # how many samples have been fitted
    ohmic_ohm: Lanes
    branch_ohm: Lanes
    time_constant_s: Lanes  # 0 until a circuit has been plausible


SETTINGS = settings_of(IdentificationTuning)


@kernel
def adapted_width(width: Lanes, error: Lanes) -> Lanes:
    """The kernel's width by Eq. 12, for an error in standard deviations."""
    return max(2 * width - exp(log(max(2 * width - 1, 1.0)) * exp(-(error**2) / 2)), width)


@kernel
def identify(
    tuning: IdentificationTuning,
    cell: IdentifyingCell,
    circuit_v: Lanes,
    has_voltage: Mask,
    current_a: float,
    last_a: float,
    period_s: float,
) -> None:
    """Fit one more sample. `period_s` is 0 if its step was not of the usual length, for which the weights hold."""
    sensor_a, inputs, weights = tuning.sensor_c_rate * cell.capacity_ah, zeros(WEIGHTS), cell.weights
    inputs[0], inputs[1], inputs[2] = cell.last_v / tuning.sensor_v, current_a / sensor_a, last_a / sensor_a
    output, plain = circuit_v / tuning.sensor_v, (tuning.frls > 0) | (cell.regressions < WARM_UP)
    usable = has_voltage & (cell.had_voltage > 0) & (period_s > 0)
    cell.last_v, cell.had_voltage = circuit_v, where(has_voltage, 1.0, 0.0)

    error, norm2 = output - dot(weights, inputs), 1 + dot(weights, weights)
    total_error = abs(error) / math.sqrt(norm2)
    scaled = total_error / max(cell.error_scale, 1.0)
    weight = where(plain, 1.0, exp(-((scaled / adapted_width(tuning.identifying_width, scaled)) ** 2) / 2))  # Eq. 15
    weight, decay = where(usable, weight, 0.0), where(usable, exp(-period_s / tuning.memory_s), 1.0)
    scale_sample = 1.25 * min(total_error, 4 * max(cell.error_scale, 1.0))
    cell.error_scale += where(usable, 0.02 * (scale_sample - cell.error_scale), 0.0) + 1e-30
    cell.regressions += where(usable, 1.0, 0.0)
    cell.squared_errors = decay * cell.squared_errors + where(plain, 0.0, weight * error**2) + 1e-30  # Eq. 22

    matrix, root, solved = zeros(WEIGHTS, WEIGHTS), zeros(WEIGHTS, WEIGHTS), zeros(WEIGHTS)
    for row in range(WEIGHTS):
        for column in range(row + 1):
            product = (
                decay * cell.autocorrelation[row, column] + weight * inputs[row] * inputs[column] + 1e-30
            )  # Eq. 21
            matrix[row, column] = cell.autocorrelation[row, column] = product
        cell.cross_correlation[row] = (
            decay * cell.cross_correlation[row] + weight * inputs[row] * output + 1e-30
        )  # Eq. 23
        solved[row] = cell.cross_correlation[row] + RIDGE * weights[row]
        matrix[row, row] += RIDGE - cell.squared_errors / norm2
    cholesky(matrix, root)
    solve(root, solved)  # Eq. 17, directly
    # Taking the noise off a load that has not varied leaves nothing to solve.
    solvable = usable & (min(min(root[0, 0], root[1, 1]), root[2, 2]) ** 2 > RIDGE / 2)
    for row in range(WEIGHTS):
        weights[row] = where(solvable, clip(solved[row], -1e6, 1e6) + 1e-30, weights[row])
    _read_circuit(cell, solvable & (cell.regressions >= WARM_UP), tuning.sensor_v / sensor_a, period_s)


@kernel
def _read_circuit(cell: IdentifyingCell, solved: Mask, unit_ohm: Lanes, period_s: float) -> None:
    """In place of Eq. 6, the exact inverse for a current that holds through each step. The total is the same."""
    decay = clip(cell.weights[0], 1e-3, 1 - 1e-9)
    ohmic_ohm = -unit_ohm * cell.weights[2] / decay
    branch_ohm = unit_ohm * (cell.weights[1] + cell.weights[2]) / (1 - decay) - ohmic_ohm
    time_constant_s = -period_s / log(decay)
    plausible = solved & (ohmic_ohm > 0) & (branch_ohm > 0)
    plausible = plausible & (time_constant_s > TIME_CONSTANT_S[0]) & (time_constant_s < TIME_CONSTANT_S[1])
    cell.ohmic_ohm = where(plausible, ohmic_ohm, cell.ohmic_ohm)
    cell.branch_ohm = where(plausible, branch_ohm, cell.branch_ohm)
    cell.time_constant_s = where(plausible, time_constant_s, cell.time_constant_s)
