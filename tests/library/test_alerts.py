import numpy as np
import pytest

from benchmarks.watched import Watched
from cellgauge import CellgaugeError
from cellgauge.alerts.episodes import Episodes
from cellgauge.alerts.limits import Limits
from cellgauge.alerts.low_soc import LowSoc
from cellgauge.alerts.monitor import AlertMonitor
from cellgauge.alerts.trend import Trend
from cellgauge.cell.catalogue import load_cell
from cellgauge.estimation.gauge import Gauge
from cellgauge.messages import CapacityCells
from cellgauge.signals.samples import Samples
from cellgauge.signals.source import Condition
from cellgauge_edge.alerts import Faults
from cellgauge_sim.faults import Fault, victim
from cellgauge_sim.pack import CELL_TYPE, SimulatedPack
from tests.support.data import modelled, profile, samples_of

HOUR, DAY, CELLS = 3600, 86400, 6


def watched(samples, cell=CELL_TYPE, rows=10**9, limits=None):
    gauge = Gauge(cell, samples.cells)
    monitor = AlertMonitor(gauge.cell, samples.cells, limits)
    for first in range(0, len(samples), rows):
        monitor.update(gauge.run(samples[first : first + rows]))
    return monitor


def changes(monitor):
    return [(alert.name, alert.active, alert.time_s) for alert in monitor.episodes.changes()]


@pytest.mark.parametrize(
    ("name", "within_h", "of_one_cell"),
    [
        ("over-voltage", 24, False),
        ("under-voltage", 6, False),
        ("over-temperature", 1, True),
        ("under-temperature", 3, False),
        ("cold-charging", 6, False),
        ("imbalance", 8, True),
        ("self-discharge", 72, True),
        ("cell-fading", 144, True),
        ("sensor-fault", 1.5, True),
        ("suspect-cell", 24, True),
        ("needs-full-charge", 60, False),
    ],
)
def test_each_injected_fault_raises_its_alert_and_not_before(name, within_h, of_one_cell):
    pack = Watched(7, [Fault.parse(f"{name}@12")], CELLS)
    pack.run((12 + within_h) * HOUR, until=name)
    alert = next(each for each in pack.alerts if each.name == name)
    assert min(each.time_s for each in pack.alerts) > 12 * HOUR
    assert not of_one_cell or alert.cells == [victim(CELLS) + 1]


def test_a_healthy_pack_raises_nothing():
    (pack := Watched(8, cells=CELLS)).run(6 * DAY)
    assert pack.alerts == []
    assert pack.monitor.self_discharge_per_day < 0.001


def test_a_leak_is_found_on_lfp_from_its_rests_near_full():
    cell = load_cell("lfp", 100)
    time_s, current_a = profile(*[(2 * HOUR, 0), (3 * HOUR, -20), (16 * HOUR, 0), (3 * HOUR, 20)] * 8, step_s=30)
    sound, leaky = (modelled(cell, time_s, current_a - leak_a, 1.0)[0].voltage_v for leak_a in (0, 1 / 24))
    (alert,) = watched(samples_of(time_s, current_a, np.hstack([sound, leaky, sound + 0.002])), cell).episodes.active
    assert (alert.name, alert.cells) == ("self-discharge", [2])


def test_a_slope_is_as_exact_after_years_at_one_soc():
    trend = Trend(1, 1)
    for day in range(4000):
        trend.add(1, [1.0], np.array([-0.01 * max(day - 3800, 0)]), 0.9)
    assert trend.slope()[0] == pytest.approx([-0.01], rel=1e-4)


def test_a_reading_that_hovers_at_its_limit_is_raised_once_and_cleared_once():
    time_s, rng = np.arange(5 * HOUR), np.random.default_rng(0)
    celsius = (
        np.interp(time_s / HOUR, [0, 1, 3, 4], [45, 55, 55, 45]) + np.sin(time_s / 100) + rng.normal(0, 0.3, 5 * HOUR)
    )
    assert np.abs(np.diff(celsius > 55)).sum() > 100
    found = changes(watched(samples_of(time_s, 0, 3.7, celsius)))
    assert [each[:2] for each in found] == [("over-temperature", True), ("over-temperature", False)]
    assert found[1][2] > 3 * HOUR


@pytest.mark.parametrize("step_s", [0.1, 1, 600])
def test_one_wild_sample_raises_nothing_at_any_rate(step_s):
    samples = samples_of(step_s * np.arange(200), 0, 3.7)
    samples.voltage_v[50], samples.voltage_v[100], samples.temperature_c[150] = 4.9, 1.0, 110
    assert changes(watched(samples)) == []


def test_alerts_do_not_depend_on_how_samples_are_cut_into_blocks():
    faults = [Fault.parse("over-temperature@1-2"), Fault.parse("sensor-fault@4-5")]
    samples = SimulatedPack(1, CELLS, faults=faults).read(7 * HOUR)
    whole = changes(watched(samples))
    assert [each[:2] for each in whole] == [(fault.name, active) for fault in faults for active in (True, False)]
    assert changes(watched(samples, rows=37)) == whole


@pytest.mark.parametrize(
    ("field", "value", "said"),
    [
        ("current_a", 0.0, "current stands still"),
        ("voltage_v", 65.535, "Cell 2 gave no possible voltage"),
        ("temperature_c", -273.0, "Cell 2 stopped giving a temperature"),
    ],
)
def test_each_kind_of_failed_sensor_is_named(field, value, said):
    samples = SimulatedPack(1, CELLS).read(HOUR / 2)
    getattr(samples, field)[(slice(100, None), 1)[: getattr(samples, field).ndim]] = value
    (alert,) = watched(samples).episodes.active
    assert alert.name == "sensor-fault"
    assert said in alert.message


