"""The simulated cell: a made-up 50 Ah cell of one of the makes, built from electrodes, diffusion, kinetics and heat.

It shares no equation and no table with the estimator's model, which has to be fitted to it like any other cell.
"""

import math
from typing import Any

import numpy as np

from cellgauge.numerics.arrays import Records
from cellgauge.numerics.compiled import kernel
from cellgauge_sim.makes import HYSTERESIS_V, RESISTANCE_TIMES, open_circuit_v

RATED_AH = 50.0
"""A pack of another rating has the same cell, scaled."""
OHMIC_OHM, TRANSFER_OHM, ELECTROLYTE_OHM = 0.7e-3, 0.5e-3, 0.4e-3
HEAT_CAPACITY_J_PER_K = 1000.0
DIFFUSION_S = 2500.0
"""A particle's radius squared over its diffusivity."""
SPHERE_MODES = (20.19, 59.68, 118.9)
"""The squared roots of tan x = x."""
FADE_PER_CYCLE, LAST_HEALTH = 1.2e-3, 0.6
"""At 25 C, a new cell loses this share in an equivalent full cycle. Fade slows as health nears LAST_HEALTH."""

CELL = np.dtype(
    [
        ("make", "i8"),
        ("soc", "f8"),
        ("health", "f8"),
        ("temperature_c", "f8"),
        ("voltage_v", "f8"),
        ("surface", "f8", len(SPHERE_MODES)),
        ("transfer_v", "f8"),
        ("electrolyte_v", "f8"),
        ("hysteresis", "f8"),
        # How this cell differs from the others.
        ("resistance", "f8"),
        ("fade", "f8"),
        ("cooling_w_per_k", "f8"),
        ("voltage_offset_v", "f8"),
        ("temperature_offset_k", "f8"),
        # Its faults.
        ("leak_a", "f8"),
        ("heater_w", "f8"),
        ("extra_fade", "f8"),
        ("joint_ohm", "f8"),
    ]
)


def new_cells(
    rng: np.random.Generator, make: int, count: int, health: tuple[float, float], soc: float, ambient_c: float
) -> Records:
    """A pack has a health of its own within the range, and its cells scatter around that."""
    cells = np.zeros(count, CELL)
    margin = min(0.025, (health[1] - health[0]) / 2)
    cells["health"] = rng.normal(rng.uniform(health[0] + margin, health[1] - margin), 0.015, count).clip(*health)
    cells["soc"] = soc - np.abs(rng.normal(0, 0.01, count)) * (count > 1)
    cells["temperature_c"] = ambient_c
    cells["make"], cells["hysteresis"] = make, 1
    cells["resistance"], cells["fade"] = rng.lognormal(0, 0.05, count), rng.lognormal(0, 0.15, count)
    cells["resistance"] *= RESISTANCE_TIMES[make]
    cells["cooling_w_per_k"] = 0.9 - 0.35 * np.sin(np.pi * (np.arange(count) + 0.5) / count)  # the middle runs warm
    cells["voltage_offset_v"], cells["temperature_offset_k"] = rng.normal(0, 0.001, count), rng.normal(0, 0.4, count)
    return cells


@kernel
def ohmic_ohm(cell: Any) -> float:
    return OHMIC_OHM * cell.resistance * (1 + 1.2 * (1 - cell.health)) * (1 - 0.006 * (cell.temperature_c - 25))


@kernel
def _lag(value: float, target: float, step_s: float, time_constant_s: float) -> float:
    """Backward Euler. The small sum keeps a resting cell's states out of the slow, denormal numbers."""
    return (value * time_constant_s + target * step_s) / (time_constant_s + step_s) + 1e-30


@kernel
def step_cell(cell: Any, current_a: float, step_s: float, ambient_c: float) -> None:
    kelvin, capacity_as = cell.temperature_c + 273.15, 3600 * RATED_AH * cell.health
    slowness = math.exp(3000 * (1 / kelvin - 1 / 298.15))
    cell.soc += (current_a - cell.leak_a * (cell.soc > 0)) * step_s / capacity_as
    surface_soc = cell.soc
    for mode in range(len(SPHERE_MODES)):
        time_constant_s = DIFFUSION_S * slowness / SPHERE_MODES[mode]
        lead = 2 / 3 * time_constant_s * current_a / capacity_as
        cell.surface[mode] = _lag(cell.surface[mode], lead, step_s, time_constant_s)
        surface_soc += cell.surface[mode]
    aged, thermal_v = cell.resistance * (1 + 2.5 * (1 - cell.health)), 1.723e-4 * kelvin
    sites = math.sqrt(max((surface_soc + 0.04) * (1.2 - surface_soc), 0.01) / 0.38)
    transfer_v = thermal_v * math.asinh(current_a * TRANSFER_OHM * aged * slowness**1.8 / sites / thermal_v)
    cell.transfer_v = _lag(cell.transfer_v, transfer_v, step_s, 1.5 * slowness)
    cell.electrolyte_v = _lag(
        cell.electrolyte_v, current_a * ELECTROLYTE_OHM * slowness**0.6, step_s, 35 * slowness**0.6
    )
    moved = abs(current_a) * step_s / capacity_as
    cell.hysteresis = _lag(cell.hysteresis, math.copysign(1.0, current_a), moved, 0.04)
    loss_v = current_a * ohmic_ohm(cell) + cell.transfer_v + cell.electrolyte_v
    rested_v = open_circuit_v(cell.make, surface_soc, cell.health) + HYSTERESIS_V[cell.make] * cell.hysteresis
    cell.voltage_v = rested_v + loss_v + current_a * cell.joint_ohm
    heat_w = current_a * loss_v + cell.heater_w - cell.cooling_w_per_k * (cell.temperature_c - ambient_c)
    cell.temperature_c += heat_w * step_s / HEAT_CAPACITY_J_PER_K
    left = (cell.health - LAST_HEALTH) / (1 - LAST_HEALTH)
    cell.health -= FADE_PER_CYCLE * (cell.fade + cell.extra_fade) / slowness * left * moved / 2
