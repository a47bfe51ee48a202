import numpy as np
import pytest
import torch

from cellgauge.health.model import load_model, open_network
from cellgauge_trainer.examples import Examples, cut_parts
from cellgauge_trainer.networks import CnnGruAm, to_onnx
from cellgauge_trainer.promotion import judge, reserve
from cellgauge_trainer.training import Recipe, train_model
from tests.support.data import simulated_cycles


@pytest.fixture(scope="module")
def examples():
    return Examples.joined(
        [
            Examples.of(cycle, np.array([soh]), f"pack-{seed}")
            for seed, soh in enumerate([0.9, 0.7, 0.8, 1.0])
            for cycle in simulated_cycles(seed, 20, cells=1, health=(soh, soh))
        ]
    )


@pytest.mark.parametrize("points", [64, 40])
def test_onnx_agrees_with_torch_at_any_length(examples, points):
    inputs = examples.curves.inputs()
    network = CnnGruAm(inputs, examples.soh)
    session, shorter = open_network(to_onnx(network, inputs), "cnn-gru-am"), inputs[:, :, :points].copy()
    with torch.no_grad():
        expected = [each.numpy() for each in network(torch.from_numpy(shorter))]
    np.testing.assert_allclose(session.run(None, {"curves": shorter}), expected, atol=1e-5)


def test_the_seed_decides_the_model(examples):
    versions = [train_model(examples, "a", 50, Recipe(10, seed)).card.version for seed in (1, 1, 2)]
    assert versions[0] == versions[1] != versions[2]


def test_a_part_cycle_lies_within_its_whole(examples):
    whole, parts = examples.curves, cut_parts(examples.curves, np.random.default_rng(0), whole_share=0)
    assert (parts.hours <= whole.hours).all()
    assert 0.5 < np.mean(parts.moved[:, -1] / whole.moved[:, -1]) < 0.8
    assert (parts.voltage_v.min(axis=1) >= whole.voltage_v.min(axis=1)).all()


def test_a_worse_candidate_is_refused_on_packs_that_the_active_model_has_not_seen(examples):
    good, poor = load_model("sim-nmc"), train_model(examples, "sim-nmc", 50, Recipe(10))
    good.card = good.card.model_copy(update={"trained_on": ["pack-0"]})
    rows, split = reserve(examples, good)
    assert examples[rows].groups == ["pack-1"]
    assert not judge(poor, good, examples[rows], split, 0.85).promote
    assert judge(good, poor, examples[rows], split, 0.85).promote
