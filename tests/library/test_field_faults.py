"""Faults that users of BMS software report. The number is the row of the reference list; the agent's tests have 5."""

import numpy as np
import pandas as pd
import pytest

from cellgauge.alerts.monitor import AlertMonitor
from cellgauge.cell.catalogue import load_cell, read_cell
from cellgauge.estimation.gauge import Gauge
from cellgauge.filters.catalogue import FILTERS, filters_of
from cellgauge.offline.replay import find_cycles
from cellgauge_sim.pack import CELL_TYPE, SimulatedPack
from tests.support.data import measured, modelled, needs_data, profile, samples_of, write_log
from tests.support.filters import assert_sound
from tests.support.processes import succeed

AH, HOUR, DAY = 280, 3600, 86400


@pytest.fixture(scope="module")
def lfp():
    return load_cell("lfp", AH)


def as_measured(samples, current_a, seed=0):
    """With the sensor's current, a millivolt of noise, and a voltage that the model has 3 mV wrong."""
    noise_v = np.random.default_rng(seed).normal(0.003, 0.001, samples.voltage_v.shape)
    return samples_of(samples.time_s, current_a, samples.voltage_v + noise_v)


def within_band(estimates, soc):
    return np.abs(estimates.soc[:, 0] - soc) <= 2 * estimates.soc_std[:, 0]


