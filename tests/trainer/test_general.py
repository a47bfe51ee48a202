import numpy as np
import pytest

from cellgauge.cell.makes import OCV_SOC, shipped_library
from cellgauge.health.model import GENERAL, load_model
from cellgauge_trainer.general.lives import generate
from cellgauge_trainer.general.makes import FILLED, SOC, Electrode, Make, Measured, positive_of, random_make
from cellgauge_trainer.general.training import Generated, general_model, held_out, pretrain, with_measured
from cellgauge_trainer.optimisation import Recipe
from cellgauge_trainer.soh.architectures import soh_network
from cellgauge_trainer.soh.examples import Examples
from cellgauge_trainer.soh.fine_tuning import is_lfp
from cellgauge_trainer.soh.training import train_model


def electrode(voltage_v, gap_v):
    return Electrode(voltage_v + gap_v, voltage_v - gap_v)


GRAPHITE = electrode(np.interp(FILLED, OCV_SOC, shipped_library().graphite_v), -0.01)
CURVES = {make.name: np.array(make.ocv_v) for make in shipped_library().makes}
HALF_CELLS = Measured(
    GRAPHITE,
    GRAPHITE,
    electrode(np.interp(FILLED, [0, 0.02, 0.985, 1], [3, 3.42, 3.435, 3.9]), 0.01),
    *([positive_of(CURVES[name], GRAPHITE)] for name in ("samsung-40t", "dmegc-18650", "turnigy-graphene")),
)
LOADS = [1 + np.sin(np.arange(600) / 9)]


@pytest.fixture(scope="module")
def lives():
    return {lfp: generate(HALF_CELLS, LOADS, lfp, 40, seed=0) for lfp in (True, False)}


def test_lost_lithium_shortens_the_upper_plateau_of_lfp_and_leaves_the_lower():
    make = random_make(HALF_CELLS, True, np.random.default_rng(0))
    make.shares[:] = 1, 0, 0
    new, old = (make.aged(fade, 1) for fade in (0, 0.15))
    step_v = np.interp(0.5, SOC, new.ocv_v) + 0.015
    assert old.capacity < 0.88 * new.capacity
    assert np.ptp([each.capacity * np.interp(step_v, each.ocv_v, SOC) for each in (new, old)]) < 0.02


@pytest.mark.parametrize("name", ["samsung-40t", "dmegc-18650", "turnigy-graphene"])
def test_a_positive_electrode_that_is_taken_from_a_curve_gives_that_curve_back(name):
    ocv_v, soc = CURVES[name], np.linspace(0.3, 0.95, 50)
    make = Make(False, positive_of(ocv_v, GRAPHITE), GRAPHITE, 1.08, 0.945, ocv_v[-1], 3.0, np.ones(3))
    assert np.interp(soc, SOC, make.aged(0, 1).ocv_v) == pytest.approx(np.interp(soc, OCV_SOC, ocv_v), abs=0.02)


@pytest.mark.parametrize("lfp", [True, False])
def test_no_generated_cycle_moves_more_than_its_cell_holds_and_the_deepest_move_nearly_all(lives, lfp):
    examples = lives[lfp]
    share = np.abs(examples.curves.net_charge[:, -1]) / examples.soh
    assert np.isfinite(examples.curves.inputs()).all()
    assert 0.92 < share.max() < (1.06 if lfp else 1.2)  # an oxide may be charged beyond the label's full point
    assert np.median(share) < 0.7
    assert is_lfp(examples) == lfp


def test_the_seed_decides_the_lives(lives):
    same, other = (generate(HALF_CELLS, LOADS, False, 2, seed) for seed in (0, 1))
    np.testing.assert_array_equal(same.curves.voltage_v, lives[False].curves.voltage_v[: len(same)])
    assert same.soh[0] != other.soh[0]


def test_a_general_model_is_built_with_the_errors_on_a_make_that_was_left_out(lives):
    generated, recipe, make = Generated.of(lives[False]), Recipe(30), lives[False][np.arange(40)]
    start = pretrain("soh-net", generated, recipe)
    files = {"soh-net": with_measured("soh-net", start, generated, [make], recipe)}
    held = held_out({"soh-net": start}, make)
    model = general_model("general-oxide", files, generated, {"one": make}, [held], recipe)
    assert files["soh-net"] != start
    assert model.card.validation.rmse == held[-1].validation("").rmse
    assert model.serves(123.0)
    assert np.isfinite(model.predict(make.curves).soh).mean() > 0.9


@pytest.mark.parametrize("name", GENERAL.values())
def test_the_trainer_can_take_up_the_shipped_weights(lives, name):
    inputs, model = lives[True].curves.inputs()[:20], load_model(name)
    for arch, shipped in zip(model.archs, model._networks, strict=True):
        network = soh_network(arch, inputs, lives[True].soh)
        network.load(model.files[arch])
        np.testing.assert_allclose(network.predict(inputs), shipped(inputs), atol=1e-3)


def test_a_few_steps_from_the_general_model_beat_as_many_from_nothing(lives):
    general, cycles = load_model(GENERAL[False]), lives[False]
    examples = Examples(cycles.curves, cycles.soh, np.array(["a", "b"])[2 * np.arange(len(cycles)) // len(cycles)])
    tuned, fresh = (train_model(examples, "acme", 2, Recipe(20), start=start).card for start in (general, None))
    assert (tuned.tuned_from, tuned.general, fresh.tuned_from) == (general.card.version, False, None)
    assert tuned.validation.rmse < 0.8 * fresh.validation.rmse
