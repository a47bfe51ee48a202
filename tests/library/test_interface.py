"""The public Python interface, on the sample logs."""

import inspect
import re
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import cellgauge
from tests.support.manual import blocks
from tests.support.processes import ROOT, succeed

LOGS = ROOT / "examples/logs"
PACK, SITE = LOGS / "pack.csv", LOGS / "fleet/site-c.csv"
NMC = {"cell": "nmc", "capacity_ah": 75}

pytestmark = pytest.mark.filterwarnings("error::cellgauge.CellgaugeWarning")


@pytest.fixture(scope="module")
def log():
    return cellgauge.read_log(PACK).head(600)


@pytest.mark.parametrize(
    ("command", "function"),
    [("convert", cellgauge.read_log), ("estimate", cellgauge.estimate_soc), ("soh", cellgauge.estimate_soh)],
)
def test_a_function_gives_the_table_that_its_command_writes(tmp_path, command, function):
    known = {} if command == "convert" else NMC
    flags = [word for name, value in known.items() for word in (f"--{name.replace('_', '-')}", value)]
    succeed("cellgauge", command, PACK, *flags, "-o", tmp_path / "out.parquet")
    written, given = pl.read_parquet(tmp_path / "out.parquet"), function(PACK, **known)
    first = given["soh"].null_count() if command == "soh" else 0
    assert first < len(written) / 2
    assert_frame_equal(given[first:], written[first:])


def test_a_learnt_cell_is_the_commands_and_can_be_saved_and_loaded(tmp_path):
    succeed("cellgauge", "learn", PACK, "--cell", "nmc", "--capacity-ah", 75, "-o", tmp_path / "mine.json")
    cell = cellgauge.learn_cell(PACK, **NMC, name="mine")
    cellgauge.save_cell(cell, str(tmp_path / "again.json"))
    assert cellgauge.load_cell(tmp_path / "again.json") == cellgauge.load_cell(tmp_path / "mine.json")


@pytest.mark.parametrize(
    "dressed",
    [
        lambda table: table,
        lambda table: table.set_index("time_s"),
        lambda table: table.set_axis(pd.to_datetime(table.time_s.to_numpy(), unit="s", utc=True)).drop(
            columns="time_s"
        ),
        lambda table: table.set_axis(pd.to_timedelta(table.time_s.to_numpy(), unit="s")).drop(columns="time_s"),
        lambda table: table.convert_dtypes().assign(site=pd.Categorical(["a"] * len(table)), remark=None),
        lambda table: table.astype(str),
        lambda table: table.assign(current_a=1000 * table.current_a).rename(columns={"current_a": "Current (mA)"}),
    ],
    ids=["plain", "indexed", "dates", "durations", "nullable", "text", "milliamperes"],
)
def test_pandas_in_gives_pandas_out_however_the_frame_is_dressed(log, dressed):
    table = dressed(pd.DataFrame(log.to_dict(as_series=False)))
    before, found = table.copy(), cellgauge.estimate_soc(table, "sim-nmc", capacity_ah=65)
    assert isinstance(found, pd.DataFrame)
    assert found.soc.to_numpy() == pytest.approx(cellgauge.estimate_soc(log.lazy(), "sim-nmc", capacity_ah=65)["soc"])
    pd.testing.assert_frame_equal(table, before)


def test_several_frames_are_one_history_in_the_order_of_their_time(log):
    whole = cellgauge.estimate_soc(log, **NMC, frame="pandas")
    pd.testing.assert_frame_equal(cellgauge.estimate_soc([log[300:], log[:300]], **NMC, frame="pandas"), whole)


def test_soh_is_missing_until_it_is_known_and_a_warning_says_what_would_settle_it():
    short = cellgauge.read_log(SITE, series=16).head(25)
    with pytest.warns(cellgauge.CellgaugeWarning) as said:
        cycles = cellgauge.estimate_soh(short, "lfp", capacity_ah=100)
    assert any("SOH is not known yet" in str(each.message) for each in said)
    assert {each.filename for each in said} == {__file__}
    assert cycles["soh"].null_count() == len(cycles) > 0


