import numpy as np
import pytest

from cellgauge import CellgaugeError
from cellgauge.health.model import load_model
from cellgauge.health.tracker import Tracker
from cellgauge.replay import track_health
from tests.support.data import simulated_cycles


@pytest.fixture(scope="module")
def cycles():
    return simulated_cycles(7, 30, cells=1, health=(0.82, 0.82))


def measuring(cycle, capacity_ah):
    cells = cycle.cells.model_copy(update={"measured_ah": [capacity_ah], "measured_std_ah": [capacity_ah and 0.5]})
    return cycle.model_copy(update={"cells": cells})


def test_anchors_alone_find_the_health(cycles):
    last = track_health(cycles, 1, None)[-1]
    assert last.soh == pytest.approx([0.815], abs=0.015)
    assert "there is no network for this cell type" in last.evidence.notes


def test_the_network_alone_finds_it_and_its_bias_stays_in_the_band(cycles):
    model = load_model("sim-nmc")
    last = track_health([measuring(cycle, None) for cycle in cycles * 5], 1, model)[-1]
    assert last.soh == pytest.approx([0.815], abs=0.025)
    assert last.soh_std > 0.8 * model.card.networks[0].bias_std


def test_a_network_abstains_on_a_cell_unlike_its_training_and_says_why(cycles):
    tracker = Tracker.new(1)
    evidence = tracker.take_cycle(measuring(cycles[0], None), load_model("nasa-18650"))
    assert evidence.sources == []
    assert "the network abstained" in evidence.notes[-1]
    assert (tracker.soh, tracker.soh_std) == ([1], pytest.approx([0.15], abs=0.001))


def test_one_bad_cycle_moves_nothing_but_three_in_a_row_are_believed(cycles):
    rows = track_health([measuring(cycles[0], capacity_ah) for capacity_ah in [45] * 5 + [35] * 3], 1, None)
    assert np.ravel([row.soh for row in rows[4:]]) == pytest.approx([0.9, 0.9, 0.9, 0.7], abs=0.003)


def test_a_damaged_model_folder_is_named(tmp_path):
    load_model("nasa-18650").save(tmp_path)
    assert load_model(tmp_path).cell.name == "nasa-18650"
    (tmp_path / "cnn-gru-am.onnx").write_bytes(b"not a network")
    with pytest.raises(CellgaugeError, match=r"cnn-gru-am\.onnx is not a network that can be run"):
        load_model(tmp_path)
