"""Wrong sensors: rows 21 to 25 and 31 of the reference list, and other faults of their kinds."""

from dataclasses import replace

import numpy as np
import pytest

import cellgauge
from cellgauge.cell.catalogue import load_cell
from cellgauge.estimation.gauge import Gauge
from cellgauge.estimation.intake import Intake
from cellgauge.offline.playback import Playback
from cellgauge.pack_spec import PackSpec
from cellgauge.signals.screening import SET_ASIDE
from cellgauge.signals.slots import for_each_cell
from cellgauge_sim.pack import CELL_TYPE, SimulatedPack
from tests.support.data import measured, modelled, needs_data, profile, samples_of

HOUR, AH = 3600, 280
LFP, SAMSUNG = load_cell("lfp", AH), load_cell("samsung-30t")


class Played:
    def __init__(self, cell, samples, tracks_health=False, **known):
        spec = PackSpec.of(cell, **{"series": samples.cells} | known)
        playback = Playback(cell, spec, 10**9, tracks_health=tracks_health)
        self.estimates, self.gauge = playback.run(samples), playback.gauge
        self.soc, self.std = self.estimates.pack.soc, self.estimates.pack.soc_std
        self.alerts = {alert.name: alert for alert in playback.alerts if alert.active}
        self.latest = playback.monitor.episodes.latest
        self.active = {alert.name for alert in playback.monitor.episodes.active}

    def honest(self, soc, first=0):
        return np.mean((np.abs(self.soc - soc) <= np.maximum(0.03, 2 * self.std))[first:])


def drive(name="la92", cells=1):
    """A measured drive from full, as a string of equal cells with their own noise, and the tester's SOC."""
    samples, table = measured(f"drive/samsung_30t/25C/{name}")
    return string_of(samples, cells) if cells > 1 else samples, 1 + table.ah.to_numpy() / 3.033


def string_of(samples, cells):
    voltage_v = samples.voltage_v + np.random.default_rng(0).normal(0, 0.0005, (len(samples), cells))
    return samples_of(samples.time_s, samples.current_a, voltage_v.round(4), samples.temperature_c[:, 0])


def home(*stretches, soc=1.0, step_s=10):
    return modelled(LFP, *profile(*stretches, step_s=step_s), soc)


@needs_data
@pytest.mark.parametrize("name", ["samsung-30t", "nmc"])
@pytest.mark.parametrize("gain", [0.1, 0.5, 2, 10])
def test_21_a_current_of_the_wrong_scale_is_covered_by_the_band_or_named(name, gain):
    samples, soc = drive()
    played = Played(
        load_cell(name, 3.0 if name == "nmc" else None), replace(samples, current_a=gain * samples.current_a)
    )
    assert played.honest(soc) > 0.8
    assert played.honest(soc, first=1200) > 0.98  # before that, the error is no larger than the model's may be
    assert (name, gain) == ("samsung-30t", 0.5) or {"model-mismatch", "sensor-fault"} & set(played.alerts)


@needs_data
@pytest.mark.parametrize("joint_ohm", [0.01, 0.02])
def test_21_joints_that_the_cell_file_lacks_widen_the_band_and_blame_no_sensor(joint_ohm):
    samples, soc = drive()
    played = Played(SAMSUNG, replace(samples, voltage_v=samples.voltage_v + joint_ohm * samples.current_a[:, None]))
    assert played.honest(soc) > 0.9
    assert not {"model-mismatch", "sensor-fault"} & set(played.alerts)


@needs_data
def test_21_the_voltages_answer_to_steps_names_a_tenth_within_minutes():
    samples, _ = drive()
    alert = Played(SAMSUNG, replace(samples, current_a=samples.current_a / 10)).alerts["model-mismatch"]
    assert "The current reads too low" in alert.message
    assert alert.since_s - samples.time_s[0] < 900


@needs_data
def test_21_a_current_sensor_that_dies_at_zero_widens_the_band():
    samples, soc = drive()
    assert Played(SAMSUNG, replace(samples, current_a=samples.current_a * (samples.time_s < 3000))).honest(soc) > 0.85


@pytest.mark.parametrize("modulus_a", [655.36, 6553.6, 4294967.296])
def test_21_a_current_that_wraps_as_an_unsigned_number_is_mended_and_named(modulus_a):
    samples, soc = home((720, 0), (3 * HOUR, -40), (HOUR, 30), (2 * HOUR, -20))
    played = Played(LFP, replace(samples, current_a=samples.current_a % modulus_a))
    assert played.soc == pytest.approx(Played(LFP, samples).soc, abs=1e-4)
    assert abs(played.soc[-1] - soc[-1]) < 0.02
    assert "unsigned" in played.alerts["sensor-fault"].message


