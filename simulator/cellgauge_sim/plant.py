"""The simulated cell: a made-up 50 Ah cell of one of the makes, built from electrodes, diffusion, kinetics and heat.

It shares no equation and no table with the estimator's model, which has to be fitted to it like any other cell.
"""

import math
from typing import Any

import numpy as np

from cellgauge.numerics.arrays import Records
from cellgauge.numerics.compiled import kernel
from cellgauge_sim.makes import HYSTERESIS_V, RESISTANCE_FACTOR, open_circuit_v

RATED_AH = 50.0
"""The simulated cell's rating. A pack of another rating has the same cell, scaled."""
OHMIC_OHM = 0.7e-3
"""A new cell's ohmic resistance at 25 C."""
TRANSFER_OHM = 0.5e-3
"""Its charge-transfer resistance at small currents, near half charge."""
ELECTROLYTE_OHM = 0.4e-3
"""Its steady resistance from diffusion in the electrolyte."""
HEAT_CAPACITY_J_PER_K = 1000.0
"""The heat capacity of a cell of about a kilogram."""
DIFFUSION_S = 2500.0
"""A particle's radius squared over its diffusivity."""
SPHERE_MODES = (20.19, 59.68, 118.9)
"""The eigenvalues of diffusion in a sphere: the first three squared roots of tan x = x."""
FADE_PER_CYCLE = 1.2e-3
"""The SOH that a new cell loses in an equivalent full cycle at 25 C."""
LAST_HEALTH = 0.6
"""Fade slows as SOH nears this value."""

CELL = np.dtype(
    [
        ("make", "i8"),
        ("soc", "f8"),
        ("health", "f8"),  # SOH
        ("temperature_c", "f8"),
        ("voltage_v", "f8"),
        ("surface", "f8", len(SPHERE_MODES)),  # the surface SOC's lead over the mean, by mode of diffusion
        ("transfer_v", "f8"),  # the overpotential of charge transfer
        ("electrolyte_v", "f8"),  # the overpotential of the electrolyte
        ("hysteresis", "f8"),  # from -1 after discharging to 1 after charging
        # How this cell differs from the others.
        ("resistance", "f8"),  # a factor
        ("fade", "f8"),  # a factor on FADE_PER_CYCLE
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
"""One cell's state and parameters."""


def new_cells(
    rng: np.random.Generator, make: int, count: int, health: tuple[float, float], soc: float, ambient_c: float
) -> Records:
    """`count` `CELL` records. The pack's SOH is drawn from the range `health`, and its cells scatter around that."""
    cells = np.zeros(count, CELL)
    margin = min(0.025, (health[1] - health[0]) / 2)
    cells["health"] = rng.normal(rng.uniform(health[0] + margin, health[1] - margin), 0.015, count).clip(*health)
    cells["soc"] = soc - np.abs(rng.normal(0, 0.01, count)) * (count > 1)
    cells["temperature_c"] = ambient_c
    cells["make"], cells["hysteresis"] = make, 1
    cells["resistance"], cells["fade"] = rng.lognormal(0, 0.05, count), rng.lognormal(0, 0.15, count)
    cells["resistance"] *= RESISTANCE_FACTOR[make]
    cells["cooling_w_per_k"] = 0.9 - 0.35 * np.sin(np.pi * (np.arange(count) + 0.5) / count)  # the middle runs warm
    cells["voltage_offset_v"], cells["temperature_offset_k"] = rng.normal(0, 0.001, count), rng.normal(0, 0.4, count)
    return cells


@kernel
def ohmic_ohm(cell: Any) -> float:
    """A cell's ohmic resistance at its present SOH and temperature."""
    return OHMIC_OHM * cell.resistance * (1 + 1.2 * (1 - cell.health)) * (1 - 0.006 * (cell.temperature_c - 25))


@kernel
def _lag(value: float, target: float, step_s: float, time_constant_s: float) -> float:
    """A first-order lag, by backward Euler. The tiny addend keeps a resting cell's states out of slow, denormal
    numbers."""
    return (value * time_constant_s + target * step_s) / (time_constant_s + step_s) + 1e-30


@kernel
def step_cell(cell: Any, current_a: float, step_s: float, ambient_c: float) -> None:
    """Advance one cell's SOC, diffusion, overpotentials, hysteresis, temperature and SOH by `step_s`, in place."""
    kelvin, capacity_as = cell.temperature_c + 273.15, 3600 * RATED_AH * cell.health
    arrhenius = math.exp(3000 * (1 / kelvin - 1 / 298.15))
    cell.soc += (current_a - cell.leak_a * (cell.soc > 0)) * step_s / capacity_as
    surface_soc = cell.soc
    for mode in range(len(SPHERE_MODES)):
        time_constant_s = DIFFUSION_S * arrhenius / SPHERE_MODES[mode]
        lead = 2 / 3 * time_constant_s * current_a / capacity_as
        cell.surface[mode] = _lag(cell.surface[mode], lead, step_s, time_constant_s)
        surface_soc += cell.surface[mode]
    aged, thermal_v = cell.resistance * (1 + 2.5 * (1 - cell.health)), 1.723e-4 * kelvin
    sites = math.sqrt(max((surface_soc + 0.04) * (1.2 - surface_soc), 0.01) / 0.38)
    transfer_v = thermal_v * math.asinh(current_a * TRANSFER_OHM * aged * arrhenius**1.8 / sites / thermal_v)
    cell.transfer_v = _lag(cell.transfer_v, transfer_v, step_s, 1.5 * arrhenius)
    cell.electrolyte_v = _lag(
        cell.electrolyte_v, current_a * ELECTROLYTE_OHM * arrhenius**0.6, step_s, 35 * arrhenius**0.6
    )
    moved = abs(current_a) * step_s / capacity_as
    cell.hysteresis = _lag(cell.hysteresis, math.copysign(1.0, current_a), moved, 0.04)
    overpotential_v = current_a * ohmic_ohm(cell) + cell.transfer_v + cell.electrolyte_v
    ocv_v = open_circuit_v(cell.make, surface_soc, cell.health) + HYSTERESIS_V[cell.make] * cell.hysteresis
    cell.voltage_v = ocv_v + overpotential_v + current_a * cell.joint_ohm
    heat_w = current_a * overpotential_v + cell.heater_w - cell.cooling_w_per_k * (cell.temperature_c - ambient_c)
    cell.temperature_c += heat_w * step_s / HEAT_CAPACITY_J_PER_K
    left = (cell.health - LAST_HEALTH) / (1 - LAST_HEALTH)
    cell.health -= FADE_PER_CYCLE * (cell.fade + cell.extra_fade) / arrhenius * left * moved / 2
