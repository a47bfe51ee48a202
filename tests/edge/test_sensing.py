"""Live packs that do not report every cell, and what a BMS says beside its voltages."""

import numpy as np
import pytest

from tests.support.live import Scripted

STRING = {"current_a": -1, "voltage_v": 14.8}
EXTREMES = STRING | {"min_cell_v": 3.6, "max_cell_v": 3.75}
CELLS = {"current_a": -1, "cells": [3.6, 3.7, 3.75, 3.75]}


def timed(document, seconds):
    return [{"time_s": at_s} | (document(at_s) if callable(document) else document) for at_s in seconds]


def pack(folder, source="", stated="", **options):
    return Scripted(folder, f"series = 4\n{stated}", source, rated_ah=1, **options)


@pytest.mark.parametrize(
    ("document", "source", "sensed", "voltage_v"),
    [
        (STRING, "", "string", [3.7]),
        (EXTREMES, "", "extremes", [3.7, 3.6, 3.75]),
        (EXTREMES | CELLS, "", "cells", CELLS["cells"]),
        (EXTREMES | CELLS, 'map.cells = "none"', "extremes", [3.7, 3.6, 3.75]),
        (EXTREMES | {"cells": [0, 0, None, 0]}, "", "extremes", [3.7, 3.6, 3.75]),
        ({"data": STRING | {"minCellVoltage": 3600, "maxCellVoltage": 3750}}, "", "extremes", [3.7, 3.6, 3.75]),
        (STRING | {"limits": {"min_cell_v": 2.8, "max_cell_v": 4.2}}, "", "string", [3.7]),
        (STRING | {"a": 3.6, "b": 3.75}, 'map = {min_cell = "a", max_cell = "b"}', "extremes", [3.7, 3.6, 3.75]),
    ],
)
def test_a_pack_gets_the_columns_that_it_reports_and_no_sample_is_lost(tmp_path, document, source, sensed, voltage_v):
    feed = pack(tmp_path, source)
    samples = feed.play(timed(document, range(10)))
    assert (feed.source.sensed, feed.source.condition().faults) == (sensed, {})
    assert samples.time_s[:9].tolist() == list(range(9))
    assert samples.voltage_v == pytest.approx(np.array([voltage_v] * len(samples)))


def test_before_anything_is_heard_the_saved_kind_stands_and_silence_is_an_alert(tmp_path):
    feed = pack(tmp_path, saved="extremes")
    feed.send(60)
    condition = feed.source.condition()
    assert list(condition.faults) == ["source-silent"]
    assert condition.stale == ["current", "string", "lowest cell", "highest cell"]


def test_a_restart_waits_minutes_for_the_cells_that_it_had_and_counts_charge_meanwhile(tmp_path):
    late, never = (pack(tmp_path, "cells_period_s = 60", saved="cells") for _ in range(2))
    for feed in late, never:
        samples = feed.play(timed(EXTREMES, range(0, 60, 5)))
        assert (samples.voltage_v.shape, np.isnan(samples.voltage_v).all()) == ((12, 4), True)
        assert feed.source.condition().faults == {}
    late.play(timed(EXTREMES | CELLS, [60]) + timed(EXTREMES, range(65, 900, 5)))
    assert (late.source.rewirings, list(late.source.condition().faults)) == (0, ["stale-values"])
    never.play(timed(EXTREMES, range(60, 330, 5)))
    assert (never.source.sensed, never.source.condition().faults) == ("extremes", {})


def test_extremes_that_are_often_missing_raise_nothing_until_they_stay_away(tmp_path):
    feed = pack(tmp_path)
    feed.play(timed(EXTREMES, range(0, 50, 10)))
    for at_s in range(50, 1200, 10):
        lacking = {"min_cell_v": (0, 65535, None)[at_s % 3]} if at_s % 120 else {}
        samples = feed.play(timed(EXTREMES | lacking, [at_s]))
        assert (np.isnan(samples.voltage_v[0]).tolist(), feed.source.condition().stale) == ([0, bool(lacking), 0], [])
    feed.play(timed(EXTREMES | {"min_cell_v": 0}, range(50_000, 51_000, 10)))  # a night's pause does not count
    assert feed.source.condition().stale == []
    feed.play(timed(EXTREMES | {"min_cell_v": 0}, range(51_000, 54_000, 10)))
    condition = feed.source.condition()
    assert (condition.stale, feed.source.sensed) == (["lowest cell"], "extremes")
    assert condition.faults == {"stale-values": "There is no fresh reading of the lowest cell."}


