import json

import numpy as np
import pytest

from cellgauge import CellgaugeError
from cellgauge.cell.catalogue import load_cell, read_cell, save_cell, shipped_cells
from cellgauge.cell.interpolation import as_matrix, lagrange
from cellgauge.cell.tables import OCV, RESISTANCE, tabulate
from tests.support.data import modelled, profile, thevenin


def test_a_pulse_follows_the_circuits_closed_form():
    time_s, current_a = profile((100, -2), (100, 0))
    samples, _ = modelled(thevenin(), time_s, current_a, 0.5)
    loaded_s = time_s.clip(max=100)
    branch_v = -2 * 0.01 * (1 - np.exp(-loaded_s / 30)) * np.exp(-(time_s - loaded_s) / 30)
    expected_v = 3.2 + (0.5 - loaded_s / 3600) + 0.02 * current_a + branch_v
    np.testing.assert_allclose(samples.voltage_v[:, 0], expected_v, atol=1e-9)


def test_a_long_step_equals_many_short_ones():
    fine, coarse = (modelled("samsung-30t", *profile((600, -3), step_s=step_s), 0.9)[0] for step_s in (0.1, 600))
    assert fine.voltage_v[-1] == pytest.approx(coarse.voltage_v[-1], abs=1e-9)


def test_a_cold_cell_sags_more():
    sagged_v = [modelled("samsung-30t", *profile((10, -3)), 0.5, c)[0].voltage_v[-1, 0] for c in (-35, -20, 0, 25)]
    assert (np.diff(sagged_v) > 0.01).all()


def test_lfp_rests_higher_after_a_charge_than_after_a_discharge():
    charged, discharged = (
        modelled("a123-lfp", *profile((1800, 1.5 * sign), (20_000, 0), step_s=10), 0.5 - 0.364 * sign)[0]
        for sign in (1, -1)
    )
    assert 0.01 < charged.voltage_v[-1, 0] - discharged.voltage_v[-1, 0] < 0.06


def test_lagrange_interpolation_is_exact_for_a_parabola():
    knots, at = np.array([-20.0, -10, 0, 10, 25, 40]), np.linspace(-20, 40, 121)
    np.testing.assert_allclose(as_matrix(lagrange(knots, at), 6) @ (knots**2 - knots), at**2 - at, atol=1e-9)


@pytest.mark.parametrize("name", shipped_cells())
def test_a_shipped_cell_is_physical_credited_and_survives_saving(name, tmp_path):
    cell = read_cell(name)
    grid = tabulate(cell).grid
    assert (np.diff(grid[..., OCV]) >= 0).all()
    assert (grid[..., RESISTANCE:] > 0).all()
    assert any(origin in cell.source for origin in ("Measured by", "Simulated", "A prior"))
    save_cell(cell, tmp_path / "cell.json")
    assert read_cell(tmp_path / "cell.json") == cell


@pytest.mark.parametrize("name", ["samsung-30t", "panasonic-18650pf", "nasa-18650"])
def test_a_fitted_ocv_is_not_a_staircase(name):
    cell = read_cell(name)
    rises_v = np.diff(np.interp(np.arange(8, 34) / 40, cell.ocv.soc, cell.ocv.voltage_v[-1]))
    assert np.abs(np.diff(np.log(rises_v))).max() < np.log(2)


def test_cells_in_parallel_have_the_same_voltage_at_the_same_c_rate():
    one = load_cell("samsung-30t")
    many = load_cell("samsung-30t", 10 * one.capacity_ah)
    voltages = [modelled(cell, *profile((600, -cell.capacity_ah)), 0.9, 0)[0].voltage_v for cell in (one, many)]
    np.testing.assert_allclose(*voltages, atol=1e-9)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 3}, "Upgrade cellgauge"),
        ({"format": "other"}, "is not a cell file"),
        ({"capacity_ah": -1}, "capacity_ah: Input should be greater than 0"),
        ({"ocv": {"soc": [0, 1], "voltage_v": [[4.2, 3.2]] * 2}}, "must not fall"),
        ({"temperature_c": [0, 25, 50]}, "must have 3 rows"),
    ],
)
def test_a_faulty_cell_file_is_refused_with_the_cause(tmp_path, change, cause):
    (tmp_path / "cell.json").write_text(json.dumps(thevenin().model_dump() | change))
    with pytest.raises(CellgaugeError, match=cause):
        load_cell(tmp_path / "cell.json")
