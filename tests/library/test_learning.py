"""The learner, on simulated service of cells whose make is left out of the prior."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cellgauge.cell.catalogue import load_cell
from cellgauge.cell.makes import OCV_SOC, shipped_library
from cellgauge.cell.priors import prior_cell
from cellgauge.cell.tables import OCV, RESISTANCE, ROOM, SOC_GRID, tabulate
from cellgauge.errors import CellgaugeError
from cellgauge.health.installation import Installation
from cellgauge.health.tracker import Tracker
from cellgauge.learning.electrodes import LOST_LITHIUM, templates_of
from cellgauge.offline.replay import find_cycles, health_of
from cellgauge.signals.samples import Samples
from cellgauge_sim.faults import Fault
from cellgauge_sim.makes import MAKES, NICKEL_RICH
from cellgauge_sim.pack import SimulatedPack
from tests.support.data import modelled, profile, samples_of
from tests.support.service import LIBRARY, cycles_of, in_service, learnt_from

NMC, LFP = load_cell("samsung-30t"), load_cell("a123-lfp")
RATED_AH, SOH = NMC.capacity_ah / 0.85, 0.85


@pytest.fixture(scope="module")
def week():
    return in_service(NMC, [0.6, 0.7, 0.5, 0.7])[0]


def result(installation):
    assert installation.basis().known
    return installation.tracker.soh[0], installation.tracker.soh_std[0]


def holds(installation, soh, within):
    found, std = result(installation)
    assert abs(found - soh) < min(2 * std, within)
    return std


@pytest.mark.parametrize("step_s", [1, 10, 60])
def test_part_cycles_with_no_rest_give_the_capacity_at_any_rate_of_sampling(step_s):
    installation, rows = learnt_from(in_service(NMC, [0.6, 0.7, 0.5, 0.7], step_s=step_s)[0], "nmc", RATED_AH)
    assert holds(installation, SOH, 0.06) < 0.05
    assert rows[-1].evidence.sources == ["ocv-fit", "cnn-gru-am", "soh-net"]


def test_the_learnt_cell_has_the_curve_and_the_resistance_where_the_pack_has_been(week):
    cell = learnt_from(week, "nmc", RATED_AH)[0].cell()
    learnt, true, below_full_ah = tabulate(cell).grid[ROOM], tabulate(NMC).grid[ROOM], np.linspace(0.1, 1.9, 30)
    learnt_v = np.interp(1 - below_full_ah / cell.capacity_ah, SOC_GRID, learnt[:, OCV])
    assert learnt_v == pytest.approx(np.interp(1 - below_full_ah / NMC.capacity_ah, SOC_GRID, true[:, OCV]), abs=0.012)
    assert learnt[240, RESISTANCE:].sum() == pytest.approx(true[240, RESISTANCE:].sum(), rel=0.35)
    seen_v, unseen_v = np.interp([0.6, 0.1], cell.ocv.soc, cell.uncertainty.ocv_std_v)
    assert unseen_v > 2 * seen_v


def test_resistance_over_temperature_is_learnt():
    hot = NMC.model_copy(update={"branches": [steeper(branch) for branch in NMC.branches]})
    growths = []
    for cell in (NMC, hot):
        samples = in_service(cell, [0.5] * 4, celsius=lambda time_s: 20 + 15 * np.sin(time_s / 7000))[0]
        growths.append(learnt_from(samples, "nmc", RATED_AH)[0].learner.state.cell_fit.growth_per_k)
    assert growths[1] - growths[0] == pytest.approx(0.02, abs=0.008)


def steeper(branch):
    colder = np.exp(0.02 * (25 - np.array(NMC.temperature_c)))[:, None]
    return branch.model_copy(update={"resistance_ohm": (branch.resistance_ohm * colder).tolist()})


def test_repeating_a_cycle_does_not_narrow_the_band():
    rows = learnt_from(in_service(NMC, [0.6] * 14)[0], "nmc", RATED_AH)[1]
    assert rows[-1].soh_std > 0.75 * rows[5].soh_std


def test_charges_that_were_never_logged_do_no_harm(week):
    drives = [in_service(NMC, [0.7], top=top, seed=seed)[0][:510] for seed, top in enumerate([1, 0.9, 1, 0.95])]
    samples = Samples.joined([replace(each, time_s=each.time_s + day * 86400) for day, each in enumerate(drives)])
    holds(learnt_from(samples, "nmc", RATED_AH)[0], SOH, 0.07)


def test_a_deep_cycle_is_remembered_when_only_shallow_ones_follow():
    installation = learnt_from(in_service(NMC, [0.97, 0.97, *[0.45] * 22])[0], "nmc", RATED_AH)[0]
    shallow = learnt_from(in_service(NMC, [0.45] * 6)[0], "nmc", RATED_AH)[0]
    assert installation.basis().curve_from == "memory"
    assert holds(installation, SOH, 0.025) < 0.75 * shallow.tracker.soh_std[0]


def test_a_sibling_that_was_cycled_deeply_teaches_one_that_never_is():
    teacher = learnt_from(in_service(NMC, [0.97, 0.97])[0], "nmc", RATED_AH)[0]
    cycles = cycles_of(in_service(NMC.scaled_to(0.95 * NMC.capacity_ah), [0.5] * 4)[0], "nmc", RATED_AH)
    alone, taught = (Installation(cycles[0].spec, library=LIBRARY) for _ in range(2))
    for cycle in cycles:
        alone.add_cycle(cycle)
        taught.add_cycle(cycle, sibling=teacher.make_curve())
    assert taught.basis().curve_from == "make"
    assert holds(taught, 0.95 * SOH, 0.04) < alone.tracker.soh_std[0]


def test_a_capacity_test_outlasts_the_fits_that_follow_it():
    cycles = cycles_of(in_service(NMC, [0.5] * 16)[0], "nmc", RATED_AH)
    installation = Installation(cycles[0].spec, library=LIBRARY)
    for number, cycle in enumerate(cycles):
        installation.add_cycle(cycle)
        if number == 6:
            installation.add_test(np.array([NMC.capacity_ah]), 0.01)
    assert holds(installation, SOH, 0.02) < 0.03


@pytest.mark.parametrize("days_apart", [3, 100])
def test_a_loss_of_capacity_is_followed(days_apart):
    young, old = (in_service(NMC.scaled_to(size * NMC.capacity_ah), [0.95] * 7)[0] for size in (1, 0.9))
    samples = Samples.joined([young, replace(old, time_s=old.time_s + days_apart * 86400)])
    rows = learnt_from(samples, "nmc", RATED_AH)[1]
    for row, soh in ((rows[len(rows) // 2 - 1], SOH), (rows[len(rows) // 2 + 6], 0.9 * SOH)):
        assert abs(row.soh - soh) < 2 * row.soh_std < 0.045


def test_a_cell_that_is_worn_past_what_was_measured_gets_a_band_that_holds_it():
    pack = SimulatedPack(1, cells=1, rate_hz=0.1, health=(0.62, 0.62), make=MAKES[NICKEL_RICH])
    holds(learnt_from(pack.read(2 * 86400), "nmc", 75)[0], pack.truth().cells.capacity_ah[0] / 75, 0.07)


@pytest.mark.parametrize(
    "faults",
    [
        pytest.param(
            [], marks=pytest.mark.xfail(strict=True, reason="A limit that docs/learning.md states."), id="shallow"
        ),
        pytest.param([Fault("under-voltage", 20 * 3600, 30 * 3600)], id="emptied"),
    ],
)
def test_a_curve_that_ends_sooner_than_any_measured_one_gets_a_band_that_holds_it(faults):
    pack = SimulatedPack(3, cells=1, rate_hz=0.1, faults=faults)
    holds(learnt_from(pack.read(2 * 86400), "nmc", 50)[0], pack.truth().cells.capacity_ah[0] / 50, 0.07)


def test_each_cell_of_a_string_gets_its_own_capacity(week):
    sizes = np.array([1, 1.02, 0.9, 1, 1.01])
    cells = [modelled(NMC.scaled_to(size * NMC.capacity_ah), week.time_s, week.current_a, 1.0)[0] for size in sizes]
    string = samples_of(week.time_s, week.current_a, np.hstack([cell.voltage_v for cell in cells]))
    soh = learnt_from(string, "nmc", RATED_AH)[0].tracker.soh
    assert soh / soh[0] == pytest.approx(sizes, abs=0.025)


def test_a_daily_limit_and_a_low_full_point_are_both_in_the_band_until_the_owner_says():
    samples = in_service(NMC, [0.6] * 4, top=0.85)[0]
    full_v = float(np.interp(0.85, SOC_GRID, tabulate(NMC).grid[ROOM, :, OCV]))
    open_question, told = (learnt_from(samples, "nmc", RATED_AH, **known)[0] for known in ({}, {"full_v": full_v}))
    soh, std = open_question.tracker.soh[0], open_question.tracker.soh_std[0]
    assert soh - 2 * std < 0.85 * SOH < SOH < soh + 2 * std
    assert holds(told, 0.85 * SOH, 0.04) < 0.7 * std


def test_the_owners_empty_voltage_ends_the_capacity(week):
    empty_v = float(np.interp(0.4, SOC_GRID, tabulate(NMC).grid[ROOM, :, OCV]))
    holds(learnt_from(week, "nmc", 2.0, empty_v=empty_v)[0], 0.6 * NMC.capacity_ah / 2, 0.03)


@pytest.mark.parametrize("family", ["lfp", "auto"])
def test_lfp_is_placed_by_its_full_charges_and_its_graphite_step(family):
    installation = learnt_from(in_service(LFP, [0.55, 0.6, 0.5, 0.6])[0], family, LFP.capacity_ah)[0]
    holds(installation, 1.0, 0.08)
    assert (installation.basis().family, installation.basis().soc_seen[1]) == ("lfp", 1)


def test_lost_lithium_shortens_lfps_upper_plateau_and_leaves_the_lower():
    ocv_v = np.array(next(make for make in shipped_library().makes if make.name == "a123-lfp").ocv_v)
    curves = templates_of(ocv_v, True, shipped_library()).ocv_v[0, :, 1:-1]
    step_v, lost = np.interp([0.5, 0.8], OCV_SOC, ocv_v).mean(), LOST_LITHIUM < 0.2
    above_empty = np.array([np.interp(step_v, curve, OCV_SOC) for curve in curves]) * (1 - LOST_LITHIUM)
    assert np.ptp(above_empty[lost]) < 0.01


@pytest.mark.parametrize(
    ("cell", "family", "rated_ah", "said"),
    [
        (LFP, "nmc", 2.06, "its voltages are those of LFP, not of nmc"),
        (NMC, "lfp", 3.0, "its voltages are too high for LFP"),
        (NMC, "nmc", 1.6, "Check the rating"),
    ],
)
def test_a_pack_that_is_not_as_described_gets_no_result_and_the_reason(cell, family, rated_ah, said):
    installation, rows = learnt_from(in_service(cell, [0.7] * 3)[0], family, rated_ah)
    assert not installation.basis().known
    assert said in installation.basis().note
    assert all(row.soh_std >= 0.15 and not row.evidence.sources for row in rows)


def test_a_few_shallow_cycles_keep_the_prior_and_say_what_would_settle_it():
    installation, rows = learnt_from(in_service(NMC, [0.1] * 3, top=0.6)[0], "nmc", RATED_AH)
    assert (rows[-1].soh, rows[-1].evidence.sources) == ([1], [])
    assert installation.basis().note == (
        "SOH is not known yet: its cycles so far show too little of the voltage curve."
        " A full charge and a discharge to about 10 % would settle it."
    )


@settings(max_examples=12)
@given(st.sampled_from(["stuck", "noise", "reversed", "missing"]), st.sampled_from(["nmc", "lfp"]), st.integers(0, 99))
def test_voltages_that_mean_nothing_give_no_result(week, fault, family, seed):
    rng, level_v = np.random.default_rng(seed), 3.3 if family == "lfp" else 3.8
    voltage_v = {
        "stuck": np.full_like(week.voltage_v, level_v + rng.uniform(-0.05, 0.05)),
        "noise": rng.normal(level_v, 0.2, week.voltage_v.shape),
        "reversed": level_v + 3.85 - week.voltage_v,
        "missing": np.full_like(week.voltage_v, np.nan),
    }[fault]
    assert not learnt_from(replace(week, voltage_v=voltage_v), family, RATED_AH)[0].basis().known


def test_stopping_and_going_on_from_what_was_stored_changes_nothing(week):
    whole = learnt_from(week, "nmc", RATED_AH)[0]
    resumed = Installation(whole.spec, library=LIBRARY)
    for cycle in cycles_of(week, "nmc", RATED_AH):
        resumed.add_cycle(cycle)
        tracker = Tracker.model_validate_json(resumed.tracker.model_dump_json())
        resumed = Installation(whole.spec, tracker, resumed.learnt(), LIBRARY)
    assert (resumed.capacity(), resumed.cell(), resumed.learnt()) == (whole.capacity(), whole.cell(), whole.learnt())
    with pytest.raises(CellgaugeError, match="damaged"):
        Installation(whole.spec, None, whole.learnt()[:-50])


def test_a_cell_fitted_without_a_slow_test_gets_soh_from_part_cycles():
    cell = NMC.model_copy(update={"coverage": NMC.coverage.model_copy(update={"slow_discharge": False})})
    samples = in_service(NMC.scaled_to(0.92 * NMC.capacity_ah), [0.5] * 4)[0]
    rows = health_of(find_cycles(samples, cell, cell.capacity_ah))
    assert "ocv-fit" in rows[-1].evidence.sources
    assert abs(rows[-1].soh - 0.92) < min(2 * rows[-1].soh_std, 0.06)


def test_a_small_load_all_night_is_a_cycle():
    samples = modelled(load_cell("lfp", 280), *profile((1800, 0), (72000, -5), (3600, 0), step_s=30), 1.0)[0]
    assert sum(cycle.discharge_ah for cycle in cycles_of(samples, "lfp", 280)) == pytest.approx(100, abs=0.5)


@pytest.mark.parametrize("make", shipped_library().makes, ids=lambda make: make.name)
def test_a_priors_band_holds_most_of_the_curve_of_a_make_that_it_has_not_seen(make):
    prior = prior_cell(make.family, shipped_library().without(make.name))
    off = np.abs(np.subtract(make.ocv_v, prior.ocv.voltage_v[0])) / prior.uncertainty.ocv_std_v
    assert np.mean(off < 3) > (0.25 if make.family == "lmo" else 0.75)  # no other LMO has been measured
