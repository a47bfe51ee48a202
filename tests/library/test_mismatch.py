"""Wrong settings are named, and right ones raise nothing, on measured cells and packs."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cellgauge.alerts.mismatch import MISMATCH, Mismatch, mismatch_in
from cellgauge.alerts.monitor import AlertMonitor
from cellgauge.cell.catalogue import load_cell
from cellgauge.estimation.gauge import Gauge
from cellgauge.pack_spec import PackSpec
from cellgauge.signals.samples import GAP_S
from cellgauge.signals.screening import Screen
from cellgauge_sim.makes import IRON_PHOSPHATE, MAKES
from cellgauge_sim.pack import SimulatedPack
from tests.support.data import DATA, measured, needs_data, samples_of, write_log
from tests.support.processes import succeed

LOGS = Path(__file__).parents[2] / "examples/logs"
LFP, NMC = "drive/a123_lfp/25C/dynamic", "drive/samsung_30t/25C/udds"


def cause(samples, name, rated_ah, current_times=1, voltage_times=1):
    samples = replace(samples, current_a=current_times * samples.current_a, voltage_v=voltage_times * samples.voltage_v)
    cell = load_cell(name, rated_ah)
    return mismatch_in(samples, cell, PackSpec.of(cell, series=samples.cells), GAP_S)


@needs_data
@pytest.mark.parametrize(
    ("log", "setting", "named"),
    [
        (LFP, ("nmc", 2.06), "is like that of LFP"),
        (LFP, ("samsung-30t", None, 3.03 / 2.06), "is like that of LFP"),
        (NMC, ("lfp", 3), "is like that of NMC or another oxide"),
        (NMC, ("lfp", 3, 20), "Check capacity_ah and parallel too"),
        (NMC, ("samsung-30t", None, 20), "Is parallel forgotten?"),
        (NMC, ("nmc", 3, 2), "Is parallel forgotten?"),
        (LFP, ("auto", 2.06, 4), "Is parallel forgotten?"),
        (NMC, ("nmc", 3, 1000), "Is it in mA?"),
        (NMC, ("nmc", 3, 0.001), "The current reads too low"),
        ("drive/lg_m50/25C/2c", ("nmc", 50), "capacity_ah or parallel is too high"),
        (NMC, ("nmc", 3, -1), "the sign is reversed"),
        (NMC, ("auto", 3, 1, 16 / 13), "Check series"),
    ],
    ids=str,
)
def test_field_fault_27_the_likeliest_mistake_is_named(log, setting, named):
    assert named in cause(measured(log)[0], *setting)


@needs_data
@pytest.mark.parametrize("pack", range(8))
def test_a_real_pack_with_its_own_chemistry_and_rating_raises_nothing(pack):
    name, family, series, rated_ah = pd.read_csv(DATA / "field/packs.csv").iloc[pack]
    table = pd.read_parquet(DATA / f"field/{name}.parquet")
    cells_v = table.filter(regex=r"^cell\d+_v$").to_numpy(float)
    voltage_v = np.ascontiguousarray(cells_v) if cells_v.size else table.voltage_v / series
    samples = samples_of(table.time_s, table.current_a, voltage_v, table.get("temperature_c", 25.0))
    assert [cause(samples, each, rated_ah) for each in (family, "auto")] == [None, None]


@needs_data
@pytest.mark.parametrize(
    ("log", "family", "rated_ah"),
    [("calce_cs2/CS2_36", "nmc", 1.1), ("nasa_pcoe/B0006", "nmc", 2), ("a123_retired/cell67", "lfp", 2.5)],
)
def test_a_worn_out_cell_is_no_mismatch(log, family, rated_ah):
    table = pd.read_parquet(DATA / f"ageing/{log}.parquet")
    assert cause(samples_of(table.time_s, table.current_a, table.voltage_v), family, rated_ah) is None


def messages(name, family, rated_ah, series, sign=1, rows=10_000):
    """Every message for a sample log, of which only the string's voltage is used, given in blocks of `rows`."""
    table = pd.read_csv(LOGS / name)
    samples = samples_of(table.time_s, sign * table.current_a, table.filter(regex="_v$").sum(axis=1) / series)
    cell = load_cell(family, rated_ah)
    mismatch, screen = Mismatch(cell, PackSpec.of(cell, series=series, sensed="string")), Screen(1, rated_ah)
    blocks = (samples[first : first + rows] for first in range(0, len(samples), rows))
    return {text for block in blocks for _, text in mismatch.update(screen(block), block.current_a) if text}


