"""Measured logs from the reference data, and made-up ones."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from cellgauge.cell.catalogue import load_cell
from cellgauge.cell.schema import Cell
from cellgauge.cell.simulation import counted_soc, simulate
from cellgauge.cell.tables import tabulate
from cellgauge.offline.replay import find_cycles, health_of
from cellgauge.signals.samples import Samples
from cellgauge.signals.screening import Screen
from cellgauge_sim.pack import CELL_TYPE, SimulatedPack
from cellgauge_sim.plant import RATED_AH
from scripts.reference import DATA

needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the reference data is not in ../shared/data")


def samples_of(time_s, current_a, voltage_v, temperature_c=25.0):
    time_s = np.array(time_s, float)
    voltage_v = np.array(voltage_v, float)
    voltage_v = voltage_v if voltage_v.ndim == 2 else (voltage_v + 0 * time_s)[:, None]
    temperature_c = np.reshape(temperature_c, (-1, 1)) + np.zeros(voltage_v.shape)
    return Samples(time_s, np.array(current_a, float) + np.zeros(len(time_s)), voltage_v, temperature_c)


def measured(name):
    """A log's samples, and its table with the tester's counter."""
    table = pd.read_parquet(DATA / f"{name}.parquet")
    celsius = table.get("temperature_c", table.get("ambient_c"))
    return samples_of(table.time_s, table.current_a, table.voltage_v, celsius.to_numpy(float)), table


def profile(*stretches, step_s=1.0):
    """Time and current from (seconds, amperes) pairs, after one sample at rest."""
    current_a = np.concatenate([[0], *(np.full(round(seconds / step_s), amperes) for seconds, amperes in stretches)])
    return step_s * np.arange(len(current_a)), current_a


def modelled(cell, time_s, current_a, initial_soc, temperature_c=25.0):
    """Samples of a cell that obeys its model exactly, and its SOC."""
    cell = load_cell(cell)
    steps = Screen(1, cell.capacity_ah)(samples_of(time_s, current_a, np.nan, temperature_c))
    soc = counted_soc(steps, initial_soc, cell.capacity_ah)
    return samples_of(time_s, current_a, simulate(tabulate(cell), steps, soc), temperature_c), soc


def simulated_cycles(seed, hours, **options):
    return find_cycles(SimulatedPack(seed, **options).read(3600 * hours), load_cell(CELL_TYPE), RATED_AH)


def cycles_after(earlier, samples, cell=CELL_TYPE):
    """Of a battery that is put in an hour after those cycles."""
    later = replace(samples, time_s=samples.time_s - samples.time_s[0] + earlier[-1].end_s + 3600)
    return find_cycles(later, load_cell(cell, RATED_AH), RATED_AH)


def cycles_under_prior(seed, hours, soh, family="nmc"):
    """Of two simulated cells of 50 Ah, from an agent that was told only a chemistry."""
    samples = SimulatedPack(seed, cells=2, health=(soh, soh)).read(3600 * hours)
    return find_cycles(samples, load_cell(family, 50), 50)


def soh_by_the_library(cycles):
    """The weakest cell's, at the last cycle that told anything."""
    return round(float([row for row in health_of(cycles) if row.evidence.sources][-1].soh.min()), 5)


def respecified(summary, **changes):
    """The same cycle from an agent with another spec."""
    figures = {name: changes[name] for name in ("cell_type", "rated_ah") if name in changes}
    return summary.model_copy(update=figures | {"spec": summary.spec.model_copy(update=changes)})


def as_of_release_1(summary):
    """The payload that an agent of release 0.1 sends."""
    return summary.model_dump(exclude={"spec", "record", "cell_revision"})


def write_log(path, samples, **columns):
    names = ["voltage_v"] if samples.cells == 1 else [f"cell{n + 1:02}_v" for n in range(samples.cells)]
    table = {"time_s": samples.time_s, "current_a": samples.current_a}
    table |= dict(zip(names, samples.voltage_v.T, strict=True)) | {"temperature_c": samples.temperature_c[:, 0]}
    frame = pd.DataFrame(table | columns)
    (frame.to_parquet if path.suffix == ".parquet" else frame.to_csv)(path, index=False)
    return path


def thevenin():
    """A 2 Ah cell simple enough to solve by hand: OCV from 3.2 to 4.2 V, 20 milliohms, and 10 more with a 30 s lag."""
    return Cell(
        name="thevenin",
        capacity_ah=2,
        min_voltage_v=3.0,
        max_voltage_v=4.2,
        coverage={"soc": (0, 1), "temperature_c": (0, 50), "current_a": (-100, 100)},
        temperature_c=[0, 50],
        soc=[0, 1],
        ocv={"soc": [0, 1], "voltage_v": [[3.2, 4.2]] * 2},
        branches=[
            {"time_constant_s": 0, "resistance_ohm": [[0.02, 0.02]] * 2},
            {"time_constant_s": 30, "resistance_ohm": [[0.01, 0.01]] * 2},
        ],
    )


def state_of(soc, cells=1, **fields):
    arrays = {"voltage_v": 3.7, "temperature_c": 20, "soc": soc, "soe": soc, "capacity_ah": 50}
    figures = {
        "time_s": 0,
        "soc": soc,
        "soc_std": 0,
        "soe": soc,
        "current_a": 0,
        "voltage_v": 3.7,
        "capacity_revision": 0,
    }
    return figures | fields | {"cells": {name: [value] * cells for name, value in arrays.items()}}


def alerting(*alerts):
    """The fields of a state with these alerts."""
    return {"alerts": [alert.name for alert in alerts], "alert_details": [alert.model_dump() for alert in alerts]}