@pytest.mark.parametrize(("every", "remarks"), [(1, 1), (3, 0)])
def test_the_count_of_cells_is_doubted_only_if_the_string_keeps_contradicting_it(tmp_path, caplog, every, remarks):
    pack(tmp_path).play(timed(lambda at_s: EXTREMES | ({} if at_s % every else {"voltage_v": 18.4}), range(60)))
    assert caplog.text.count("outside the lowest and the highest. It looks like 5.") == remarks


def test_the_strings_voltage_is_given_beside_the_cells_only_when_it_was_just_measured(tmp_path):
    samples = pack(tmp_path).play(timed(lambda at_s: CELLS | ({} if at_s % 3 else {"voltage_v": 14.9}), range(6)))
    np.testing.assert_allclose(samples.string_v, [14.9, np.nan, np.nan] * 2)
    assert pack(tmp_path).play(timed(CELLS, range(6))).string_v is None


@pytest.mark.parametrize(
    ("document", "stated", "current_a"),
    [
        ({"power_w": -148, "voltage_v": 14.8}, "", -10),
        ({"power_kw": 0.148, "cells": CELLS["cells"]}, "discharge_positive = true", -10),
        (STRING | {"power_w": 148}, "", -1),
    ],
)
def test_power_stands_in_only_for_a_missing_current(tmp_path, document, stated, current_a):
    assert pack(tmp_path, stated=stated).play(timed(document, range(6))).current_a == pytest.approx([current_a] * 6)


@pytest.mark.parametrize(
    ("name", "source", "scale"), [("counter_ah", "", 1), ("q", 'map.counter = "q"\nunits.counter = "mAh"', 1000)]
)
def test_a_counter_is_given_in_ampere_hours_and_only_when_it_was_just_read(tmp_path, name, source, scale):
    documents = timed(lambda at_s: CELLS | ({} if at_s % 2 else {name: scale * (7 - at_s / 100)}), range(4))
    np.testing.assert_allclose(pack(tmp_path, source).play(documents).counter_ah, [7, np.nan, 6.98, np.nan])


def test_a_remaining_capacity_is_a_counter_only_if_it_is_mapped(tmp_path):
    documents = timed(CELLS | {"remaining_capacity_ah": 0.5}, range(4))
    assert np.isnan(pack(tmp_path).play(documents).counter_ah).all()
    assert pack(tmp_path, 'map.counter = "remaining_capacity_ah"').play(documents).counter_ah[-1] == 0.5


def soc_heard(feed, values, current_a=-3.6, volts=3.3):
    documents = timed(
        lambda at_s: {"current_a": current_a, "cells": [volts] * 4, "soc": values[at_s]}, range(len(values))
    )
    return feed.play(documents).bms_soc


def test_a_percentage_stays_one_through_empty_and_a_restart(tmp_path):
    first, second = pack(tmp_path), pack(tmp_path)
    np.testing.assert_allclose(soc_heard(first, [3, 1, 0.5, 0, 255]), [0.03, 0.01, 0.005, 0, np.nan])
    second.source.restore(first.source.snapshot())
    assert soc_heard(second, [0.9]) == pytest.approx([0.009])


def test_a_value_under_one_is_shown_only_once_a_unit_or_the_pack_tells_its_scale(tmp_path, caplog):
    assert soc_heard(pack(tmp_path), [0.9] * 100) is None
    assert "source.units.soc" in caplog.text
    rising = soc_heard(pack(tmp_path), [0.5 + 0.1 * n for n in range(30)], 3.6)
    assert (np.nanmax(rising), rising[-1]) == pytest.approx((0.034, 0.034))
    assert soc_heard(pack(tmp_path), [0.9 - 0.001 * n for n in range(31)])[-1] == pytest.approx(0.87)
    assert soc_heard(pack(tmp_path), [0.9], volts=4.0) == [0.9]
    for unit, expected in ("%", 0.009), ("fraction", 0.9):
        assert soc_heard(pack(tmp_path, f'units.soc = "{unit}"'), [0.9]) == pytest.approx([expected])
