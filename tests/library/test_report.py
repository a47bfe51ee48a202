"""The report's document, from samples whose figures can be worked out by hand."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from cellgauge.alerts.episodes import Episodes
from cellgauge.cell.catalogue import load_cell
from cellgauge.errors import CellgaugeError
from cellgauge.offline.pack_report import build
from cellgauge.offline.pack_report.axes import time_axis
from cellgauge.offline.pack_report.bins import TimeBins
from cellgauge.offline.pack_report.document import Period, Report
from cellgauge.offline.pack_report.episodes import grouped
from cellgauge.offline.pack_report.health import full_wh
from cellgauge.offline.pack_report.page import render
from cellgauge.pack_spec import PackSpec
from tests.support.data import modelled, profile, samples_of, thevenin
from tests.support.reports import as_extremes, report_of, string_with_a_low_cell, words_of
from tests.support.service import in_service


@pytest.fixture(scope="module")
def service():
    return in_service("samsung-30t", [0.6, 0.7, 0.7])[0]


def test_use_is_counted_in_the_logged_time_only():
    time_s, current_a = profile((1800, -1), (600, 0), (600, 3), step_s=10)
    celsius = np.where(current_a > 0, 40, 22)
    time_s[time_s > 2100] += 7200
    report = report_of(samples_of(time_s, current_a, 3.7, celsius), thevenin(), series=10, sensed="string")
    usage, quality = report.usage, report.quality
    assert (usage.discharge_ah, usage.charge_ah, usage.full_cycles) == pytest.approx((0.5, 0.5, 0.25))
    assert usage.discharge_wh == pytest.approx(0.5 * 37)
    assert (usage.peak_charge_a.value, usage.peak_charge_a.time_s, usage.peak_discharge_a.value) == (3, 9610, 1)
    assert [each for each in usage.by_c_rate.seconds if each] == [1800, 590, 600]
    assert [each for each in usage.by_temperature_c.seconds if each] == [2390, 600]
    assert (quality.gaps, quality.longest_gap_s.value, quality.longest_gap_s.time_s) == (1, 7210, 2100)
    assert quality.logged_share == pytest.approx(2990 / 10200, abs=1e-4)
    assert np.mean(quality.logged) == pytest.approx(2990 / 10200, abs=0.01)
    assert "Out, 0.3 to 1C 60 %" in words_of(report)
    assert "In, 1 to 2C 20 %" in words_of(report)


def test_energy_is_the_whole_packs_down_to_its_weakest_cell():
    """OCV falls from 4.2 to 3.2 V, so the first 1 Ah of a 1 Ah cell averages 3.7 V, and of a 2 Ah one 3.95."""
    cell = thevenin()
    assert full_wh(cell, PackSpec.of(cell, series=2), np.array([1.0, 2.0])) == pytest.approx(3.7 + 3.95)
    assert full_wh(cell, PackSpec.of(cell, series=90, sensed="string"), np.array([2.0])) == pytest.approx(90 * 2 * 3.7)
    extremes = PackSpec.of(cell, series=90, sensed="extremes")
    assert full_wh(cell, extremes, np.array([2.0, 1.0, 2.0])) == pytest.approx(90 * 3.95)


def test_a_single_cell_gets_its_capacity_energy_and_curve(service):
    report, truth = report_of(service, load_cell("nmc", 3.5)), load_cell("samsung-30t")
    assert abs(report.capacity_ah - truth.capacity_ah) < 2 * 3.5 * report.soh_std < 0.5
    assert report.full_wh / report.capacity_ah == pytest.approx(3.7, abs=0.1)
    true_v = np.interp(0.7, truth.ocv.soc, truth.ocv.voltage_v[np.abs(np.subtract(truth.temperature_c, 25)).argmin()])
    assert np.interp(0.7, report.curve.soc, report.curve.ocv_v) == pytest.approx(true_v, abs=0.04)
    assert (report.cells, report.suspect_cells, report.alerts) == (None, [], [])
    assert "Assumed" in words_of(report)
    assert render(Report.model_validate_json(report.model_dump_json())) == render(report)


def test_the_report_does_not_depend_on_how_the_log_is_cut_into_blocks(monkeypatch):
    samples, cell = string_with_a_low_cell(), load_cell("nmc", 3.5)
    whole = report_of(samples, cell)
    monkeypatch.setattr(build, "BLOCK_ROWS", 97)
    parts = report_of(samples, cell)
    assert parts.model_dump(exclude={"alerts", "cells"}) == whole.model_dump(exclude={"alerts", "cells"})
    np.testing.assert_allclose(*(np.array(each.cells.deviation_v, float) for each in (parts, whole)), atol=1.1e-4)


def test_the_bms_soc_is_shown_and_changes_nothing_else(service):
    cell, alone = load_cell("nmc", 3.5), report_of(service, load_cell("nmc", 3.5))
    beside = report_of(replace(service, bms_soc=np.ones(len(service))), cell)
    assert beside.usage.bms_soc.mean_difference == pytest.approx(1 - np.mean(alone.usage.soc.mean), abs=0.01)
    assert beside.model_dump(exclude={"usage": {"bms_soc"}}) == alone.model_dump(exclude={"usage": {"bms_soc"}})
    assert ("The BMS" in words_of(beside), "The BMS" in words_of(alone)) == (True, False)


def test_resistance_that_doubles_is_reported():
    time_s, current_a = profile(*[(300, -2), (700, 0), (300, 2), (700, 0)] * 12, step_s=5)
    samples, _ = modelled(thevenin(), time_s, current_a, 0.7)
    grown_v = 0.02 * current_a * (time_s > time_s[-1] / 2)
    report = report_of(replace(samples, voltage_v=samples.voltage_v + grown_v[:, None]), thevenin())
    assert report.resistance.growth == pytest.approx(0.02 / (0.02 + 0.01 * (1 - np.exp(-5 / 30))), abs=0.05)
    assert "higher in the last cycles" in words_of(report)


def test_a_low_cell_is_named_first_with_its_reason():
    report = report_of(string_with_a_low_cell(), load_cell("nmc", 3.5))
    assert report.suspect_cells == [5]
    assert "Cell 5 needs attention" in report.verdict.headline
    assert report.suspects[0].reason in words_of(report)
    assert np.nanmean(np.array(report.cells.deviation_v, float), axis=1).argmin() == 4


def test_extremes_are_shown_against_the_mean_and_no_cell_is_numbered():
    samples = string_with_a_low_cell()
    report = report_of(as_extremes(samples), load_cell("nmc", 3.5), series=8, sensed="extremes")
    assert report.cells.spread_v == pytest.approx(np.ptp(samples.voltage_v, axis=1).mean(), abs=1e-3)
    assert (report.cells.now, report.cells.deviation_v, report.suspect_cells) == (None, [], [])
    assert report.full_wh / report.capacity_ah == pytest.approx(8 * 3.7, rel=0.04)
    assert "Lowest cell" in words_of(report)
    assert not [number for number in "123" if f"cell {number}" in words_of(report).lower()]


@pytest.mark.parametrize("rows", [1, 2, 500])
@pytest.mark.parametrize("cells", [1, 2, 4])
@pytest.mark.parametrize("volts", [3.7, np.nan])
def test_a_log_with_no_cycle_shows_no_prior_and_gets_no_good_mark(rows, cells, volts):
    report = report_of(samples_of(range(rows), 0, np.full((rows, cells), volts), np.nan), load_cell("nmc", 50))
    assert [report.soh, report.soh_std, report.capacity_ah, report.full_wh, report.curve] == [None] * 5
    assert [finding.tone for finding in report.verdict.findings[:2]] == ["unknown", "unknown"]
    assert "would settle it" in words_of(report)
    assert "nan" not in render(report).lower()


def test_a_log_with_no_usable_row_is_refused_with_the_cause():
    with pytest.raises(CellgaugeError, match=r"nothing to report.*Is it in mA"):
        report_of(samples_of(range(200), -5000, 3.7), load_cell("nmc", 3))


def test_soh_that_was_known_is_withheld_once_the_log_stops_fitting(service):
    later = samples_of(service.time_s[-1] + 10 * np.arange(1, 200), -0.1, 5.2)
    report = report_of(type(service).joined([service, later]), load_cell("nmc", 3.5))
    assert [report.soh, report.capacity_ah, report.full_wh, report.soh_history, report.usage.soc] == [None] * 5
    assert "Check series" in report.basis.note
    assert "cannot be judged" in report.verdict.headline


def test_a_reading_that_is_set_aside_is_no_peak_but_is_told():
    samples = string_with_a_low_cell()
    samples.voltage_v[1000:1030, 1:3] += [0.7, -0.7]
    report = report_of(samples, load_cell("nmc", 3.5))
    assert report.usage.max_cell_v.value < 4.25
    assert report.quality.max_doubted_v.value == pytest.approx(samples.voltage_v.max(), abs=1e-3)
    assert "The sensor checks set aside" in words_of(report)


def test_a_critical_alert_at_the_end_leads_the_verdict_and_dates_the_soh(service):
    hot = samples_of(service.time_s[-1] + 7200 + 10 * np.arange(200), 0, 4.18, np.linspace(25, 90, 200))
    report = report_of(type(service).joined([service, hot]), load_cell("nmc", 3.5))
    assert report.verdict.headline.startswith("The logs end with a critical alert: over-temperature. Have")
    assert (report.verdict.tone, report.verdict.findings[0].tone) == ("critical", "unknown")
    assert "before the last over-temperature" in report.verdict.findings[0].text


def test_alerts_are_gathered_into_episodes_with_the_critical_first():
    episodes = Episodes()
    episodes.raise_("imbalance", 5, "apart")
    for since_s in (100, 9000):
        episodes.raise_("over-voltage", since_s, "one", [3])
        episodes.raise_("over-voltage", since_s + 4000, "two", [1, 3])
        episodes.clear("over-voltage", since_s + 5000)
    high, apart = grouped(episodes.changes())
    assert [tuple(vars(each).values()) for each in high.episodes] == [
        (100, 5100, [1, 3], "one", "two"),
        (9000, 14000, [1, 3], "one", "two"),
    ]
    assert (high.is_active, apart.is_active) == (False, True)


def test_bins_that_have_merged_hold_what_binning_at_once_gives():
    rng, bins = np.random.default_rng(0), TimeBins(1)
    time_s, values = 50 + np.cumsum(rng.exponential(900, 5000)), rng.normal(size=(5000, 1))
    for first in range(0, 5000, 70):
        bins.add(time_s[first : first + 70], values[first : first + 70])
    index = ((time_s - time_s[0]) // bins.width_s).astype(int)
    assert 128 <= index[-1] < 256
    np.testing.assert_allclose(bins.mean[0], np.bincount(index, values[:, 0]) / np.bincount(index))
    assert bins.high[0].tolist() == [values[index == each].max() for each in range(index[-1] + 1)]


@pytest.mark.parametrize("zero_s", [None, 1.7e9])
def test_a_time_axis_of_any_length_has_a_few_distinct_labels_within_it(zero_s):
    for span_s in np.geomspace(200, 1e9, 150):
        axis = time_axis(Period(start_s=0, end_s=span_s, zero_s=zero_s, bin_s=1, time_s=[]))
        assert 1 <= len(axis.ticks) <= 7, span_s
        assert all(0 <= at <= span_s for at, _ in axis.ticks)
        assert all(one[1] != other[1] for one, other in pairwise(axis.ticks))