@pytest.mark.parametrize("lag", [0, 1])
def test_21_a_charge_near_such_a_range_is_no_wrap_even_if_the_voltage_lags(lag):
    cell = load_cell("nmc", 60)
    samples, _ = modelled(cell, *profile((600, 0), (1800, 65), step_s=10), 0.2)
    steps = Intake(cell, 1)(replace(samples, voltage_v=np.vstack([samples.voltage_v[:lag], samples.voltage_v])[:241]))
    assert (steps.string["current_a"][62:] == 65).all()


@needs_data
@pytest.mark.parametrize("cells", [4, 16])
@pytest.mark.parametrize("size_v", [0.2, 0.4, -0.9])
@pytest.mark.parametrize("start_s", [0, 3000])
def test_22_a_loose_wire_is_named_and_moves_no_soc_and_no_limit(cells, size_v, start_s):
    samples, soc = drive("udds", cells)
    samples, soc = samples[:6000], soc[:6000]
    samples.voltage_v[start_s : start_s + 900, 1:3] += [size_v, -size_v]
    played = Played(SAMSUNG, samples)
    assert np.abs(played.soc - soc).max() < 0.02
    assert (list(played.alerts), played.alerts["sensor-fault"].cells, played.active) == (
        ["sensor-fault"],
        [2, 3],
        set(),
    )
    assert "sense wire between them" in played.alerts["sensor-fault"].message


@needs_data
@pytest.mark.parametrize("size_v", [0.3, -0.5])
def test_22_one_channel_that_leaps_is_set_aside_in_a_wider_band(size_v):
    samples, soc = drive("udds", 8)
    samples.voltage_v[3000:3900, 5] += size_v
    played = Played(SAMSUNG, samples[:6000])
    assert np.abs(played.soc - soc[:6000]).max() < 0.02
    assert played.std[3100:3900].min() > 0.1 > 5 * played.std[4000:].max()
    assert played.alerts["sensor-fault"].cells == [6]


@needs_data
def test_22_a_channel_that_drifts_is_found_by_the_strings_voltage():
    samples, soc = drive("udds", 8)
    samples = replace(samples, string_v=samples.voltage_v.sum(axis=1).round(1))
    samples.voltage_v[:, 2] -= np.interp(samples.time_s, [2000, 5000], [0, 0.9])
    played = Played(SAMSUNG, samples)
    assert played.alerts["sensor-fault"].cells == [3]
    assert "the string's contradicts" in played.alerts["sensor-fault"].message
    assert "under-voltage" not in played.alerts
    assert played.honest(soc) > 0.85


def test_22_a_cell_that_collapses_still_raises_the_critical_alert():
    samples = string_of(home((HOUR, 0), soc=0.6, step_s=1)[0], 16)
    samples.voltage_v[1000:, 7] = 1.2
    alert = Played(LFP, samples).alerts["under-voltage"]
    assert (alert.cells, alert.severity, alert.since_s) == ([8], "critical", 1004)


@pytest.mark.parametrize("step_s", [1, 60, 300])
@pytest.mark.parametrize(("current_a", "soc"), [(-AH / 2, 0.56), (AH / 2, 0.44)])
def test_22_a_cell_that_runs_into_its_knee_is_not_set_aside(step_s, current_a, soc):
    load, ahead = [(600, 0), (HOUR, current_a), (1200, 0)], 0.06 * np.sign(current_a)
    others, first = (home(*load, soc=each, step_s=step_s)[0] for each in (soc, soc + ahead))
    samples = string_of(others, 8)
    samples.voltage_v[:, 3] = first.voltage_v[:, 0]
    assert np.abs(first.voltage_v - others.voltage_v).max() > 0.15
    assert not (Intake(LFP, 8)(samples).faults & SET_ASIDE).any()


@pytest.mark.parametrize("name", ["lfp", "a123-lfp"])
@pytest.mark.parametrize(("chip", "offset_v"), [(slice(4, 8), -0.02), (slice(0, 3), 0.025), (slice(6, 7), -0.02)])
def test_22_an_offset_is_learnt_named_and_taken_for_no_imbalance(name, chip, offset_v):
    cell, day = load_cell(name, AH), [(8 * HOUR, -20), (4 * HOUR, 0), (4 * HOUR, 40), (8 * HOUR, 0)]
    samples, soc = modelled(cell, *profile((1800, 0), *day * 3, step_s=30), 1.0)
    samples = string_of(samples, 8)
    samples.voltage_v[:, chip] += offset_v
    played = Played(cell, samples)
    assert played.honest(soc) > 0.97
    assert played.alerts["sensor-fault"].cells == list(range(1, 9))[chip]
    assert not {"imbalance", "suspect-cell"} & set(played.alerts)
    assert played.gauge.diagnose().offset_v[chip] == pytest.approx(offset_v, abs=0.003)


