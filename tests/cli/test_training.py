import numpy as np
import pandas as pd
import pytest

from cellgauge.cell.catalogue import save_cell
from cellgauge.health.model import load_model
from tests.support.data import modelled, profile, thevenin, write_log
from tests.support.processes import run, succeed

TRAIN = "cellgauge train soh a.csv b.csv --capacities capacity.csv --rated-ah 2 --steps 600 -o model"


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
    assert "Trained without all of b" in succeed(*TRAIN.split(), "--cell", "cell.json", cwd=lives).stdout
    assert load_model(lives / "model").card.cell_type == "thevenin"
    (lives / "model/cell.json").unlink()  # so that no anchor helps the network
    for name, soh in (("good", 0.95), ("worn", 0.77)):
        succeed("cellgauge", "soh", f"{name}.csv", "--model", "model", "-o", "soh.csv", cwd=lives)
        out = pd.read_csv(lives / "soh.csv")
        assert set(out.sources) == {"cnn-gru-am"}
        assert out.soh.iloc[-1] == pytest.approx(soh, abs=0.04)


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