def test_1_a_sensors_offset_at_rest_stays_in_the_band_and_a_dead_band_removes_it(lfp):
    resting, soc = samples_of(np.arange(0, 14 * DAY + 1, 10), -0.3, 3.30), 0.55
    counted = Gauge(lfp, 1, "counting", initial_soc=soc).run(resting)
    assert counted.soc[-1] == pytest.approx([soc - 0.36], abs=0.001)
    assert within_band(Gauge(lfp, 1, initial_soc=soc).run(resting), soc).all()
    banded = Gauge(lfp, 1, initial_soc=soc, dead_band_a=0.5).run(resting)
    assert np.ptp(banded.soc[DAY // 10 :]) < 0.005
    assert within_band(banded, soc).all()


def test_2_months_on_the_plateau_widen_the_band_and_ask_for_a_full_charge(lfp):
    day = [(4 * HOUR, -AH / 10), (8 * HOUR, 0), (4 * HOUR, AH / 10), (8 * HOUR, 0)]
    samples, soc = modelled(lfp, *profile((3 * HOUR, -AH / 10), *day * 60, step_s=10), 1.0)
    estimates = Gauge(lfp, 1).run(as_measured(samples, samples.current_a * np.where(samples.current_a > 0, 1.02, 1)))
    assert estimates.soc_std[-8640:].mean() > 1.5 * estimates.soc_std[:1080].mean()
    assert within_band(estimates, soc).all()
    (monitor := AlertMonitor(lfp, 1)).update(estimates)
    (alert,) = monitor.episodes.changes()
    assert alert.active
    assert "Charge the pack fully" in alert.message


@pytest.mark.parametrize("taper_s", [900, 2700])
def test_3_a_charge_that_tapers_at_3_45_volts_is_full(lfp, taper_s):
    gauge = Gauge(lfp, 1)
    before, _ = modelled(lfp, *profile((2 * HOUR, -AH / 10), (HOUR, 0)), 1.0)
    assert gauge.run(before).soc[-1] == pytest.approx([0.8], abs=0.01)
    current_a = np.geomspace(AH / 10, AH / 50, taper_s)
    assert gauge.run(samples_of(before.time_s[-1] + 1 + np.arange(taper_s), current_a, 3.45)).soc[-1] >= 0.97


@pytest.mark.parametrize("name", ["lfp", "nmc"])
def test_4_two_sags_below_the_minimum_voltage_are_not_empty(name):
    cell = load_cell(name, AH)
    samples, soc = modelled(cell, *profile((7 * HOUR, -AH / 10), (1800, -AH / 100)), 1.0)
    for start in (7 * HOUR + 300, 7 * HOUR + 900):
        samples.voltage_v[start : start + 2] = cell.min_voltage_v - 0.1
    assert np.abs(Gauge(cell, 1).run(samples).soc[:, 0] - soc)[7 * HOUR :].max() < 0.005


def test_5_after_hours_down_the_band_is_wider():
    """With a fitted cell. A prior's band is several times what those hours add."""
    lfp = load_cell("a123-lfp", AH)
    samples, _ = modelled(lfp, *profile((HOUR, -AH / 2), (504, AH / 2), (9 * HOUR, 0)), 1.0)
    first, second = Gauge(lfp, 1), Gauge(lfp, 1)
    first.run(samples[: -8 * HOUR])
    second.restore(first.snapshot())
    second.run(samples[-60:])
    assert second.soc == pytest.approx(first.soc, abs=0.005)
    assert second.soc_std > 1.1 * first.soc_std


@pytest.mark.parametrize(("float_v", "soc"), [(3.45, 0.99), (3.6, 1.0)])
@pytest.mark.parametrize("float_a", [0, AH / 200])
def test_6_a_float_charge_stores_nothing(lfp, float_v, soc, float_a):
    """The fitted cell is full at 3.6 V, and a point short of it at 3.45 V."""
    gauge = Gauge(lfp, 1)
    gauge.run(samples_of(np.arange(-6 * HOUR, 0), float_a, float_v))
    gauge.run(modelled(lfp, *profile((HOUR, -AH / 10)), soc)[0])
    assert gauge.soc == pytest.approx([soc - 0.1], abs=0.015)


@pytest.mark.parametrize("known_start", [True, False])
def test_7_a_switched_load_makes_no_step(lfp, known_start):
    samples, _ = modelled(lfp, *profile((4 * HOUR, -AH / 10), (HOUR, 0), *[(60, -AH / 2), (60, 0)] * 30), 1.0)
    aged = samples_of(samples.time_s, samples.current_a, samples.voltage_v + 0.02 * samples.current_a[:, None] / AH)
    estimates = Gauge(lfp, 1, initial_soc=None if known_start else 0.6).run(aged[0 if known_start else 5 * HOUR :])
    assert np.abs(np.diff(estimates.soc[-HOUR:, 0])).max() <= 0.005


@pytest.mark.parametrize("name", ["lfp", "nmc"])
def test_8_the_pack_is_empty_with_its_lowest_cell_which_is_named(name):
    cell, load = load_cell(name, AH), profile((60, 0), (round(0.92 * 5 * HOUR), -AH / 5))
    voltage_v = np.hstack([modelled(cell, *load, 0.92 if n == 11 else 1.0)[0].voltage_v for n in range(1, 17)])
    gauge = Gauge(cell, 16)
    gauge.run(samples_of(*load, voltage_v))
    assert gauge.pack.soc == pytest.approx(0, abs=0.005)
    assert gauge.pack.limiting_cell == 11
    assert gauge.pack.imbalance == pytest.approx(0.08, abs=0.01)


@pytest.mark.parametrize(
    ("name", "filter_name"), [(n, f) for n in ("lfp", "samsung-30t") for f in filters_of(read_cell(n))]
)
def test_11_a_wild_sample_and_a_minute_of_nan_move_nothing(name, filter_name):
    cell = load_cell(name, AH if name == "lfp" else None)
    samples, _ = modelled(cell, *profile((HOUR, -cell.capacity_ah / 2), (1500, 0)), 1.0)
    undisturbed = Gauge(cell, 1, filter_name).run(samples).soc
    samples.voltage_v[4800], samples.current_a[4800] = 0, 2000
    samples.voltage_v[4801:4861], samples.current_a[4801:4861], samples.temperature_c[4801:4861] = [np.nan] * 3
    gauge = Gauge(cell, 1, filter_name)
    soc = gauge.run(samples).soc
    assert np.ptp(soc[4799:]) < 0.002
    assert np.abs(soc - undisturbed).max() < 0.0005
    assert gauge.bad_samples == 61


@pytest.mark.parametrize("filter_name", FILTERS)
def test_12_odd_steps_are_counted_once_and_a_clock_set_back_is_followed(filter_name):
    gauge = Gauge("samsung-30t", 1, filter_name, capacity_ah=1, initial_soc=0.5)
    gauge.run(samples_of([1000, 1000.1, 1000.1, 1005.1, 2805.1, 900, 2806.1], -3.6, np.nan))
    assert gauge.soc == pytest.approx([0.5 - 0.0061])
    gauge.run(samples_of(np.arange(100), -3.6, np.nan))
    assert gauge.soc == pytest.approx([0.5 - 0.0061 - 0.099], abs=0.01)
    assert_sound(gauge)


@pytest.mark.parametrize("filter_name", FILTERS)
@pytest.mark.parametrize(("name", "voltage_v"), [("a123-lfp", 3.3), ("samsung-30t", 3.7)])
def test_13_a_million_samples_at_rest(name, voltage_v, filter_name):
    noise = np.random.default_rng(0).normal(0, 1e-9, 10**6)
    gauge = Gauge(name, 1, filter_name)
    assert np.isfinite(gauge.run(samples_of(np.arange(10**6), noise, voltage_v + noise)).soc_std).all()
    assert_sound(gauge)


def cycled(capacities_ah):
    """A 100 Ah cell that holds these capacities in turn, cycled between SOC 0.95 and 0.1 with rests."""
    cell, parts = load_cell("nmc", 100), []
    for number, capacity_ah in enumerate(capacities_ah):
        moving_s = round(0.85 * capacity_ah / 40 * HOUR, -1)
        load = profile((600, 0), (moving_s, -40), (HOUR, 0), (moving_s, 40), (HOUR, 0), step_s=10)
        samples, _ = modelled(cell.model_copy(update={"capacity_ah": capacity_ah}), *load, 0.95)
        parts.append([samples.time_s + 8 * HOUR * number, samples.current_a, samples.voltage_v])
    return samples_of(*map(np.concatenate, zip(*parts, strict=True)))


def health_from(log, *options):
    succeed("cellgauge", "soh", log, *options, "-o", log.with_name("soh.csv"))
    return pd.read_csv(log.with_name("soh.csv"))


def test_14_a_cell_with_no_model_of_its_own_shows_its_real_capacity_after_five_cycles(tmp_path):
    last = health_from(write_log(tmp_path / "a.csv", cycled([78] * 5)), "--cell", "nmc", "--capacity-ah", 100).iloc[-1]
    assert (last.soh, last.sources) == (pytest.approx(0.78, abs=0.02), "ocv-fit cnn-gru-am soh-net")


@needs_data
def test_15_later_cycles_do_not_change_the_hundredth(tmp_path):
    samples, table = measured("ageing/nasa_pcoe/B0005")
    whole, cut = (
        health_from(write_log(tmp_path / "a.parquet", each), "--model", "nasa-18650")
        for each in (samples, samples[: (table.cycle <= 100).sum()])
    )
    assert 190 < len(cut) < len(whole) - 100
    pd.testing.assert_frame_equal(whole[: len(cut)], cut)


@pytest.mark.parametrize("options", [("--model", CELL_TYPE), ("--model", "nasa-18650"), ("--cell", CELL_TYPE)])
def test_16_one_part_charge_gives_an_soh_with_its_band_or_the_reason(tmp_path, options):
    samples = SimulatedPack(7, cells=1, health=(0.82, 0.82), ambient_c=25).read(30 * HOUR)
    charge = max(find_cycles(samples, None, 50), key=lambda cycle: cycle.charge_ah)
    first = np.searchsorted(samples.time_s, charge.start_s)
    part = samples[first + 300 : first + int(0.5 * charge.trace.duration_s)]
    pd.read_csv(write_log(tmp_path / "a.csv", part)).drop(columns="temperature_c").to_csv(tmp_path / "a.csv")
    (row,) = health_from(tmp_path / "a.csv", *options).itertuples()
    assert abs(row.soh - 0.82) < 2 * row.soh_std
    if options == ("--model", CELL_TYPE):
        assert row.soh_std < 0.05
    else:
        assert pd.isna(row.sources)
        assert "no capacity was measured between two SOC anchors" in row.note