@needs_data
@pytest.mark.parametrize("period", [10, 60, 300])
@pytest.mark.parametrize("in_turn", [False, True])
def test_23_a_voltage_is_used_with_the_current_of_its_moment(period, in_turn):
    samples, soc = drive(cells=4)
    rows = np.arange(len(samples))[:, None]
    polled = np.maximum(rows - (rows - in_turn * 2 * np.arange(4)) % period, 0)
    played = Played(SAMSUNG, replace(samples, voltage_v=np.take_along_axis(samples.voltage_v, polled, axis=0)))
    assert np.sqrt(np.mean((played.soc - soc) ** 2)) < 0.012
    assert played.alerts == {}


@needs_data
def test_23_a_voltage_that_freezes_is_not_used_and_is_named():
    samples, soc = drive()
    samples.voltage_v[2000:] = samples.voltage_v[2000]
    played = Played(SAMSUNG, samples)
    assert np.abs(played.soc - soc).max() < 0.02
    assert "kept one voltage" in played.alerts["sensor-fault"].message


def extremes(low_soc, series=16):
    load = (1800, 0), (round(5 * HOUR * (low_soc - 0.002), -1), -AH / 5)
    (high, _), (low, soc) = home(*load), home(*load, soc=low_soc)
    mean_v = ((series - 1) * high.voltage_v + low.voltage_v) / series
    return samples_of(high.time_s, high.current_a, np.hstack([mean_v, low.voltage_v, high.voltage_v])), soc


@pytest.mark.parametrize("missing", [0, 0.5])
def test_24_the_lowest_cell_empties_a_pack_that_reports_only_its_extremes(missing):
    samples, _ = extremes(0.85)
    samples.voltage_v[:, 1:][np.random.default_rng(0).random((len(samples), 2)) < missing] = np.nan
    played = Played(LFP, samples, series=16, sensed="extremes")
    assert played.soc[-1] < 0.05 < 0.1 < played.estimates.soc[-1, 0]
    assert "sensor-fault" not in played.alerts
    assert [alert.cells for alert in played.alerts.values() if alert.cells] == []


def test_24_energy_and_power_are_the_whole_packs():
    samples = extremes(1.0, series=156)[0][:180]
    pack = Played(LFP, samples, series=156, sensed="extremes", max_discharge_a=100).gauge.pack
    assert pack.usable_wh == pytest.approx(156 * 3.27 * AH, rel=0.03)
    assert pack.power_limits[0].discharge_w == pytest.approx(156 * 3.4 * 100, rel=0.06)


def test_24_a_wrong_count_of_cells_shows_against_the_extremes():
    samples, _ = extremes(1.0)
    samples.voltage_v[:, 0] *= 16 / 17
    played = Played(LFP, samples, series=17, sensed="extremes")
    assert "Check series" in played.alerts["sensor-fault"].message
    assert played.std[100:].min() > 0.1


def snapshots(rows=60):
    """A measured drive of which only one sample a minute is logged, with a counter that saw them all."""
    samples, soc = drive()
    counter_ah = np.cumsum(samples.current_a * np.diff(samples.time_s, prepend=samples.time_s[0])) / HOUR
    kept = {name: each[::rows].copy() for name, each in vars(samples).items() if each is not None}
    return replace(samples, **kept, counter_ah=counter_ah[::rows] + 50), soc[::rows]


@needs_data
@pytest.mark.parametrize(
    "counter",
    [lambda ah: ah, lambda ah: -ah, lambda ah: ah.round(2), lambda ah: np.where(ah < 49, ah + 2, ah)],
    ids=["exact", "reversed", "coarse", "reset"],
)
def test_24_a_counter_keeps_the_count_between_snapshots(counter):
    samples, soc = snapshots()
    error, without = (
        np.abs(Gauge(SAMSUNG, 1, "counting", initial_soc=1).run(each).soc[:, 0] - soc).max()
        for each in (replace(samples, counter_ah=counter(samples.counter_ah)), replace(samples, counter_ah=None))
    )
    assert error < 0.03 < 0.05 < without


def test_24_a_counter_of_throughput_is_given_up_when_the_current_turns():
    samples, _ = home((2 * HOUR, -56), (2 * HOUR, 56))
    steps = Intake(LFP, 1)(replace(samples, counter_ah=np.cumsum(np.abs(samples.current_a)) * 10 / HOUR))
    assert abs(steps.string["mean_a"] @ steps.string["step_s"]) / HOUR < 0.002 * AH


