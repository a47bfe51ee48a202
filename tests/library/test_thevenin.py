"""Exported cells, run in PyBaMM."""

import runpy

import numpy as np
import pytest

from benchmarks.exported import pybamm_voltage_v
from cellgauge.cell.catalogue import load_cell
from cellgauge.cell.thevenin import as_pybamm
from tests.support.data import modelled, profile, thevenin


def module_of(folder, cell, *options):
    (folder / "cell.py").write_text(as_pybamm(cell, *options), "utf-8")
    return runpy.run_path(str(folder / "cell.py"))


def test_a_plain_circuit_gives_the_voltage_worked_out_by_hand(tmp_path):
    samples, soc = modelled(thevenin(), *profile((600, -2), step_s=10), 0.9)
    expected_v = 3.2 + soc + 0.02 * samples.current_a - 2 * 0.01 * (1 - np.exp(-samples.time_s / 30))
    assert pybamm_voltage_v(module_of(tmp_path, thevenin()), samples, 0.9) == pytest.approx(expected_v, abs=0.0005)


@pytest.mark.parametrize(("name", "celsius"), [("samsung-30t", 25), ("panasonic-18650pf", 10), ("a123-lfp", 35)])
def test_a_shipped_cell_stays_near_cellgauges_own_voltage(tmp_path, name, celsius):
    cell = load_cell(name)
    stretches = [(300, -1), (120, 0), (30, -2), (20, 1), (200, -0.5)] * 3
    samples, _ = modelled(cell, *profile(*((s, c * cell.capacity_ah) for s, c in stretches), step_s=5), 0.85, celsius)
    error_v = pybamm_voltage_v(module_of(tmp_path, cell, celsius, "discharge"), samples, 0.85) - samples.voltage_v[:, 0]
    assert np.sqrt(np.mean(error_v**2)) < 0.012 < np.ptp(samples.voltage_v) / 10


def test_a_cells_source_stays_text_in_the_module(tmp_path):
    source = "\"\"\"\n'''); raise SystemExit # $name \\ °"
    assert module_of(tmp_path, thevenin().model_copy(update={"source": source}))["ABOUT"]["source"] == source
