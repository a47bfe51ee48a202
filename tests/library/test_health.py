import numpy as np
import pytest

from cellgauge import CellgaugeError
from cellgauge.cell.catalogue import load_cell
from cellgauge.health.curves import Curves
from cellgauge.health.model import SHIPPED, fuse, load_model, shipped_models
from cellgauge.health.serving import Serving
from cellgauge.health.tracker import Tracker
from cellgauge.offline.replay import find_cycles, health_of
from tests.support.data import measured, modelled, needs_data, profile, simulated_cycles, thevenin


@pytest.fixture(scope="module")
def cycles():
    return simulated_cycles(7, 30, cells=1, health=(0.82, 0.82))


def measuring(cycle, capacity_ah):
    cells = cycle.cells.model_copy(update={"measured_ah": [capacity_ah], "measured_std_ah": [capacity_ah and 0.5]})
    return cycle.model_copy(update={"cells": cells})


def stretched(cycle, times):
    """To a network, it is a cycle of a cell so many times the size."""
    trace = cycle.trace.model_copy(update={"duration_s": times * cycle.trace.duration_s})
    return cycle.model_copy(update={"trace": trace})


def test_anchors_alone_find_the_health(cycles):
    last = health_of(cycles)[-1]
    assert last.soh == pytest.approx([0.815], abs=0.015)
    assert "there is no network for this cell type" in last.evidence.notes[-1]


def test_the_networks_alone_find_it_and_repeating_them_does_not_narrow_the_band(cycles):
    rows = health_of([measuring(cycle, None) for cycle in cycles * 20], load_model("sim-nmc"))
    assert rows[-1].soh == pytest.approx([0.815], abs=0.025)
    assert rows[-1].soh_std > 0.8 * rows[2 * len(cycles) - 1].soh_std
    assert {tuple(row.evidence.sources) for row in rows} - {()} == {("cnn-gru-am", "soh-net")}


def test_networks_that_disagree_are_less_sure_and_those_that_agree_no_surer():
    one, other = (np.array([[0.8], [0.8]]), np.full((2, 1), 0.01)), (np.array([[0.8], [0.9]]), np.full((2, 1), 0.01))
    np.testing.assert_allclose(fuse([one, other]), [[0.8, 0.85], [0.01, np.hypot(0.01, 0.05)]])


def test_a_network_abstains_on_a_cell_unlike_its_training_and_says_why(cycles):
    tracker, model = Tracker.new(1, 50), load_model("nasa-18650")
    for cycle in [each for each in cycles if each.kind == "discharge"] * 50:
        evidence = tracker.add_cycle(measuring(cycle, None), Serving(model))
        assert evidence.sources == []
    assert "the network abstained" in evidence.notes[-1]
    assert (tracker.soh, tracker.soh_std) == (pytest.approx([model.card.median_soh]), pytest.approx([0.15], abs=0.001))


def test_one_bad_measurement_moves_nothing_but_three_in_a_row_are_believed(cycles):
    rows = health_of([measuring(cycles[0], capacity_ah) for capacity_ah in [45] * 5 + [35] * 3])
    assert np.ravel([row.soh for row in rows[4:]]) == pytest.approx([0.9, 0.9, 0.9, 0.7], abs=0.005)


def test_nor_does_one_cycle_that_misleads_the_networks(cycles):
    model, good = load_model("sim-nmc"), [measuring(cycle, None) for cycle in cycles]
    bad = stretched(min(good, key=lambda cycle: model.predict(Curves.of(cycle)).noise_std), 1.2)
    assert model.predict(Curves.of(bad)).soh > 0.9
    before, after = health_of([*good, *good, bad], model)[-2:]
    assert after.soh == pytest.approx(before.soh, abs=0.003)


def test_charges_that_keep_contradicting_the_discharges_are_not_followed(cycles):
    honest = [measuring(cycle, None) for cycle in cycles * 6]
    skewed = [stretched(cycle, 0.8) if cycle.kind == "charge" else cycle for cycle in honest]
    soh = [row.soh[0] for row in health_of(skewed, load_model("sim-nmc"))[2 * len(cycles) :]]
    assert soh == pytest.approx([0.815] * len(soh), abs=0.03)


def test_resistance_growth_is_measured_whatever_the_temperature():
    cell, found = load_cell("samsung-30t"), []
    for grown, celsius in [(1.0, 25)] * 10 + [(1.0, 0)] * 10 + [(1.3, 10)] * 40:
        load = profile((60, 0), *[(40, -3), (40, 0)] * 10, (700, 0))
        samples, _ = modelled(cell.scaled_to(cell.capacity_ah / grown), *load, 0.9, celsius)
        found += find_cycles(samples, cell, cell.capacity_ah)
    growth = [row.resistance_growth[0] for row in health_of(found)]
    assert np.isnan(growth[:9]).all()
    assert (growth[19], growth[-1]) == pytest.approx((0, 0.3), abs=0.03)


@needs_data
def test_the_step_at_the_cut_off_is_not_taken_for_grown_resistance():
    cycles = find_cycles(measured("ageing/nasa_pcoe/B0005")[0], load_cell("nasa-18650"), 2.0)
    ratios = np.array([each.cells.resistance_ratio[0] for each in cycles if each.kind == "discharge"], float)
    assert np.nanmax(np.abs(np.diff(ratios))) < 0.1


def test_a_load_with_no_steps_tells_no_resistance():
    samples, _ = modelled(thevenin(), np.arange(3000.0), -np.linspace(0, 2, 3000), 0.9)
    assert [cycle.cells.resistance_ratio for cycle in find_cycles(samples, thevenin(), 2)] == [[None]]


def test_a_damaged_model_folder_is_named(tmp_path):
    load_model("nasa-18650").save(tmp_path)
    assert load_model(tmp_path).cell.name == "nasa-18650"
    (tmp_path / "cnn-gru-am.onnx").write_bytes(b"not a network")
    with pytest.raises(CellgaugeError, match=r"cnn-gru-am\.onnx is not a network that can be run"):
        load_model(tmp_path)


def test_each_shipped_model_and_cell_is_under_2_mb():
    sizes = [sum(path.stat().st_size for path in (SHIPPED / name).iterdir()) for name in shipped_models()]
    assert max(*sizes, *(path.stat().st_size for path in SHIPPED.parent.glob("cells/*"))) < 2e6
