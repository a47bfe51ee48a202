"""Generated lives: a charge and a discharge of each made-up make at several ages, under many loads and sensors.

The distributions were set by hand, with the left-out makes of docs/networks.md in view.
"""

import math
from collections.abc import Sequence

import numpy as np

from cellgauge.health.curves import Curves
from cellgauge.messages import TRACE_POINTS
from cellgauge.numerics.arrays import Floats, Records
from cellgauge.signals.screening import ASSUMED_C
from cellgauge_trainer.general import plant
from cellgauge_trainer.general.makes import SOC, Aged, Make, Measured, random_make
from cellgauge_trainer.soh.examples import Examples

AGES = 4
"""The number of ages at which each make is seen."""
STEPS = 500
"""About how many time steps a cycle is computed in."""
MIN_DEPTH = 0.1
"""The shallowest cycle that is aimed for, as a share of the rating."""
FADES = ((0, 0.05), (0, 0.3), (0.25, 0.55))
"""The ranges of fade of new packs, of packs in service, and of worn packs."""
FADE_ODDS = (0.13, 0.75, 0.12)
"""The probability of each of `FADES`."""
PAIRED_SHARE = 0.65
"""The share of the discharges that come with the charge before them."""
WRONG_RATING_SHARE = 0.03
"""The share of the cells whose rating is given up to 30 % wrong."""
MAX_OVERPOTENTIAL_V = (0.4, 0.9)
"""The range from which a cell's largest overpotential is drawn. It limits the load."""
_BUMPS = np.cos(np.pi * np.arange(1, 4)[:, None] * SOC)
"""Smooth shapes over `SOC`, from which the variation of resistance is made."""


def generate(measured: Measured, loads: Sequence[Floats], lfp: bool, makes: int, seed: int) -> Examples:
    """The labelled cycles of `makes` made-up makes. `loads` are measured currents, one a second, with a mean of 1."""
    rng, cycles, soh = np.random.default_rng(seed), [], []
    for _ in range(makes):
        make = random_make(measured, lfp, rng)
        rating = make.aged(0, 1).capacity / rng.normal(1.015, 0.03)
        for _ in range(AGES):
            fade = rng.uniform(*FADES[rng.choice(len(FADES), p=FADE_ODDS)])
            aged = make.aged(fade, rating * (rng.uniform(0.7, 1.3) if rng.random() < WRONG_RATING_SHARE else 1))
            if aged.capacity > 0.3:
                found = _AgedCell(make, aged, loads, rng).cycles()
                cycles += found
                soh += [aged.soh] * len(found)
    return Examples(Curves.joined(cycles), np.array(soh), np.full(len(soh), "generated"))


