"""Identifying a one-branch circuit while it runs: IFRMTC (Guo 2026, section II-C), with FRLS as its baseline.

The regression is Eq. 5: d = w . (last d, current, last current), where d is the circuit's voltage. Each signal is
divided by its sensor's noise, so that all are equally noisy, as the errors-in-variables model of Eq. 14 assumes.
"""

import math
from typing import Any

from cellgauge.cell.equations import clip
from cellgauge.filters.algebra import cholesky, dot, solve
from cellgauge.filters.base import Setting
from cellgauge.numerics.compiled import kernel
from cellgauge.numerics.simd import Field, Lanes, Mask, exp, log, where, zeros

SETTINGS = {
    "memory_s": Setting(333.0, 50.0, 5000.0),  # the paper's forgetting factor, 0.997, at a sample a second
    "sensor_v": Setting(0.002, 0.0002, 0.02),
    "sensor_c_rate": Setting(0.005, 0.0005, 0.1),
    "identifying_width": Setting(2.0, 1.05, 20.0),
    "frls": Setting(0.0),  # 1 for plain least squares with the same forgetting
}
WEIGHTS = 3
FIELDS: list[Field] = [
    ("weights", WEIGHTS),
    ("products", WEIGHTS, WEIGHTS),  # R1 of Eq. 18
    ("with_output", WEIGHTS),  # p of Eq. 20
    "squares",  # -R2 of Eq. 19
    "usual_error",
    "last_v",
    "last_heard",
    "regressions",
    # The last circuit that was plausible. Until there is one, its time constant is 0.
    "ohmic_ohm",
    "branch_ohm",
    "time_constant_s",
]
WARM_UP = 50
"""Remark 2: at first the weights are plain least squares."""
RIDGE = 1.0
"""It holds the weights where they are in any direction that the load does not excite."""
TIME_CONSTANT_S = (0.2, 500.0)


@kernel
def adapted_width(width: Lanes, error: Lanes) -> Lanes:
    """Eq. 12, for an error in standard deviations."""
    return max(2 * width - exp(log(max(2 * width - 1, 1.0)) * exp(-(error**2) / 2)), width)


@kernel
def identify(
    tuning: Any, cell: Any, circuit_v: Lanes, heard: Mask, current_a: float, last_a: float, period_s: float
) -> None:
    """Take one sample. `period_s` is 0 if its step was not of the usual length, which the weights are bound to."""
    sensor_a, inputs, weights = tuning.sensor_c_rate * cell.capacity_ah, zeros(WEIGHTS), cell.weights
    inputs[0], inputs[1], inputs[2] = cell.last_v / tuning.sensor_v, current_a / sensor_a, last_a / sensor_a
    output, plain = circuit_v / tuning.sensor_v, (tuning.frls > 0) | (cell.regressions < WARM_UP)
    usable = heard & (cell.last_heard > 0) & (period_s > 0)
    cell.last_v, cell.last_heard = circuit_v, where(heard, 1.0, 0.0)

    error, norm2 = output - dot(weights, inputs), 1 + dot(weights, weights)
    total_error = abs(error) / math.sqrt(norm2)
    scaled = total_error / max(cell.usual_error, 1.0)
    weight = where(plain, 1.0, exp(-((scaled / adapted_width(tuning.identifying_width, scaled)) ** 2) / 2))  # Eq. 15
    weight, kept = where(usable, weight, 0.0), where(usable, exp(-period_s / tuning.memory_s), 1.0)
    usual = 1.25 * min(total_error, 4 * max(cell.usual_error, 1.0))
    cell.usual_error += where(usable, 0.02 * (usual - cell.usual_error), 0.0) + 1e-30
    cell.regressions += where(usable, 1.0, 0.0)
    cell.squares = kept * cell.squares + where(plain, 0.0, weight * error**2) + 1e-30  # Eq. 22

    matrix, root, solved = zeros(WEIGHTS, WEIGHTS), zeros(WEIGHTS, WEIGHTS), zeros(WEIGHTS)
    for row in range(WEIGHTS):
        for column in range(row + 1):
            product = kept * cell.products[row, column] + weight * inputs[row] * inputs[column] + 1e-30  # Eq. 21
            matrix[row, column] = cell.products[row, column] = product
        cell.with_output[row] = kept * cell.with_output[row] + weight * inputs[row] * output + 1e-30  # Eq. 23
        solved[row] = cell.with_output[row] + RIDGE * weights[row]
        matrix[row, row] += RIDGE - cell.squares / norm2
    cholesky(matrix, root)
    solve(root, solved)  # Eq. 17, directly
    # Taking the noise off a load that has not varied leaves nothing to solve.
    solvable = usable & (min(min(root[0, 0], root[1, 1]), root[2, 2]) ** 2 > RIDGE / 2)
    for row in range(WEIGHTS):
        weights[row] = where(solvable, clip(solved[row], -1e6, 1e6) + 1e-30, weights[row])
    _take_circuit(cell, solvable & (cell.regressions >= WARM_UP), tuning.sensor_v / sensor_a, period_s)


@kernel
def _take_circuit(cell: Any, solved: Mask, unit_ohm: Lanes, period_s: float) -> None:
    """In place of Eq. 6, the exact inverse for a current that holds through each step. The total is the same."""
    kept = clip(cell.weights[0], 1e-3, 1 - 1e-9)
    ohmic_ohm = -unit_ohm * cell.weights[2] / kept
    branch_ohm = unit_ohm * (cell.weights[1] + cell.weights[2]) / (1 - kept) - ohmic_ohm
    time_constant_s = -period_s / log(kept)
    plausible = solved & (ohmic_ohm > 0) & (branch_ohm > 0)
    plausible = plausible & (time_constant_s > TIME_CONSTANT_S[0]) & (time_constant_s < TIME_CONSTANT_S[1])
    cell.ohmic_ohm = where(plausible, ohmic_ohm, cell.ohmic_ohm)
    cell.branch_ohm = where(plausible, branch_ohm, cell.branch_ohm)
    cell.time_constant_s = where(plausible, time_constant_s, cell.time_constant_s)