def test_a_wrong_chemistry_is_warned_of():
    with pytest.warns(cellgauge.CellgaugeWarning) as said:
        cellgauge.estimate_soc(PACK, "lfp", capacity_ah=75)
    assert any("Do not trust these estimates" in str(each.message) for each in said)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda log: cellgauge.estimate_soc(SITE, "lfp", capacity_ah=100), "give series=N"),
        (lambda log: cellgauge.estimate_soc(log, "lfp"), "Give its capacity with capacity_ah"),
        (lambda log: cellgauge.estimate_soc(log.with_columns(-pl.col("current_a")), **NMC), "discharge_positive=True"),
        (lambda log: cellgauge.estimate_soc(log.drop("current_a"), **NMC), "^The data frame: .*current"),
        (lambda log: cellgauge.estimate_soc(log.clear(), **NMC), "^The data frame: .*no rows"),
        (lambda log: cellgauge.estimate_soc(log, **NMC, initial_soc=80), "fraction"),
        (lambda log: cellgauge.estimate_soc(log, **NMC, filter="kalman"), "ekf"),
        (lambda log: cellgauge.estimate_soc(log, **NMC, seris=4), "Did you mean series"),
        (lambda log: cellgauge.estimate_soc(log, None), "cell must be"),
        (lambda log: cellgauge.estimate_soh(log), "Give cell, model or both"),
        (lambda log: cellgauge.estimate_soh(log, "nmc", capacity_ah=np.nan), "capacity_ah must be a number above 0"),
        (lambda log: cellgauge.read_log("nowhere.csv"), "nowhere.csv"),
        (lambda log: cellgauge.read_log(np.zeros((3, 3))), "not ndarray"),
        (lambda log: cellgauge.read_log([]), "empty"),
        (lambda log: cellgauge.read_log(log, series=2.5), "whole number"),
        (lambda log: cellgauge.read_log(log, frame="numpy"), "polars, pandas"),
        (lambda log: cellgauge.read_log(pd.DataFrame([[1, 2]], columns=["a", "a"])), "two columns named 'a'"),
        (lambda log: cellgauge.learn_cell(log.head(5), **NMC), "No cell was learnt"),
        (lambda log: cellgauge.fit_cell(log, name="my cell"), "name must be"),
        (lambda log: cellgauge.load_cell("nmx"), "Did you mean nmc"),
    ],
)
def test_bad_input_names_its_cause_in_pythons_terms(log, call, cause):
    with pytest.raises(cellgauge.CellgaugeError, match=cause) as raised:
        call(log)
    assert not re.search(r"--[a-z]|\.parquet", str(raised.value))


def test_arguments_results_and_errors_cross_between_processes(log):
    with ProcessPoolExecutor(1, get_context("spawn")) as worker:
        cell = worker.submit(cellgauge.load_cell, **NMC).result()
        assert_frame_equal(
            worker.submit(cellgauge.estimate_soc, log, cell, capacity_ah=75).result(),
            cellgauge.estimate_soc(log, **NMC),
        )
        assert isinstance(worker.submit(cellgauge.read_log, log.clear()).exception(), cellgauge.CellgaugeError)


def test_every_public_name_is_documented_with_each_of_its_arguments():
    page = (ROOT / "docs/python.md").read_text()
    for name in cellgauge.__all__:
        assert f"`{name}" in page
        if inspect.isfunction(function := getattr(cellgauge, name)) and name != "save_cell":
            assert [each for each in inspect.signature(function).parameters if f"{each}:" not in function.__doc__] == []


def test_the_manuals_example_runs(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    exec(*blocks("python.md", "python"), names := {})
    assert cellgauge.load_cell("mine.json").capacity_ah == pytest.approx(75 * names["soh"]["soh"][-1], rel=0.05)
