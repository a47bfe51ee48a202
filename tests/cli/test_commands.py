import numpy as np
import pandas as pd
import pytest

from cellgauge.cell.catalogue import load_cell
from cellgauge_sim.pack import SimulatedPack
from tests.support.data import modelled, profile, thevenin, write_log
from tests.support.processes import run, succeed


@pytest.fixture
def drive(tmp_path):
    """Writes drive.csv, and gives its samples and SOC."""
    time_s, current_a = profile(*[(50, -4), (20, 1), (10, 0)] * 15)
    samples, soc = modelled("samsung-30t", time_s + 1_700_000_000.25, current_a, 0.8, 10)
    write_log(tmp_path / "drive.csv", samples)
    return samples, soc


def cellgauge(folder, line):
    return succeed("cellgauge", *line.split(), cwd=folder)


def test_estimate_recovers_from_a_wrong_start_keeps_the_logs_time_and_draws_it(tmp_path, drive):
    cellgauge(tmp_path, "estimate drive.csv --cell samsung-30t --initial-soc 0.4 --plot -o out.csv")
    out = pd.read_csv(tmp_path / "out.csv")
    assert " ".join(out) == "time_s soc soc_std soe temperature_c capacity_ah resistance_ohm temperature_estimated"
    assert out.time_s.tolist() == drive[0].time_s.tolist()
    assert np.abs(out.soc - drive[1])[60:].max() < 0.015
    assert "data:image/png" in (tmp_path / "out.html").read_text()


def test_simulate_needs_no_voltage_and_writes_a_folder_for_several_logs(tmp_path, drive):
    pd.read_csv(tmp_path / "drive.csv").drop(columns="voltage_v").to_parquet(tmp_path / "load.parquet")
    cellgauge(tmp_path, "simulate drive.csv load.parquet --cell samsung-30t --initial-soc 0.8 -o out")
    for name in ("drive", "load"):
        np.testing.assert_allclose(pd.read_csv(tmp_path / f"out/{name}.csv")[["voltage_v"]], drive[0].voltage_v, 1e-6)


def test_a_string_gets_each_cells_health_and_soc_with_capacity_fed_back(tmp_path):
    pack = SimulatedPack(2, cells=3)
    write_log(tmp_path / "pack.parquet", pack.read(12 * 3600))
    cellgauge(tmp_path, "estimate pack.parquet --cell sim-nmc --soh-model sim-nmc -o soc.csv")
    said = cellgauge(tmp_path, "soh pack.parquet --model sim-nmc --end-of-life 0.5 -o soh.csv").stdout
    assert said.startswith("To an SOH of 0.5: ")
    soc, soh, truth = pd.read_csv(tmp_path / "soc.csv"), pd.read_csv(tmp_path / "soh.csv"), pack.truth().cells
    assert soc.cell01_capacity_ah[0] == 50
    assert soc.filter(regex=r"cell\d+_soc$").iloc[-1].tolist() == pytest.approx(truth.soc, abs=0.015)
    assert 50 * soh.soh.iloc[-1] == pytest.approx(min(truth.capacity_ah), rel=0.02)


def test_fit_shows_progress_and_writes_a_cell_and_a_report_in_which_names_stay_text(tmp_path):
    samples, _ = modelled(thevenin(), *profile(*[(180, -4), (600, 0)] * 10, step_s=3), 1.0)
    write_log(tmp_path / "<b>$x^$.csv", samples)
    done = cellgauge(tmp_path, "fit <b>$x^$.csv --model 2rc -o mine.json")
    assert "Fitting the tables" in done.stderr
    cell, report = load_cell(tmp_path / "mine.json"), (tmp_path / "mine.html").read_text()
    assert (cell.name, len(cell.branches), cell.capacity_ah) == ("mine", 3, pytest.approx(2))
    assert {"default", "ekf"} <= cell.tuning.keys()
    assert "&lt;b&gt;$x^$" in report
    assert "<td>-20 to -10 °C</td><td>all</td>" in report


def test_cells_lists_each_with_its_source_and_range(tmp_path):
    listing = cellgauge(tmp_path, "cells").stdout
    names = [line.partition(":")[0] for line in listing.splitlines() if not line.startswith(" ")]
    measured, priors = (
        ["a123-lfp", "nasa-18650", "panasonic-18650pf", "samsung-30t"],
        ["lco", "lfp", "lmo", "nca", "nmc"],
    )
    assert names == sorted([*measured, *priors, "auto", "sim-nca", "sim-nmc"])
    assert listing.count("valid for SOC") == len(names)
    assert (listing.count("Measured by"), listing.count("A prior from")) == (len(measured), len(priors))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("estimate none.csv --cell samsung-30t -o out.csv", "none.csv: cannot be read: No such file"),
        ("estimate drive.csv --cell samsung -o out.csv", "Did you mean samsung-30t?"),
        ("estimate drive.csv --cell drive.csv -o out.csv", "is not a cell file"),
        ("estimate drive.csv --cell samsung-30t --initial-soc 80 -o out.csv", "0.8 for 80 %"),
        ("estimate drive.csv --cell samsung-30t --soh-model nasa -o out.csv", "nor a shipped model"),
        ("estimate drive.csv --cell samsung-30t -o drive.csv", "would be overwritten"),
        ("estimate drive.csv --cell samsung-30t -o drive.csv/out.csv", "cannot be written"),
        ("soh drive.csv -o out.csv", "Give --cell, --model or both"),
        ("edge --pack a", "one source: --log FILE"),
        ("fleet --packs 0", "--packs: must be greater than or equal to 1"),
    ],
)
def test_bad_input_gets_its_cause_and_nothing_is_written(tmp_path, drive, line, cause):
    before = (tmp_path / "drive.csv").read_bytes()
    done = run("cellgauge", *line.split(), cwd=tmp_path)
    assert done.returncode != 0
    assert cause in done.stderr
    assert "Traceback" not in done.stderr
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]
