import numpy as np
import pytest
import torch

from cellgauge.numerics.onnx import Network
from cellgauge_trainer.networks.pine import PineBiGru, partial_correlations
from cellgauge_trainer.networks.scaled import Scaled
from cellgauge_trainer.networks.soc_soe import SocSoeNet
from cellgauge_trainer.optimisation import Recipe, fit
from cellgauge_trainer.rga import GENERATION_COST, evolve
from cellgauge_trainer.soh.architectures import ARCHITECTURES

INPUTS = np.random.default_rng(0).normal(3, 2, (300, 4, 72)).astype(np.float32)
LABELS = INPUTS[:, :3, -6:].mean(axis=2).astype(float)
CORES = ARCHITECTURES | {"pine-bi-gru": lambda channels: PineBiGru(np.array([0.5, -0.5, 0.1, 0.2]))}


@pytest.fixture(autouse=True)
def seeded():
    """Torch starts each process from another seed, and a few untrained networks barely respond to their inputs."""
    torch.manual_seed(0)


def scaled(core, outputs=1):
    return Scaled(core, INPUTS, LABELS[:, :outputs], [0.1] * 4)


@pytest.mark.parametrize("name", CORES)
def test_one_onnx_file_agrees_with_torch_at_two_lengths(name):
    network = scaled(CORES[name](4))
    exported = Network(network.export(INPUTS[:4]), name, 4, 72)
    for points in (72, 36):
        inputs = INPUTS[:, :, :points].copy()
        np.testing.assert_allclose(exported(inputs), network.predict(inputs), atol=1e-5)
        assert np.ptp(exported(inputs)[0]) > 1e-3


@pytest.mark.parametrize("points", [72, 36])
def test_so_does_soc_soe_net_whose_attention_fixes_its_length(points):
    network, inputs = scaled(SocSoeNet(4, points), 3), INPUTS[:, :, :points].copy()
    exported = Network(network.export(inputs[:4]), "soc", 4, points, 3)
    np.testing.assert_allclose(exported(inputs), network.predict(inputs), atol=1e-5)


def test_partial_correlation_sees_through_a_common_cause():
    cause, other, blur, noise = np.random.default_rng(0).normal(size=(4, 5000))
    found = partial_correlations(np.column_stack([cause, cause + 0.3 * blur, other]), cause - other + 0.1 * noise)
    assert found == pytest.approx([0.94, 0, -0.99], abs=0.04)


def test_rga_improves_on_a_random_start_within_its_budget():
    given, wanted = torch.from_numpy(INPUTS[:, :, -6:]), torch.from_numpy(LABELS[:, :1])

    def error(network, rows):
        return (network(given[rows])[0] - wanted[rows]).square().mean()

    network, spent = evolve(lambda: scaled(CORES["gru"](4)), error, len(given), 32, 5.5 * GENERATION_COST)
    assert spent == round(5 * GENERATION_COST)
    assert error(network, slice(None)) < 0.5 * error(scaled(CORES["gru"](4)), slice(None))


@pytest.mark.parametrize("rga", [False, True])
def test_training_learns_and_reports_its_progress(rga):
    done, inputs = [], INPUTS[:, :, -6:].copy()
    network = fit(lambda: scaled(CORES["gru"](4)), inputs, LABELS[:, :1], Recipe(250, rga=rga), done.append)
    assert np.abs(network.predict(inputs)[0] - LABELS[:, :1]).mean() < 0.1 * LABELS.std()
    assert (done == sorted(done), done[-1], len(done)) == (True, 1, 250 - rga * round(GENERATION_COST))
