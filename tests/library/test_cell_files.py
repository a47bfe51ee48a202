"""A cell file used on a pack: a learnt one keeps the rating, and one of another make is noticed."""

import json
import warnings
from dataclasses import replace

import pytest

import cellgauge
from cellgauge.cell.catalogue import load_cell
from cellgauge.learning.file_check import FileCheck
from cellgauge.offline.replay import each_cycle
from cellgauge.pack_spec import PackSpec
from cellgauge.signals.samples import GAP_S
from cellgauge_cli.edge.pack import KnownSensing, cell_of, spec_of
from cellgauge_service.settings import EdgeSettings
from cellgauge_sim import lab
from cellgauge_sim.makes import FITTED, MAKES, UNTRAINED
from cellgauge_sim.pack import SimulatedPack
from scripts.reference import MEASURED
from tests.support.data import needs_data, write_log
from tests.support.examples import EXAMPLES, TRUE_SOH
from tests.support.processes import succeed

LOG, RATED_AH, SOH = EXAMPLES / "logs/pack.csv", 75, TRUE_SOH["pack.csv"]


@pytest.fixture(scope="module")
def learnt(tmp_path_factory):
    path = tmp_path_factory.mktemp("learnt") / "mine.json"
    cellgauge.save_cell(cellgauge.learn_cell(LOG, "nmc", capacity_ah=RATED_AH), path)
    return path


def test_soh_from_a_learnt_file_is_a_share_of_the_packs_rating(learnt):
    assert json.loads(learnt.read_text())["rated_ah"] == RATED_AH
    last = cellgauge.estimate_soh(LOG, learnt).row(-1, named=True)
    assert abs(last["soh"] - SOH) < 2 * last["soh_std"] < 0.1


def test_a_rating_that_is_given_wins_over_the_files(learnt):
    last = cellgauge.estimate_soh(LOG, learnt, capacity_ah=68).row(-1, named=True)
    assert last["soh"] == pytest.approx(SOH * RATED_AH / 68, abs=0.04)


def test_a_report_and_further_learning_keep_the_rating(learnt, tmp_path):
    succeed("cellgauge", "report", LOG, "--cell", learnt, "-o", tmp_path / "report.json")
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["pack"]["rated_ah"] == RATED_AH
    assert abs(report["soh"] - SOH) < 2 * report["soh_std"] < 0.1
    assert cellgauge.learn_cell(LOG, learnt).rated_ah == RATED_AH


@pytest.mark.parametrize(
    ("given", "rated_ah"), [({}, 75), ({"parallel": 3}, 75), ({"capacity_ah": 35, "parallel": 2}, 70)]
)
def test_a_pack_file_takes_the_rating_from_a_learnt_file(learnt, given, rated_ah):
    settings = EdgeSettings(pack="van", cell=str(learnt), **given)
    assert spec_of(settings, cell_of(settings), KnownSensing(4, "cells")).rated_ah == rated_ah


def test_a_learnt_file_without_the_field_has_the_same_rating_and_digest(learnt, tmp_path):
    fields = json.loads(learnt.read_text())
    del fields["rated_ah"]
    (tmp_path / "older.json").write_text(json.dumps(fields))
    assert PackSpec.of(load_cell(tmp_path / "older.json")) == PackSpec.of(load_cell(learnt))


def test_the_rating_scales_with_cells_in_parallel_and_does_not_resize_a_worn_cell(learnt):
    cell = load_cell(learnt)
    assert load_cell(cell, 3 * cell.capacity_ah).rated_ah == pytest.approx(3 * RATED_AH)
    worn = cell.model_copy(update={"capacity_ah": 0.6 * RATED_AH})
    assert load_cell(worn, RATED_AH) == worn


def test_a_laboratory_file_is_written_without_a_rating_and_is_rated_at_its_capacity(tmp_path):
    cellgauge.save_cell(cell := load_cell("samsung-30t"), tmp_path / "cell.json")
    assert "rated_ah" not in json.loads((tmp_path / "cell.json").read_text())
    assert PackSpec.of(cell).rated_ah == cell.capacity_ah


@pytest.mark.parametrize("name", ["sim-nmc", "samsung-30t", "panasonic-18650pf"])
def test_another_makes_file_gives_a_warning_and_a_band_that_holds_the_truth(name):
    with pytest.warns(cellgauge.CellgaugeWarning, match=f"curve is not that of {name}.*Give the chemistry"):
        last = cellgauge.estimate_soh(LOG, name, capacity_ah=RATED_AH).row(-1, named=True)
    assert abs(last["soh"] - SOH) < 2 * last["soh_std"]
    assert "not the cell file's" in last["note"]


def test_with_another_makes_file_there_is_no_forecast_and_a_report_has_no_soh(tmp_path):
    words = [LOG, "--cell", "samsung-30t", "--capacity-ah", RATED_AH]
    done = succeed("cellgauge", "soh", *words, "--end-of-life", 0.7, "-o", tmp_path / "soh.csv")
    assert "no forecast" in done.stdout
    assert "(standard deviation 10." in done.stderr
    succeed("cellgauge", "report", *words, "-o", tmp_path / "report.json")
    report = json.loads((tmp_path / "report.json").read_text())
    assert (report["soh"], report["capacity_ah"]) == (None, None)
    assert "curve is not that of samsung-30t" in report["basis"]["note"]


@pytest.mark.parametrize(("make", "health", "ambient_c"), [(FITTED, 0.66, 30), (UNTRAINED, 0.7, 5), (UNTRAINED, 1, 20)])
def test_the_right_file_keeps_its_narrow_band_however_worn_the_pack(tmp_path, caplog, make, health, ambient_c):
    pack = SimulatedPack(7, 2, 1 / 10, (health - 0.04, health), ambient_c, make=MAKES[make])
    log = write_log(tmp_path / "day.csv", pack.read(86400))
    with warnings.catch_warnings(), caplog.at_level("INFO", "cellgauge"):
        warnings.filterwarnings("ignore", ".* is empty or NaN")
        warnings.filterwarnings("error", ".*voltage curve")
        last = cellgauge.estimate_soh(log, MAKES[make].cell_type, capacity_ah=50).row(-1, named=True)
    assert abs(last["soh"] - lab.tested_capacity_ah(pack).min() / 50) < 2 * last["soh_std"] < 0.04
    assert f"only if the cells are of the same make as {MAKES[make].cell_type}" in caplog.text


def findings(check, cell, samples):
    """Whether the file is doubted, after each cycle."""
    for summary in each_cycle(samples, cell, cell.capacity_ah, GAP_S, None, recorded=True):
        check.add_cycle(summary)
        yield check.finding is not None


def test_the_doubt_ends_when_a_battery_of_the_files_make_is_put_in():
    cell = load_cell("sim-nmc")
    check = FileCheck(cell, 50)
    other, own = (SimulatedPack(1, 1, 1 / 10, make=MAKES[make]).read(86400) for make in (UNTRAINED, FITTED))
    assert list(findings(check, cell, other))[-1]
    assert not list(findings(check, cell, replace(own, time_s=own.time_s + 100 * 86400)))[-1]


@needs_data
@pytest.mark.parametrize("start", [0, 0.6])
def test_a_measured_cell_is_not_doubted_as_it_ages_even_if_its_log_opens_in_mid_discharge(start):
    cell, (log,) = load_cell("nasa-18650"), MEASURED["nasa-18650"].logs(["B0006"])
    assert not any(findings(FileCheck(cell, 2), cell, log.samples[int(start * len(log.samples)) :]))
