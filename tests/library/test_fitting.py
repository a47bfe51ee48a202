from dataclasses import replace

import numpy as np
import pytest

from cellgauge import CellgaugeError
from cellgauge.cell.schema import Cell
from cellgauge.cell.simulation import simulate
from cellgauge.cell.tables import tabulate
from cellgauge.fitting.circuit import fit_circuit
from cellgauge.fitting.fit import fit_cell
from cellgauge.fitting.parameters import OCV_KNOTS, STRUCTURES, Parameters
from cellgauge.fitting.relaxation import fit_relaxations
from cellgauge.fitting.residuals import Residuals
from cellgauge.fitting.runs import survey
from cellgauge.logs.log import Log
from cellgauge.logs.reader import read_log
from tests.support.data import DATA, modelled, needs_data, profile, samples_of, thevenin


def log_of(*stretches, soc=1.0, name="log"):
    return Log(name, modelled(thevenin(), *profile(*stretches), soc)[0])


@pytest.fixture(scope="module")
def pulses():
    return log_of(*[(180, -4), (600, 0)] * 10)


def test_relaxations_give_the_branch_even_after_a_pulse_shorter_than_its_lag():
    found = fit_relaxations(survey([log_of(*[(10, -20), (600, 0)] * 30)], 2).runs, 1, 2)
    assert found.count == 30
    assert [*found.time_constant_s, *found.resistance_ohm] == pytest.approx([30, 0.02, 0.01], rel=0.01)


def test_a_known_circuit_is_recovered_and_a_log_that_opens_under_load_is_placed(pulses):
    driven = log_of(*[(40, -3), (20, 1), (10, 0)] * 30, soc=0.8, name="driven")
    fit = fit_cell([pulses, replace(driven, readings=driven.samples[150:])], "known", model="1rc")
    assert fit.cell.capacity_ah == pytest.approx(2, rel=0.001)
    assert fit.cell.branches[1].time_constant_s == pytest.approx(30, rel=0.1)
    for branch, ohm in zip(fit.cell.branches, (0.02, 0.01), strict=True):
        assert np.median(branch.resistance_ohm) == pytest.approx(ohm, rel=0.05)
    assert fit.runs[1].soc[0] == pytest.approx(0.8 - 230 / 7200, abs=0.005)
    assert any("one temperature" in note for note in fit.notes)


@needs_data
def test_plain_cycling_alone_gives_a_model_of_its_first_cycles():
    circuit = fit_circuit(
        survey([read_log(DATA / "ageing/nasa_pcoe/B0007.parquet")]), STRUCTURES["extended"], "a", lambda: None
    )
    (run,) = circuit.runs
    assert circuit.cell.capacity_ah == pytest.approx(1.9, abs=0.03)
    assert not circuit.cell.coverage.slow_discharge
    assert np.median(np.abs(simulate(tabulate(circuit.cell), run.steps(), run.soc) - run.voltage_v)) < 0.01


@pytest.fixture(scope="module")
def problem(pulses):
    """The extended model with uneven tables, on a run that warms through three temperature knots."""
    (run,) = survey([pulses]).runs
    run = replace(run, temperature_c=np.linspace(2, 36, len(run))).starting_at(0.96)
    at = Parameters(STRUCTURES["extended"], np.array([0.0, 20, 40]), 1)
    values = at.first_guess(3.2 + OCV_KNOTS**2 / 2 + OCV_KNOTS / 2, fit_relaxations([run], 2, 2), 2)
    values[at.tables_at] += np.random.default_rng(0).normal(0, 0.05, at.tables_at.shape)
    return run, at, values, Residuals(at, [run], [np.arange(len(run))])


def test_the_fit_uses_the_same_equations_as_the_filters(problem):
    run, at, values, residuals = problem
    cell = Cell(**thevenin().model_dump() | at.cell_fields(values))
    np.testing.assert_allclose(residuals.model_v(values), simulate(tabulate(cell), run.steps(), run.soc), atol=5e-4)


def test_the_derivatives_match_finite_differences(problem):
    _, _, values, residuals = problem
    index, slope = residuals.derivative(values)
    step = np.random.default_rng(1).normal(0, 1e-7, len(values))
    change_v = residuals.model_v(values + step) - residuals.model_v(values)
    assert np.median(np.abs((slope * step[index]).sum(axis=1) - change_v)) < 0.002 * np.abs(change_v).mean()


@pytest.mark.parametrize(
    ("samples", "capacity_ah", "cure"),
    [
        (samples_of(range(100), 0, 3.7), None, "No log holds a charge or a discharge. Add a discharge"),
        (log_of((1800, -2), soc=0.7).samples, None, "No log shows the cell full. Add one"),
        (log_of((900, -2)).samples, None, "No log runs from full to empty"),
        (log_of((1300, -2)).samples, 2, "stop at SOC 0.64. Add a discharge from full to empty"),
        (log_of((3600, -2)).samples, 2000, "Check that current is in amperes"),
    ],
)
def test_data_that_cannot_support_a_fit_is_told_which_test_is_missing(samples, capacity_ah, cure):
    with pytest.raises(CellgaugeError, match=cure):
        fit_cell([Log("log", samples)], "cell", capacity_ah)
