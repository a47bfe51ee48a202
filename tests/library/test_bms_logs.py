"""Logs as BMSs, vehicles and their tools write them: what is not stated is tested against the rest of the file."""

import json

import numpy as np
import pandas as pd
import pytest

from cellgauge import CellgaugeError
from tests.support.data import modelled, profile
from tests.support.files import CLEAN, ROWS, read, table_of, text_of


def csv(**columns):
    return pd.DataFrame(columns).to_csv(index=False)


def said(log):
    return " ".join([str(log.account), *log.account.notes])


def drive(peak_a=100.0, rows=600):
    """Time, current and voltage of a cell that is 3.7 V behind a resistance, which drops 0.2 V at the peak."""
    rng = np.random.default_rng(0)
    current_a = np.round(peak_a * rng.uniform(-1, 0.4, rows // 3).repeat(3), 2)
    return np.arange(rows), current_a, np.round(3.7 + 0.2 * current_a / peak_a + rng.normal(0, 1e-3, rows), 3)


STEADY_S = 10.0 * np.arange(200)
"""With a steady current and voltage, only another column can show a sign or a unit."""


@pytest.mark.parametrize(("heading", "size"), [("Power (W)", 1), ("battery_power_kw", 1000), ("P", -1)])
def test_power_stands_in_for_the_current(tmp_path, heading, size):
    time_s, current_a, cell_v = drive()
    content = text_of(f"time,{heading},voltage", time_s, 16 * cell_v * current_a / size, 16 * cell_v)
    assert read(tmp_path, content, series=16).samples.current_a == pytest.approx(current_a)


def test_a_current_with_no_sign_takes_that_of_the_power(tmp_path):
    time_s, current_a, cell_v = drive()
    content = text_of("time,current,power,voltage", time_s, np.abs(current_a), cell_v * current_a, cell_v)
    assert read(tmp_path, content).samples.current_a == pytest.approx(current_a)


@pytest.mark.parametrize(
    ("heading", "size"),
    [("batteryMilliAmps", 1e-3), ("shuntMilliAmpsNow", 1e-3), ("current_mA_filtered", 1e-3), ("Current (0.1 A)", 0.1)],
)
def test_a_unit_inside_a_name(tmp_path, heading, size):
    assert read(tmp_path, f"time,{heading},voltage\n0,-30,3.7\n").samples.current_a == pytest.approx([-30 * size])


@pytest.mark.parametrize("size", [1, 0.1, 1e-3])
def test_the_power_shows_the_unit_of_a_bare_current(tmp_path, size):
    time_s, current_a, cell_v = drive(0.8)
    log = read(
        tmp_path, text_of("time,current,voltage_v,power_w", time_s, current_a / size, cell_v, current_a * cell_v)
    )
    assert log.samples.current_a == pytest.approx(current_a)
    assert "as 'power_w' shows" in said(log)


def test_a_counter_shows_microseconds_and_the_sign(tmp_path):
    content = csv(timestamp=2e7 + 1e5 * STEADY_S, current_a=7.2, voltage_v=3.9, discharged_mah=1 + 0.2 * STEADY_S)
    samples = read(tmp_path, content).samples
    assert (np.ptp(samples.time_s), samples.current_a[0]) == pytest.approx((199, -7.2))
    assert samples.counter_ah[-1] - samples.counter_ah[0] == pytest.approx(-7.2 * 199 / 3600)


def test_a_counter_that_either_of_two_units_explains_is_refused(tmp_path):
    content = csv(time=STEADY_S, current=-360, voltage=3.9, consumed_ah=-1e-4 * STEADY_S)
    with pytest.raises(CellgaugeError, match="--unit current=mA or --unit time=ms"):
        read(tmp_path, content)
    assert read(tmp_path, content, units={"time": "s"}).samples.current_a[0] == pytest.approx(-0.36)


@pytest.mark.parametrize(("heading", "full"), [("vehBMSPackSOC", 100), ("SOC (%)", 100), ("soc", 1), ("SOC", 1000)])
@pytest.mark.parametrize("logged_a", [20, -20])
def test_a_sign_that_only_the_soc_shows(tmp_path, heading, full, logged_a):
    soc = np.round(0.9 - STEADY_S / 18_000, 2)
    samples = read(tmp_path, csv(time=STEADY_S, current=logged_a, voltage=3.3, **{heading: full * soc})).samples
    assert samples.current_a[0] == -20
    assert samples.bms_soc == pytest.approx(soc)


def test_the_soc_has_no_say_in_a_plain_log_and_a_word_in_it_is_no_error(tmp_path):
    soc = ["ERR", *(0.9 - STEADY_S[1:] / 18_000)]
    assert read(tmp_path, csv(time_s=STEADY_S, current_a=20, voltage_v=3.3, bms_soc=soc)).samples.current_a[0] == 20


def test_the_rating_and_the_soc_show_milliamperes_and_the_rating_alone_refuses_amperes(tmp_path):
    columns = {"time_s": STEADY_S, "current": -600, "voltage": 3.7}
    with_soc = csv(**columns, soc=90 - STEADY_S / 180)
    assert read(tmp_path, with_soc, rated_ah=3).samples.current_a[0] == pytest.approx(-0.6)
    with pytest.raises(CellgaugeError, match=r"200C for 3 Ah.*--unit current=mA"):
        read(tmp_path, csv(**columns), rated_ah=3)
    with pytest.raises(CellgaugeError, match="--unit time=ms"):
        read(tmp_path, csv(timestamp=1000 * STEADY_S, current_a=-1, voltage=3.7), rated_ah=3)


@pytest.mark.parametrize(
    "heading", ["ah", "Capacity(Ah)", "Charge_Capacity", "Net Capacity / Ah", "Remaining capacity"]
)
def test_a_testers_counter_and_a_bmss_estimate_are_not_taken_for_a_counter(tmp_path, heading):
    content = csv(time=STEADY_S, current=36, voltage=3.7, **{heading: STEADY_S / 100})
    assert read(tmp_path, content).samples.counter_ah is None
    assert read(tmp_path, content, columns={"counter": [heading]}).samples.counter_ah == pytest.approx(STEADY_S / 100)


def test_a_total_of_what_went_out_is_no_count_of_the_net_charge(tmp_path):
    time_s, current_a = profile(*[(600, -30), (600, 20)] * 3, step_s=10)
    out_ah = np.cumsum(-current_a.clip(max=0)) / 360
    log = read(tmp_path, csv(time=time_s, current=current_a, voltage=3.7 + current_a / 500, discharged_ah=out_ah))
    assert log.samples.counter_ah is None


@pytest.mark.parametrize("span_a", [655.36, 6553.6, 2**32 / 1000])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_current_that_was_read_as_unsigned_is_mended(tmp_path, span_a, sign):
    time_s, current_a, cell_v = drive()
    log = read(tmp_path, csv(time=time_s, current=np.round(sign * current_a % span_a, 3), voltage=cell_v))
    assert log.samples.current_a == pytest.approx(current_a, abs=1e-3)
    assert "unsigned" in said(log)


def test_a_current_that_overflows_is_mended(tmp_path):
    current_a = np.round(-200 + 240 * np.sin(np.arange(900) / 9), 2)
    content = csv(time=range(900), current=(current_a + 327.68) % 655.36 - 327.68, voltage=3.7 + current_a / 2000)
    log = read(tmp_path, content)
    assert log.samples.current_a == pytest.approx(current_a)
    assert "overflows" in said(log)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("levels", [[0, 60], [0, 60, 10, 55, 0, 50]])
def test_a_true_current_near_the_top_of_a_register_is_left_alone(tmp_path, sign, levels):
    current_a = np.tile(np.repeat(levels, 20), 5)
    content = csv(time=range(len(current_a)), current=current_a, voltage=3.7 + sign * current_a / 500)
    assert read(tmp_path, content, rated_ah=60).samples.current_a == pytest.approx(sign * current_a)


@pytest.mark.parametrize("form", ["%H%M%S", "%d%H%M%S", "%m%d%H%M%S", "%y%m%d%H%M%S", "%Y%m%d%H%M%S"])
@pytest.mark.parametrize("step_s", [10, 60])
def test_a_date_packed_into_a_number(tmp_path, form, step_s):
    when = pd.date_range("2021-12-31 23:30" if "m" in form else "2021-05-07 23:30", periods=400, freq=f"{step_s}s")
    time_s = read(tmp_path, csv(time=when.strftime(form).astype(int), current=0, voltage=3.7)).samples.time_s
    assert time_s.tolist() == list(range(0, 400 * step_s, step_s))


@pytest.mark.parametrize("step_s", [1, 10, 100, 1000])
def test_a_count_of_seconds_is_no_packed_date(tmp_path, step_s):
    time_s = step_s * np.arange(50)
    assert read(tmp_path, csv(time=time_s, current=0, voltage=3.7)).samples.time_s.tolist() == time_s.tolist()


@pytest.mark.parametrize(
    ("zone", "start"),
    [
        ("Europe/Berlin", "2026-03-28 22:30Z"),
        ("Europe/Berlin", "2026-10-24 22:30Z"),
        ("Europe/London", "2025-10-25 22:30Z"),
        ("America/New_York", "2026-03-08 04:30Z"),
        ("America/New_York", "2026-11-01 03:30Z"),
        ("Australia/Sydney", "2026-04-04 13:30Z"),
    ],
)
def test_local_time_through_a_change_of_the_clocks(tmp_path, zone, start):
    when = pd.date_range(start, periods=60, freq="300s").tz_convert(zone).tz_localize(None)
    log = read(tmp_path, csv(timestamp=when, current=-1, voltage=3.7))
    assert log.samples.time_s.tolist() == list(range(0, 18_000, 300))
    assert "local time" in said(log)


@pytest.mark.parametrize("start", ["2026-03-28 00:00", "2026-03-29 00:00Z"])
def test_a_missing_hour_on_another_day_or_in_utc_stays_a_gap(tmp_path, start):
    when = pd.date_range(start, periods=300, freq="60s")
    time_s = read(tmp_path, csv(timestamp=when[when.hour != 2], current=-1, voltage=3.7)).samples.time_s
    assert np.diff(time_s).max() == 3660


def test_fahrenheit_is_told_by_the_other_temperatures(tmp_path):
    log = read(tmp_path, "t,I,U,Pack T1 F,Pack T1 C,Pack T2 F,Pack T2 C,Ambient\n0,0,3.7,68,20,71.6,22,77\n")
    assert (log.samples.temperature_c[0, 0], log.samples.ambient_c[0]) == pytest.approx((21, 25))
    assert read(tmp_path, "t,I,U,temp,ambient_c\n0,0,3.7,77,22\n").samples.temperature_c[0, 0] == pytest.approx(25)
    assert read(tmp_path, "t,I,U,temp,ambient_c\n0,0,3.7,45,0\n").samples.temperature_c[0, 0] == 45


def test_a_hot_temperature_with_no_unit_and_no_witness_is_refused(tmp_path):
    with pytest.raises(CellgaugeError, match=r"--unit temperature=F, or --unit temperature=C\+40"):
        read(tmp_path, content := "t,I,U,temp\n0,0,3.7,77\n")
    for unit, celsius in (("F", 25), ("C+40", 37), ("C", 77)):
        assert read(tmp_path, content, units={"temperature": unit}).samples.temperature_c[0, 0] == pytest.approx(
            celsius
        )


def test_probes_that_are_40_too_high_and_those_that_are_missing(tmp_path):
    log = read(tmp_path, "t,I,U,BMSProbeTempMax,BMSProbeTempMin,T_1,T_2,T_3,T_4\n0,0,3.7,7,5,45,47,255,511\n")
    assert log.samples.temperature_c.tolist() == [[6]]


@pytest.mark.parametrize("header", ["Ewe/V,Ece/V,Ewe-Ece/V", "Ewe/V,Ece/V,other"])
def test_beside_a_reference_electrode_the_voltage_is_the_difference(tmp_path, header):
    assert read(tmp_path, f"time/s,I/mA,{header}\n0,1,3.9,0.2,3.7\n").samples.voltage_v[0, 0] == pytest.approx(3.7)


@pytest.mark.parametrize("name", ["CP{}", "voltage_cell_v[{}]", "cell_voltages[{}]"])
def test_cells_that_are_balancing_missing_or_late(tmp_path, name):
    header = "t,I," + ",".join(name.format(n) for n in range(3))
    voltage_v = read(tmp_path, f"{header}\n" + "0,0,3900,-3950,\n" * 300 + "1,0,65535,3950,3800\n").samples.voltage_v
    np.testing.assert_allclose(voltage_v[[0, -1]], [[3.9, 3.95, np.nan], [np.nan, 3.95, 3.8]])


def test_cells_that_do_not_add_up_to_the_string_are_pointed_to(tmp_path):
    log = read(tmp_path, "t,I,Pack voltage,cell1,cell2,cell3\n0,0,13.2,3.3,3.3,3.3\n")
    assert "4.0 cells, but 3 are logged" in said(log)
    assert log.samples.string_v.tolist() == [13.2]


@pytest.mark.parametrize(
    "names", ["min_cell_v,max_cell_v", "bcell_minVoltage,bcell_maxVoltage", "Lowest cell (mV),Highest cell (mV)"]
)
def test_the_strings_the_lowest_and_the_highest_voltage(tmp_path, names):
    size = 1000 if "mV" in names else 1
    content = (
        f"t,I,voltage,{names},T1,T2,T3\n0,0,52.8,{3.29 * size},{3.32 * size},20,21,22\n1,0,52,65535,65535,20,21,22\n"
    )
    log = read(tmp_path, content)
    assert (log.sensed, log.series, log.cells) == ("extremes", 16, 3)
    np.testing.assert_allclose(log.samples.voltage_v, [[3.3, 3.29, 3.32], [3.25, np.nan, np.nan]])
    assert log.samples.temperature_c[0].tolist() == [21] * 3
    with pytest.raises(CellgaugeError, match="--series is 13"):
        read(tmp_path, content, series=13)


def test_one_cells_own_least_and_most_are_no_extremes(tmp_path):
    assert read(tmp_path, "t,I,U,Vmin,Vmax\n0,0,3.7,3.6,3.8\n").samples.voltage_v.tolist() == [[3.7]]


def test_lines_that_are_wrapped_whole_in_quotes(tmp_path):
    content = "[Data]\n" + "".join(f'"{line}"\n' for line in CLEAN.split())
    assert table_of(read(tmp_path, content)).tolist() == ROWS


@pytest.mark.parametrize("separator", [" ", ",", ";", "\t"])
@pytest.mark.parametrize("title", ["", "Log of my pack\n"])
def test_a_table_with_no_header_is_read_by_numbers(tmp_path, separator, title):
    content = title + "100 6.7 -5 3.3 3.4\n160 6.6 -6 3.2 3.4\n".replace(" ", separator)
    with pytest.raises(CellgaugeError, match=r"no row of column names.*--column time=1"):
        read(tmp_path, content)
    log = read(tmp_path, content, columns={"time": ["1"], "voltage": ["2"], "current": ["3"], "cells": ["4-5"]})
    assert table_of(log)[:, :4].tolist() == [[100, -5, 3.3, 3.4], [160, -6, 3.2, 3.4]]


RECORDS = [
    {"ts": 1.7e9, "battery": {"current": -1.5, "cells": [3.3, 3.4]}, "note": 'a "b",\nc'},
    {"ts": 1.7e9 + 1, "battery": {"cells": [None, 3.5], "current": 2, "temperature": 21}},
]


@pytest.mark.parametrize(
    "content",
    [
        "\n".join(map(json.dumps, RECORDS)),
        "\r\n\r\n".join(map(json.dumps, RECORDS)).encode("utf-16"),
        "\n".join(map(json.dumps, RECORDS)) + '\n{"ts": 17',
        "# logger 1.2\n" + "\n".join(map(json.dumps, RECORDS)),
        json.dumps(RECORDS),
        json.dumps(RECORDS, indent=2).encode("utf-8-sig"),
        "\n".join(json.dumps(each, indent=1) for each in RECORDS),
    ],
)
def test_json_lines_and_arrays(tmp_path, content):
    expected = [[1.7e9, -1.5, 3.3, 3.4, np.nan], [1.7e9 + 1, 2, np.nan, 3.5, 21]]
    np.testing.assert_array_equal(table_of(read(tmp_path, content))[:, :5], expected)


@pytest.mark.parametrize(("bad", "cause"), [("oops", "is not a JSON object"), ('{"t":1,"I":0,"U":"x"}', "'U' is 'x'")])
def test_a_bad_line_of_json_is_named(tmp_path, bad, cause):
    content = f'{{"t":0,"I":0,"U":3.7}}\n{bad}\n{{"t":2,"I":0,"U":3.6}}\n'
    with pytest.raises(CellgaugeError, match=f"line 2: {cause}"):
        read(tmp_path, content)
    log = read(tmp_path, content, skip_bad=True)
    assert (log.samples.time_s.tolist(), log.account.dropped.total()) == ([0, 2], 1)


@pytest.mark.parametrize("heading", ["DeviceName", "pack_id", "id"])
def test_two_packs_in_one_file_are_not_merged(tmp_path, heading):
    content = csv(time=np.arange(6).repeat(2), **{heading: [1, 2] * 6}, current=0, voltage=[3.3, 3.9] * 6)
    with pytest.raises(CellgaugeError, match=f"2 packs.*--column pack='{heading}'"):
        read(tmp_path, content)
    assert read(tmp_path, content, only="2").samples.voltage_v[:, 0].tolist() == [3.9] * 6
    assert len(read(tmp_path, content, columns={"pack": ["none"]})) == 12


def test_a_column_that_counts_rows_names_no_packs(tmp_path):
    samples, _ = modelled("samsung-30t", *profile((60, -3)), 0.9)
    assert (
        len(read(tmp_path, csv(id=range(61), time=samples.time_s, current=-3, voltage=samples.voltage_v[:, 0]))) == 61
    )


def test_limits_of_voltage_and_an_alarms_flag_are_no_readings(tmp_path):
    log = read(tmp_path, "t,I,U,Vmin,Vmax,high_temp\n0,0,53,2.8,3.6,0\n1,-90,50,2.8,3.6,0\n", series=16)
    assert log.sensed == "string"
    assert np.isnan(log.samples.temperature_c).all()
