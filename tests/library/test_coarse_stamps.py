"""Rows that share a coarse stamp get back the times at which they were logged. Rows that rightly share one keep it."""

import numpy as np
import pandas as pd
import pytest

from cellgauge.logs.reader import read_history
from tests.support.files import read

EXCEL, WHOLE = "%m/%d/%Y %H:%M", "%m/%d/%Y %H:%M:%S"


def logged(time_s, start="2024-05-14 23:00"):
    current_a = np.random.default_rng(0).normal(-5, 3, len(time_s)).round(2)
    dates = pd.Timestamp(start) + pd.to_timedelta(time_s, "s")
    return pd.DataFrame({"Time": dates, "Current (A)": current_a, "Voltage (V)": (3.7 + 0.01 * current_a).round(3)})


def saved(table, form=EXCEL):
    return table.to_csv(index=False, date_format=form)


def times_in(folder):
    return np.concatenate([block.time_s for block in read_history([folder]).blocks()])


@pytest.mark.parametrize(
    ("step_s", "form", "tick"),
    [
        (20, EXCEL, "minute"),
        (30, EXCEL, "minute"),
        (1, EXCEL, "minute"),
        (0.1, WHOLE, "second"),
        (5, "%H:%M", "minute"),
    ],
)
def test_rows_are_spread_over_their_stamp_and_the_reader_says_so(tmp_path, step_s, form, tick):
    time_s = step_s * np.arange(1000)
    log = read(tmp_path, saved(logged(time_s), form))
    assert log.samples.time_s == pytest.approx(time_s, abs=1e-5)
    assert sum(f"written only to the {tick}" in text for text in log.account.notes) == 1


@pytest.mark.parametrize("step_s", [7, 25, 45])
def test_a_pace_that_does_not_divide_the_minute_is_placed_within_one_step(tmp_path, step_s):
    time_s = step_s * np.arange(500)
    assert read(tmp_path, saved(logged(time_s))).samples.time_s == pytest.approx(time_s, abs=step_s)


def test_a_minute_beside_a_pause_keeps_the_pace_and_a_row_with_no_time_keeps_none(tmp_path):
    time_s = np.r_[50:1230:10, 7240:8010:10].astype(float)
    time_s = np.insert(time_s, 30, np.nan)
    assert read(tmp_path, saved(logged(time_s))).samples.time_s == pytest.approx(time_s, nan_ok=True)


def test_a_plain_log_in_whole_seconds_is_spread(tmp_path):
    table = logged(np.arange(200)).set_axis(["time_s", "current_a", "voltage_v"], axis=1)
    log = read(tmp_path, saved(table.assign(time_s=np.arange(200) // 10)))
    assert log.samples.time_s == pytest.approx(np.arange(200) / 10)


def test_newest_first(tmp_path):
    time_s = 20 * np.arange(100)
    assert read(tmp_path, saved(logged(time_s)[::-1])).samples.time_s == pytest.approx(time_s)


@pytest.mark.parametrize("start", ["2024-03-31 00:30", "2024-10-27 00:30"])
def test_a_change_of_the_clocks_is_still_undone(tmp_path, start):
    table = logged(time_s := 2 * np.arange(3600), start)
    table["Time"] = table["Time"].dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin")
    assert read(tmp_path, saved(table)).samples.time_s == pytest.approx(time_s)


@pytest.mark.parametrize("cut", [180, 181, 2, 398])
def test_a_split_into_files_changes_nothing_even_within_a_minute(tmp_path, cut):
    table = logged(time_s := 20 * np.arange(400))
    (tmp_path / "b.csv").write_text(saved(table[:cut]))
    (tmp_path / "a.csv").write_text(saved(table[cut:]))
    assert times_in(tmp_path) == pytest.approx(time_s)


@pytest.mark.parametrize("others", [WHOLE, "%Y-%m-%d %H:%M:%S"])
@pytest.mark.parametrize("start", ["2024-05-14 23:00", "2024-05-06 23:00"])
@pytest.mark.parametrize("resaved", range(3))
def test_one_file_of_a_folder_was_saved_by_a_spreadsheet(tmp_path, resaved, start, others):
    table = logged(time_s := 20 * np.arange(540), start)
    for number in range(3):
        part = table[180 * number : 180 * (number + 1)]
        (tmp_path / f"{number}.csv").write_text(saved(part, EXCEL if number == resaved else others))
    assert times_in(tmp_path) == pytest.approx(time_s)


def test_a_history_of_sensors_keeps_every_reading(tmp_path):
    table = logged(20 * np.arange(100)).set_axis(["last_changed", "sensor.bms_current", "sensor.bms_voltage"], axis=1)
    rows = table.melt("last_changed", var_name="entity_id", value_name="state")
    samples = read(tmp_path, saved(rows)).samples
    assert samples.time_s == pytest.approx(20 * np.arange(100))
    assert samples.current_a == pytest.approx(table["sensor.bms_current"].to_numpy())


@pytest.mark.parametrize("step_s", [1, 60])
def test_duplicates_keep_their_time(tmp_path, step_s):
    table = logged(time_s := step_s * np.arange(100))
    log = read(tmp_path, saved(table.loc[table.index.repeat(2)], WHOLE))
    assert log.samples.time_s.tolist() == time_s.repeat(2).tolist()
    assert not any("spread" in text for text in log.account.notes)


@pytest.mark.parametrize("offsets_s", [[0, 60], [0, 1, 2, 3, 4]])
def test_a_cyclers_rows_at_a_change_of_step_keep_their_time(tmp_path, offsets_s):
    time_s = (offsets_s[-1] * np.arange(40)[:, None] + offsets_s).ravel()
    current_a = np.tile([0, -2.0], 20).repeat(len(offsets_s))
    table = logged(time_s).assign(**{"Current (A)": current_a, "Voltage (V)": 3.7 + 0.05 * current_a - time_s / 1e5})
    assert read(tmp_path, saved(table, WHOLE)).samples.time_s.tolist() == time_s.tolist()


def test_a_change_of_step_keeps_its_time_in_a_log_whose_fast_part_is_spread(tmp_path):
    time_s = np.r_[np.arange(100) / 10, 70, 130, 130, 131, 132, 190, 190, 250]
    table = logged(time_s)
    table.loc[100:, ["Current (A)", "Voltage (V)"]] = [[0, 3.7]] * 2 + [[-2, 3.68]] * 4 + [[0, 3.7]] * 2
    assert read(tmp_path, saved(table, WHOLE)).samples.time_s == pytest.approx(time_s)


def test_stamps_too_coarse_to_spread_are_named(tmp_path):
    log = read(tmp_path, saved(logged(60 * np.arange(720)), "%Y-%m-%d %H:00"))
    assert log.samples.time_s.tolist() == (3600 * (np.arange(720) // 60)).tolist()
    assert any("moves only every 3600 s" in text for text in log.account.notes)