@needs_data
def test_24_a_counter_in_another_unit_and_the_bms_soc_change_nothing():
    samples, soc = snapshots()
    plain = Gauge(SAMSUNG, 1).run(replace(samples, counter_ah=None)).soc
    assert (
        Gauge(SAMSUNG, 1).run(replace(samples, counter_ah=samples.counter_ah / 1000, bms_soc=soc)).soc == plain
    ).all()


def with_temperature(celsius, amperes=56):
    samples, _ = home((720, 0), (HOUR, amperes), soc=0.5)
    return samples_of(samples.time_s, samples.current_a, samples.voltage_v, celsius(np.linspace(0, 1, len(samples))))


def test_25_a_frost_that_reads_as_101_is_mended_and_the_sensor_doubted():
    samples = with_temperature(lambda at: np.where((true := (1 - 15 * at).round(1)) < 0, 100 - true, true))
    played = Played(LFP, samples)
    assert set(played.alerts) == {"sensor-fault", "cold-charging"}
    assert played.gauge.temperature_c == pytest.approx([-14])


@pytest.mark.parametrize(("sound_c", "wrong_c"), [(2, 110), (22, 85), (22, -40)])
def test_25_other_leaps_of_a_sensor_are_doubted_until_they_end(sound_c, wrong_c):
    played = Played(LFP, with_temperature(lambda at: np.where((at > 0.3) & (at < 0.6), wrong_c, sound_c)))
    assert (set(played.alerts), played.active) == ({"sensor-fault"}, set())
    assert (played.estimates.temperature_c == sound_c).all()


@pytest.mark.parametrize(
    "celsius",
    [
        lambda at: np.interp(at, [0.5, 0.52], [2, 115]),
        lambda at: np.where(at > 0.5, 109, 29),
        lambda at: np.where(at > 0.5, np.interp(at, [0.5, 0.51], [82, 118]), 2),
    ],
    ids=["a ramp from the cold", "a leap from the warm", "a leap from the cold that goes on"],
)
def test_25_a_runaway_still_alerts(celsius):
    assert Played(LFP, with_temperature(celsius)).alerts["over-temperature"].since_s < 4320 / 2 + 90


def test_25_a_leap_from_the_cold_is_believed_beside_a_voltage_that_collapses():
    samples = string_of(with_temperature(lambda at: np.where(at > 0.5, 112, 2), 0), 8)
    samples.voltage_v[samples.temperature_c[:, 0] > 100, 3] = 2.1
    assert "over-temperature" in Played(LFP, samples).alerts


def test_25_one_hot_probe_is_not_lost_in_the_mean_of_the_others():
    assert for_each_cell(np.array([[20.0, 22, 24, 110], [20, 22, 24, 26]]), 2).tolist() == [[110, 110], [23, 23]]


@pytest.mark.parametrize(
    ("limits", "load_a", "expected_a"),
    [({}, 10, (56, 56)), ({}, 150, (150, 56)), ({"max_discharge_a": 200, "max_charge_a": 30}, 250, (200, 30))],
)
def test_31_power_limits_keep_to_the_owners_currents_or_to_those_that_were_shown(limits, load_a, expected_a):
    samples, _ = home((600, 0), (600, -load_a), (600, 0), soc=0.7)
    samples.current_a[20] = -900
    limit = Played(LFP, samples, **limits).gauge.pack.power_limits[0]
    assert (limit.discharge_a, limit.charge_a) == pytest.approx(expected_a)


def test_31_a_tested_cell_keeps_to_its_tests_and_to_the_owner():
    estimator = cellgauge.Estimator("samsung-30t", max_discharge_a=10, max_charge_a=1000)
    estimator.step(0, 0, 3.7, 25)
    limit = estimator.pack.power_limits[0]
    assert (limit.discharge_a, limit.charge_a) == pytest.approx((10, SAMSUNG.coverage.current_a[1]))
    with pytest.raises(cellgauge.CellgaugeError, match="max_charge_a"):
        cellgauge.Estimator("samsung-30t", max_charge_a=-5)


def test_the_checks_give_the_same_in_any_blocks_and_across_a_restart():
    samples = SimulatedPack(3, 6).read(8 * HOUR)
    samples.voltage_v[:, 4] -= 0.03
    samples.voltage_v[5000:6000, :2] += [0.3, -0.3]
    whole, gauge, parts = Gauge(CELL_TYPE, 6).run(samples), Gauge(CELL_TYPE, 6), []
    for first in range(0, len(samples), 1777):
        parts.append(gauge.run(samples[first : first + 1777]))
        snapshot, gauge = gauge.snapshot(), Gauge(CELL_TYPE, 6)
        gauge.restore(snapshot)
    assert np.array_equal(np.vstack([each.steps.faults for each in parts]), whole.steps.faults)
    assert np.vstack([each.soc for each in parts]) == pytest.approx(whole.soc, abs=1e-9)