@pytest.mark.parametrize(
    ("setting", "named"),
    [
        (("pack.csv", "nmc", 75_000, 4), "Is the rating in mAh? Set capacity_ah to 75."),
        (("fleet/site-a.csv", "auto", 100_000, 16), "Is the rating in mAh? Set capacity_ah to 100."),
        (("fleet/site-a.csv", "lfp", 100, 15), "fits 16 cells of lfp in series, and not 15"),
        (("fleet/site-c.csv", "lfp", 100, 17), "fits 16 cells of lfp in series, and not 17"),
        (("fleet/site-b.csv", "lfp", 100, 13), " 16 cells "),
    ],
    ids=str,
)
def test_every_message_gives_the_setting_that_fits_whatever_the_blocks(setting, named):
    said = messages(*setting)
    assert {named in text for text in said} == {True}
    assert messages(*setting, rows=7) == said


@pytest.mark.parametrize(
    "setting",
    [("fleet/site-b.csv", "lfp", 100, 16, -1), ("fleet/site-a.csv", "lfp", 25, 16), ("pack.csv", "nmc", 750, 4)],
    ids=["sign", "low rating", "high rating"],
)
def test_another_mistake_is_not_put_down_to_series_or_to_mah(setting):
    assert {"in series" in text or "mAh" in text for text in messages(*setting)} == {False}


def test_it_is_raised_once_outlasts_a_restart_and_is_cleared_by_the_right_setting():
    pack = SimulatedPack(1, cells=3, make=MAKES[IRON_PHOSPHATE])
    gauge, told = Gauge("nmc", 3, capacity_ah=100), []
    monitor = AlertMonitor(gauge.cell, 3)
    for _ in range(12):
        monitor.update(gauge.run(pack.read(7200)))
        told += [alert for alert in monitor.episodes.changes() if alert.name == MISMATCH]
        snapshot, monitor = monitor.snapshot(), AlertMonitor(gauge.cell, 3)
        monitor.restore(snapshot)
    assert [(alert.active, "Set cell to lfp" in alert.message) for alert in told] == [(True, True)]
    corrected = AlertMonitor(load_cell("lfp", 100), 3)
    corrected.restore(snapshot, gauge.spec)
    assert [(alert.id, alert.active) for alert in corrected.episodes.changes()] == [(told[0].id, False)]


@pytest.mark.parametrize("command", ["estimate", "soh"])
def test_a_command_names_the_mistake_and_says_nothing_of_a_right_setting(tmp_path, command):
    samples = SimulatedPack(1, cells=1, make=MAKES[IRON_PHOSPHATE]).read(8 * 3600)
    words = command, write_log(tmp_path / "lfp.parquet", samples), "--capacity-ah", 100, "-o", tmp_path / "out.csv"
    assert "model-mismatch: The voltage" in succeed("cellgauge", *words, "--cell", "nmc").stderr
    assert "model-mismatch" not in succeed("cellgauge", *words, "--cell", "lfp").stderr


def test_a_rating_in_mah_is_not_blamed_on_a_sensor(tmp_path):
    flags = "--cell", "nmc", "--capacity-ah", 75_000, "-o", tmp_path / "out.csv"
    said = succeed("cellgauge", "soh", LOGS / "pack.csv", *flags).stderr
    assert "Set capacity_ah to 75." in said
    assert "sensor-fault" not in said
