import numpy as np
import pytest

from cellgauge.cell.catalogue import load_cell, save_cell
from cellgauge.filters.catalogue import FILTERS
from cellgauge.offline.comparison import with_noise
from tests.support.data import modelled, profile, samples_of, thevenin, write_log
from tests.support.processes import succeed

DRIVE = profile((30, 0), *[(50, -4), (20, 1), (10, 0)] * 25)


def rows_of(done):
    return {name: float(rmse) for name, rmse, *_ in map(str.split, done.stdout.splitlines()[1:])}


def test_compare_scores_every_filter_against_the_count_from_full(tmp_path):
    write_log(tmp_path / "drive.csv", modelled("samsung-30t", *DRIVE, 1.0)[0])
    line = "compare drive.csv --cell samsung-30t --initial-soc 0.8 --noise laplace"
    rmse = rows_of(succeed("cellgauge", *line.split(), cwd=tmp_path))
    assert rmse.keys() == FILTERS.keys()
    assert list(rmse)[-1] == "counting"
    assert rmse.pop("counting") == pytest.approx(20, abs=0.01)
    assert max(rmse.values()) < 2
    assert (tmp_path / "compare.html").read_text().count("<img") == 2


def test_compare_says_so_when_it_has_no_truth_and_takes_one(tmp_path):
    write_log(tmp_path / "drive.csv", modelled("samsung-30t", *DRIVE, 0.7)[0])
    line = "compare drive.csv --cell samsung-30t --initial-soc 0.6 --filter counting --filter ekf"
    assert "agreement and not accuracy" in succeed("cellgauge", *line.split(), cwd=tmp_path).stderr
    assert rows_of(succeed("cellgauge", *line.split(), "--true-soc", 0.7, cwd=tmp_path))["counting"] == 10


def test_tune_writes_one_filters_tuning_and_repeats_with_its_seed(tmp_path):
    write_log(tmp_path / "drive.csv", modelled(thevenin(), *DRIVE, 0.85)[0])
    cell = thevenin().model_copy(update={"tuning": {"ekf": {"soc_walk": 1e-3}}})
    save_cell(cell, tmp_path / "cell.json")
    for output in ("other.json", "cell.json"):
        line = f"tune drive.csv --cell cell.json --filter ukf --rounds 4 --seed 3 -o {output}"
        assert "Tuning ukf: 100%" in succeed("cellgauge", *line.split(), cwd=tmp_path).stderr
    tuned = load_cell(tmp_path / "cell.json")
    assert tuned == load_cell(tmp_path / "other.json")
    assert tuned.tuning.pop("ukf")["soc_walk"] < 1e-3
    assert tuned == cell


@pytest.mark.parametrize(
    ("noise", "mean_mv", "std_mv", "std_ma"),
    [("uniform", -0.945, 1.85, 0), ("laplace", 0.955, 1.22, 0), ("impulsive", 0, 1.745, 1.745)],
)
def test_the_papers_noise_has_the_moments_of_its_mixture(noise, mean_mv, std_mv, std_ma):
    noisy = with_noise(samples_of(np.arange(200_000), 0, 0), noise, np.random.default_rng(0))
    found = 1000 * np.array([noisy.voltage_v.mean(), noisy.voltage_v.std(), noisy.current_a.std()])
    assert found == pytest.approx([mean_mv, std_mv, std_ma], abs=0.02)
