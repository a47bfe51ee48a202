import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from cellgauge.cell.catalogue import load_cell, save_cell
from cellgauge.estimation.gauge import Gauge
from cellgauge.health.model import load_model
from tests.support.data import modelled, profile, thevenin, write_log
from tests.support.processes import run, succeed

TRAIN = "cellgauge train soh a.csv b.csv --capacities capacity.csv --rated-ah 2 --steps 300 -o model"


@pytest.fixture
def lives(tmp_path):
    """Logs of two cells that fade and two that do not, and their capacities."""
    labels = []
    for name, first_ah, last_ah in (("a", 2, 1.4), ("b", 2, 1.5), ("good", 1.9, 1.9), ("worn", 1.54, 1.54)):
        cycles = []
        for cycle, capacity_ah in enumerate(np.linspace(first_ah, last_ah, 20), 1):
            load = profile((1800 * capacity_ah, -2), (700, 0), (1800 * capacity_ah, 2), step_s=20)
            samples, _ = modelled(thevenin().model_copy(update={"capacity_ah": capacity_ah}), *load, 1.0)
            samples.time_s[:] += 20_000 * cycle
            cycles.append(pd.read_csv(write_log(tmp_path / f"{name}.csv", samples, cycle=cycle)))
            labels.append({"cell": name, "cycle": cycle, "capacity_ah": capacity_ah})
        pd.concat(cycles).to_csv(tmp_path / f"{name}.csv", index=False)
    pd.DataFrame(labels).to_csv(tmp_path / "capacity.csv", index=False)
    return tmp_path


def test_a_model_trained_on_two_cells_tells_two_others_apart(lives):
    save_cell(thevenin(), lives / "cell.json")
    done = succeed(*TRAIN.split(), "--cell", "cell.json", "--arch", "soh-net", cwd=lives)
    assert "Trained without each of 2 shares" in done.stdout
    assert "cycles: 50%" in done.stderr
    assert load_model(lives / "model").card.cell_type == "thevenin"
    (lives / "model/cell.json").unlink()  # so that no anchor helps the network
    for name, soh in (("good", 0.95), ("worn", 0.77)):
        succeed("cellgauge", "soh", f"{name}.csv", "--model", "model", "-o", "soh.csv", cwd=lives)
        out = pd.read_csv(lives / "soh.csv")
        assert set(out.sources) == {"soh-net"}
        assert out.soh.iloc[-1] == pytest.approx(soh, abs=0.04)


def test_a_model_for_a_make_has_its_packs_model_type(lives):
    assert "--make needs --cell" in run(*TRAIN.split(), "--make", "acme", cwd=lives).stderr
    succeed(*TRAIN.replace("300", "10").split(), "--cell", "nmc", "--make", "acme", "--arch", "gru", cwd=lives)
    assert load_model(lives / "model").card.cell_type == "nmc.acme"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("\nb,", "\nB7,", "no cell named b"),
        ("a,2,", "a,1,", "line 3: cycle 1 of a already has another capacity"),
        ("capacity_ah", "capacity_mah", "has no column capacity_ah"),
    ],
)
def test_faulty_capacities_are_refused_with_the_cause(lives, old, new, cause):
    (lives / "capacity.csv").write_text((lives / "capacity.csv").read_text().replace(old, new))
    assert cause in run(*TRAIN.split(), cwd=lives).stderr
    assert not (lives / "model").exists()


def drive(seed, initial_soc=1.0):
    amperes = np.random.default_rng(seed).uniform(-5, 1, 100)
    load = profile((60, 0), *[(30 * initial_soc, each) for each in amperes], step_s=2)
    return modelled(thevenin(), *load, initial_soc)


def test_a_cell_gains_the_filter_net_and_a_thermometer(tmp_path):
    def rise_k(samples):
        return lfilter([0.02], [1, -0.98], 0.5 * samples.current_a**2)

    save_cell(thevenin(), tmp_path / "cell.json")
    for seed in range(4):
        samples = drive(seed)[0]
        write_log(tmp_path / f"{seed}.csv", samples, temperature_c=25 + rise_k(samples), ambient_c=25)
    for network, steps in (("soc", 300), ("temperature", 150)):
        line = f"cellgauge train {network} 0.csv 1.csv 2.csv 3.csv --cell cell.json --steps {steps} -o cell.json"
        assert "held out of training" in succeed(*line.split(), cwd=tmp_path).stdout
    samples, soc = drive(9, 0.8)
    samples.temperature_c[:] = np.nan
    estimates = Gauge(load_cell(tmp_path / "cell.json"), 1, "net", initial_soc=0.5).run(samples)
    assert np.abs(estimates.soc[:, 0] - soc)[150:].max() < 0.03
    assert np.abs(estimates.temperature_c[:, 0] - 25 - rise_k(samples)).mean() < 0.2 * rise_k(samples).mean()


def test_a_thermometer_cannot_be_trained_without_the_ambient(tmp_path):
    write_log(tmp_path / "a.csv", drive(0)[0])
    line = "cellgauge train temperature a.csv --cell samsung-30t -o cell.json"
    assert "a: has no column ambient_c" in run(*line.split(), cwd=tmp_path).stderr
