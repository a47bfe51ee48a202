import numpy as np
import pytest

from cellgauge import CellgaugeError
from cellgauge.health.curves import Curves
from cellgauge.health.model import load_model
from cellgauge_trainer.optimisation import Recipe
from cellgauge_trainer.soh.augmentation import cut_parts, paired_v_per_c, under_other_loads
from cellgauge_trainer.soh.examples import Examples
from cellgauge_trainer.soh.labels import consistent, label
from cellgauge_trainer.soh.promotion import judge, reserve
from cellgauge_trainer.soh.training import train_model
from tests.support.data import simulated_cycles


@pytest.fixture(scope="module")
def examples():
    return Examples.joined(
        [
            Examples.of(Curves.of(cycle), [1], np.array([soh]), f"pack-{seed}")
            for seed, soh in enumerate([0.9, 0.7, 0.8, 1.0])
            for cycle in simulated_cycles(seed, 20, cells=1, health=(soh, soh))
        ]
    )


@pytest.fixture(scope="module")
def poor(examples):
    return train_model(examples, "sim-nmc", 50, Recipe(10, seed=1), ["soh-net"])


def having_seen(model, *packs):
    model.card = model.card.model_copy(update={"trained_on": list(packs)})
    return model


def test_the_seed_decides_the_model(examples, poor):
    same, other = (train_model(examples, "sim-nmc", 50, Recipe(10, seed), ["soh-net"]) for seed in (1, 2))
    assert same.card == poor.card
    assert same.files == poor.files != other.files


def test_a_made_up_load_moves_the_same_charge_and_shows_the_same_resistance():
    ocv_v, warm = np.linspace([3.6], [4.1], 64).T, np.full((1, 64), 25.0)
    charge = Curves.plain(1, np.full(64, 0.5), ocv_v + 0.1, warm)
    steady = Curves.plain(0.5, np.full(64, -1.0), ocv_v[:, ::-1] - 0.2, warm).paired_with(charge)[np.zeros(200, int)]
    loaded = under_other_loads(steady, paired_v_per_c(steady), np.random.default_rng(0))
    assert 0.2 < np.mean(loaded.c_rate.std(axis=1) > 0.02) < 0.4
    np.testing.assert_allclose(loaded.net_charge[:, -1], -0.5, rtol=1e-4)
    np.testing.assert_allclose(paired_v_per_c(loaded), 0.2, rtol=0.08)


def test_a_part_cycle_lies_within_its_whole(examples):
    whole, parts = examples.curves, cut_parts(examples.curves, np.random.default_rng(0), whole_share=0)
    assert (parts.hours <= whole.hours).all()
    assert 0.4 < np.mean(parts.net_charge[:, -1] / whole.net_charge[:, -1]) < 0.9
    assert (parts.voltage_v.min(axis=1) >= whole.voltage_v.min(axis=1) - 0.03).all()


def test_models_are_judged_only_on_packs_that_the_active_one_has_not_seen(examples):
    active = having_seen(load_model("sim-nmc"), "pack-0", "pack-1", "pack-3")
    assert examples[reserve(examples, active)].groups == ["pack-2"]
    with pytest.raises(CellgaugeError, match="trained on every pack"):
        reserve(examples, having_seen(active, *examples.groups))
    with pytest.raises(CellgaugeError, match="Only one pack"):
        reserve(examples[examples.group == "pack-0"], None)


def test_a_better_candidate_is_promoted_but_not_a_worse_or_an_equal_one(examples, poor):
    good = load_model("sim-nmc")
    verdicts = [judge(*pair, examples, 0.85) for pair in ((good, poor), (good, None), (poor, good), (good, good))]
    assert [verdict.promote for verdict in verdicts] == [True, True, False, False]


def test_a_corrupt_candidate_is_refused(examples, poor):
    candidate = load_model("sim-nmc")
    candidate.files["soh-net"] = candidate.files["soh-net"][:-500]
    verdict = judge(candidate, poor, examples, 0.85)
    assert not verdict.promote
    assert "soh-net.onnx is not a network that can be run" in verdict.reason


def test_a_capacity_that_stands_out_is_no_label_but_a_fall_that_lasts_is():
    soh = np.array([1, 0.99, 0.5, 0.98, np.nan, 0.97, 0.96, 0.96, 0.95, 0.8, 0.79, 0.78, 0.78])
    assert np.flatnonzero(~consistent(soh)).tolist() == [2, 4]


@pytest.mark.parametrize(
    ("away_cycles", "soh", "std", "expected"),
    [
        ([0, 1, 2, 0], [0.9, 0.91, 0.89, 0.6], [0.015, 0.015, 0.015, 0.005], 0.9),  # a mistyped test is outvoted
        ([0, 0], [0.9, 0.6], [0.015, 0.005], np.nan),  # one against one
        ([0], [0.6], [0.005], 0.6),
        ([30], [0.6], [0.005], np.nan),
    ],
)
def test_a_label_needs_near_measurements_that_agree(away_cycles, soh, std, expected):
    found = label(np.array(away_cycles, float), np.array(soh)[:, None], np.array(std)[:, None])
    assert found == pytest.approx([expected], abs=0.002, nan_ok=True)


def test_a_cycle_that_moves_far_more_than_its_label_disproves_it(examples):
    deep = examples.curves[np.abs(examples.curves.net_charge[:, -1]) > 0.5]
    assert len(deep) > len(Examples.of(deep, 1, np.full(len(deep), 0.3), "a")) == 0