class _AgedCell:
    """One cell at one age, in one pack."""

    def __init__(self, make: Make, aged: Aged, loads: Sequence[Floats], rng: np.random.Generator) -> None:
        self._make, self._aged, self._loads, self._rng = make, aged, loads, rng
        self._cells = self._cell()
        cell = self._cells[0]
        total_v = cell["leads_v"] + (cell["ohmic_v"] + cell["branch_v"].sum()) * math.exp(
            cell["growth_per_k"] * (25 - cell["ambient_c"])
        )
        self._max_c_rate = float(np.clip(rng.uniform(*MAX_OVERPOTENTIAL_V) / total_v, 0.2, 3))
        shape = np.exp(rng.normal(0, 0.07, 3) @ _BUMPS)
        at_empty = rng.uniform(0, 2) * np.exp(-SOC.clip(0) / rng.uniform(0.04, 0.18))
        at_full = rng.uniform(0, 1.5 if make.lfp else 0.4) * np.exp((SOC.clip(max=1) - 1) / rng.uniform(0.04, 0.25))
        sloping = rng.uniform(0, 0.8 if make.lfp else 0.25) * (SOC - 0.5)
        charging = shape * (1 + at_empty / 4 + at_full) * np.exp(rng.normal(0, 0.08) + sloping)
        discharging = shape * (1 + at_empty + at_full * rng.uniform(0, 0.3)) * np.exp(-sloping)
        self._tables = np.array([aged.ocv_v, aged.hysteresis_v, charging, discharging])
        self._gain, self._offset = rng.normal(1, 0.005), rng.normal(0, 0.002)
        self._offset_v, self._period_s = rng.normal(0, 0.004), self._log_uniform(1, 60)
        self._offset_c = rng.normal(0, 2) if rng.random() < 0.75 else math.nan

    def cycles(self) -> list[Curves]:
        """A random charge and the discharge after it, as far as each is deep enough to keep."""
        rng, cell, capacity = self._rng, self._cells[0], self._aged.capacity
        depth = rng.uniform(0.25, 0.65) if rng.random() < 0.6 else rng.uniform(MIN_DEPTH, 1.1)
        top = (
            1.2
            if rng.random() < 0.62
            else min(depth / capacity + max(rng.uniform(-0.2, 0.6), 0.03), rng.uniform(0.8, 1))
        )
        cell["soc"] = max(min(top, 1) - depth * math.exp(rng.normal(0, 0.15)) / capacity, rng.uniform(0, 0.08))
        c_rate = min(self._log_uniform(0.08, 1.6), self._max_c_rate)
        earlier_c_rate = rng.choice(
            [0, c_rate, -rng.uniform(0, 1) * min(1, self._max_c_rate)]
        )  # the log may open under load
        cell["branch_c_rate"], cell["hysteresis"] = (
            earlier_c_rate * rng.uniform(0.5, 1, plant.BRANCHES),
            1 if earlier_c_rate > 0 else rng.uniform(-1, 0),
        )
        cut_off_c_rate = c_rate * 0.98 if rng.random() < 0.15 else min(self._log_uniform(0.01, 0.15), c_rate / 2)
        charge = self._run(c_rate, rng.choice(3, p=[0.7, 0.15, 0.15]), top, cut_off_c_rate)

        rest_s = self._log_uniform(10, 20_000)
        cell["branch_c_rate"] *= np.exp(-rest_s / cell["branch_s"])
        cell["temperature_c"] += (cell["ambient_c"] - cell["temperature_c"]) * -math.expm1(-rest_s / cell["cooling_s"])
        c_rate, until_soc = min(self._log_uniform(0.08, 2.5), self._max_c_rate), cell["soc"] - depth / capacity
        paired = rng.random() < PAIRED_SHARE
        if not paired and rng.random() < 0.5:  # a later trip, or a log that opens under load
            cell["soc"] -= (used := rng.uniform(0, max(until_soc, 0)))
            cell["hysteresis"], cell["branch_c_rate"], until_soc = -1, -c_rate * rng.integers(2), until_soc - used
        discharge = self._run(-c_rate, rng.choice([0, 2, 3], p=[0.35, 0.3, 0.35]), max(until_soc, -0.02), 0)
        if charge and discharge and paired:
            discharge = discharge.paired_with(charge)
        return [each for each in (charge, discharge) if each and abs(each.net_charge[0, -1]) > 0.8 * MIN_DEPTH]

    def _cell(self) -> Records:
        """A random `plant.CELL`, as an array of one record."""
        rng, make, cells = self._rng, self._make, np.zeros(1, plant.CELL)
        # Makes differ in resistance far more than a cell changes, so it is drawn to say nothing of age.
        cell, total_v = cells[0], self._log_uniform(0.03, 0.3 if make.lfp else 0.55)
        shares = rng.dirichlet([6, 4, 2.5, 2.5, 1.5])
        cell["capacity"], cell["leads_v"] = self._aged.capacity, self._log_uniform(0.005, 0.4) * (rng.random() < 0.4)
        cell["ohmic_v"], cell["branch_v"] = total_v * shares[0], total_v * shares[1:]
        cell["branch_s"] = np.array([4, 50, 350, 2200]) * np.exp(rng.normal(0, 0.5, plant.BRANCHES))
        cell["exchange_c_rate"], cell["growth_per_k"] = self._log_uniform(0.3, 10), rng.uniform(0.012, 0.035)
        cell["lead_h"] = self._log_uniform(0.02, 0.3) * min(total_v, 0.25) * (2 if make.lfp else 1)
        cell["unevenness_h"] = min(self._log_uniform(0.1, 2 if make.lfp else 1) * total_v, 0.25)
        cell["hysteresis_rate"] = self._log_uniform(5, 40)
        cell["heating_k"], cell["cooling_s"] = self._log_uniform(5, 50), self._log_uniform(300, 4000)
        cell["ambient_c"] = cell["temperature_c"] = np.clip(rng.normal(25, 11), -5, 55)
        cell["top_v"] = rng.uniform(3.45, 3.65) if make.lfp else make.full_v + rng.uniform(0.01, 0.03)
        cell["top_v"] -= (not make.lfp and rng.random() < 0.1) * rng.uniform(0, 0.15)  # a daily limit
        cell["bottom_v"] = make.empty_v - rng.uniform(0, 0.3)
        return cells

    def _log_uniform(self, low: float, high: float) -> float:
        """A log-uniform draw."""
        return low * (high / low) ** self._rng.random()

    def _load(self, kind: int, count: int, step_s: float) -> Floats:
        """A load with a mean of about 1. By `kind`: steady; a fast charger's stages; random steps; a measured drive."""
        rng = self._rng
        if kind == 0:
            return 1 + rng.choice([0, 0.2]) * (np.arange(count) / STEPS - 0.5).clip(max=0.5)  # at a steady power
        if kind == 1:
            return np.maximum(1.3 - 0.3 * (np.arange(count) * rng.uniform(1.5, 5) // STEPS), 0.4)
        if kind == 2:
            changes = (rng.random(count) < max(step_s / self._log_uniform(20, 1500), 4 / STEPS)).cumsum()
            reach = rng.uniform(0.3, 1.1)
            return (1 + reach * rng.uniform(-1, 1, changes[-1] + 1)).clip(min=0)[changes]
        load = self._loads[int(rng.integers(len(self._loads)))]
        seconds = (rng.integers(len(load)) + np.arange(count) * step_s * self._log_uniform(0.1, 1)).astype(int)
        return 1 + rng.uniform(0.3, 1) * (load[seconds % len(load)] - 1)

    def _run(self, c_rate: float, kind: int, until_soc: float, cut_off_c_rate: float) -> Curves | None:
        """Run one charge or discharge, and log it. None if it ends within a few steps."""
        cell = self._cells[0]
        depth = abs(min(until_soc, 1) - cell["soc"]) * self._aged.capacity
        step_s = 3600 * max(depth, MIN_DEPTH) / abs(c_rate) / STEPS
        count = STEPS * (12 if c_rate > 0 else 3)
        wanted = (c_rate * self._load(kind, count, step_s)).clip(-1.3 * self._max_c_rate, self._max_c_rate)
        samples, gains = np.empty((count, 3)), -np.expm1(-step_s / cell["branch_s"])
        rows = plant.run(self._cells, self._tables, wanted, gains, step_s, until_soc, cut_off_c_rate, samples)
        return self._logged(samples[:rows], step_s) if rows > TRACE_POINTS else None

    def _logged(self, samples: Floats, step_s: float) -> Curves:
        """The curves as a cheap BMS logs them. A sample is a snapshot, and is taken to have held since the last."""
        rng, every = self._rng, max(round(self._period_s / step_s), 1)
        held = samples[np.minimum((np.arange(len(samples)) // every + 1) * every, len(samples)) - 1]
        totals, edges = np.vstack([np.zeros(3), held.cumsum(axis=0)]), np.linspace(0, len(samples), TRACE_POINTS + 1)
        c_rate, voltage_v, celsius = np.diff([np.interp(edges, np.arange(len(totals)), y) for y in totals.T]) / edges[1]
        noise = rng.normal(0, 1, (2, TRACE_POINTS))
        voltage_v = voltage_v + self._offset_v + self._log_uniform(0.0001, 0.0015) * noise[0]
        celsius = np.full(TRACE_POINTS, ASSUMED_C) if math.isnan(self._offset_c) else celsius + self._offset_c
        c_rate = self._gain * c_rate + self._offset + self._log_uniform(0.0002, 0.004) * noise[1]
        return Curves.plain(len(samples) * step_s / 3600, c_rate, voltage_v[None], celsius[None])