def test_a_pack_that_never_had_temperature_sensors_has_no_fault():
    samples = SimulatedPack(1, CELLS).read(HOUR)
    assert (
        changes(watched(Samples(samples.time_s, samples.current_a, samples.voltage_v, np.nan * samples.voltage_v)))
        == []
    )


def test_an_alert_outlasts_a_restart_under_its_id():
    first, gauge = watched(samples_of(range(100), 0, 4.4)), Gauge(CELL_TYPE, 1)
    (second := AlertMonitor(gauge.cell, 1)).restore(first.snapshot())
    second.update(gauge.run(samples_of(range(100, 1000), 0, np.where(np.arange(900) < 100, 4.4, 4.1))))
    (raised,), (cleared,) = first.episodes.changes(), second.episodes.changes()
    assert (cleared.id, cleared.active, cleared.since_s, cleared.time_s) == (raised.id, False, 5, 799)


def test_limits_that_leave_no_room_are_refused():
    with pytest.raises(CellgaugeError, match=r"min_voltage_v is 4\.5, and must be below max_voltage_v"):
        AlertMonitor(load_cell(CELL_TYPE), 1, Limits(min_voltage_v=4.5))


def test_a_source_that_keeps_dropping_out_does_not_flap():
    faults = Faults()
    for second in range(3000):
        faults.update(second, second, Condition({"sensor-lost": "Gone."} if second < 2000 and second % 20 < 5 else {}))
        if second == 2100:
            assert faults.episodes.active[0].message.startswith("This is over for now")
    at_first = [each for start in (0, 20, 40) for each in ((True, start), (False, start + 5))]
    assert changes(faults) == [("sensor-lost", *each) for each in (*at_first, (True, 60), (False, 2584))]


def test_field_fault_42_a_source_that_is_back_after_a_second_silence_is_not_called_silent():
    faults, silent = Faults(), Condition({"source-silent": "Nothing fresh is coming."})
    for second, condition in enumerate([silent, Condition(), silent, Condition()]):
        faults.update(100 * second, second, condition)
    assert faults.episodes.active == []


@pytest.mark.parametrize(
    ("text", "cause"),
    [("imbalence", "Did you mean imbalance"), ("a b", "must be"), ("imbalance@5-2", "must end after")],
)
def test_a_fault_that_cannot_be_injected_is_told_why(text, cause):
    with pytest.raises(CellgaugeError, match=cause):
        Fault.parse(text)


@pytest.mark.parametrize("rows", [7, 10**9])
def test_low_soc_comes_a_minute_below_the_limit_and_goes_only_after_a_real_charge(rows):
    cell = load_cell(CELL_TYPE)
    one_c = cell.capacity_ah  # 36 s of it move one point. From 30 %: down to 6, up to 13, down to 8, and up to 30
    stretches = (600, 0), (24 * 36, -one_c), (7 * 36, one_c), (600, 0), (5 * 36, -one_c), (22 * 36, one_c)
    samples, soc = modelled(cell, *profile(*stretches, step_s=2), 0.3)
    (_, _, raised_s), (_, _, cleared_s) = found = changes(watched(samples, rows=rows, limits=Limits(min_soc=0.1)))
    assert [each[:2] for each in found] == [("low-soc", True), ("low-soc", False)]
    true_soc = np.interp([raised_s - 60, cleared_s - 60], samples.time_s, np.ravel(soc))
    assert true_soc == pytest.approx([0.1, 0.15], abs=0.01)
    assert changes(watched(samples)) == []


@pytest.mark.parametrize(("soc", "soc_std", "raised"), [(0.05, 0.02, True), (0.05, 0.2, False), (np.nan, 0.01, False)])
def test_a_soc_that_is_only_a_guess_is_no_alarm(soc, soc_std, raised):
    LowSoc(0.1).update(episodes := Episodes(), np.arange(600.0), np.ones(600), np.full(600, soc), np.full(600, soc_std))
    assert episodes.is_active("low-soc") == raised


def test_low_soh_needs_the_whole_band_below_the_limit_and_clears_with_room_to_spare():
    monitor, active = AlertMonitor(cell := load_cell(CELL_TYPE), 2, Limits(min_soh=0.7)), []
    for soh, std in ((0.6, 0.15), (0.69, 0.01), (0.67, 0.01), (0.69, 0.01), (0.71, 0.01)):
        held = np.array([0.9, soh])
        sizes = {"capacity_ah": list(cell.capacity_ah * held), "capacity_std_ah": [cell.capacity_ah * std] * 2}
        monitor.update_capacity(CapacityCells(soh=list(held), **sizes))
        active.append(monitor.episodes.is_active("low-soh"))
    assert active == [False, False, True, True, False]
    assert monitor.episodes.latest["low-soh"].message.startswith("SOH fell to 67.0 ± 2.0 %, below the limit of 70 %")


def test_starting_afresh_clears_all_but_the_alerts_of_a_limit():
    used = watched(samples_of(range(100), 0, 4.4))
    used.episodes.raise_("suspect-cell", 50, "It leaks.", [1])
    used.start_afresh()
    assert [alert.name for alert in used.episodes.active] == ["over-voltage"]
    assert used.episodes.latest["suspect-cell"].time_s == 99
    assert used.snapshot()["latches"]["on"].sum() == 1
    for name, blank in AlertMonitor(load_cell(CELL_TYPE), 1).snapshot().items():
        if name not in ("told", "time_s", "latches"):
            np.testing.assert_array_equal(used.snapshot()[name], blank, name)
