"""Files as people save them. test_exports.py has the cyclers' own forms, and test_damaged_logs.py the broken ones."""

import bz2
import gzip

import numpy as np
import polars as pl
import pytest

from cellgauge import CellgaugeError
from cellgauge.logs import decoding
from cellgauge.logs.hints import Hints
from cellgauge.logs.reader import read_log
from tests.support.data import modelled, profile
from tests.support.files import CLEAN, ROWS, read, table_of, text_of, workbook, zipped


def headed(header):
    return header + CLEAN[CLEAN.index("\n") :]


SAVED = {
    "bom and crlf": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "cr": CLEAN.replace("\n", "\r"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": "\n".join('"' + s.replace(",", '","').replace(".", ",") + '"' for s in CLEAN.split()),
    "spaces": "# " + CLEAN.replace(",", "   "),
    "a title in a code page": f"Zelle 1 bei 25 °C\n\n{CLEAN}".encode("cp1252"),
    "a footer": f"{CLEAN}\nEnd of test\n",
    "a row of totals": f"{CLEAN}Total,-2.251,12.24,76.5\n",
    "a header again": CLEAN.replace("1.5,", CLEAN.split()[0] + "\n1.5,"),
    "a comment": CLEAN.replace("1.5,", "#1,2,3,4\n1.5,"),
    "upper case and spaces": CLEAN.upper().replace(",", " , "),
    "empty rows": CLEAN.replace("\n", "\n,,,\n\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "an index": "\n".join(f"{n or ''},{line}" for n, line in enumerate(CLEAN.split())),
    "a note over two lines": CLEAN.replace("_c\n", "_c,note\n").replace("25.5", '25.5,"door\nopen"'),
    "an inch mark": CLEAN.replace("_c\n", "_c,note\n").replace("25.5", '25.5,3" fan'),
    "a last row cut short": f"{CLEAN}4.5,-1",
    "zeros from a power cut": CLEAN + 40 * "\0",
    "newest first": "\n".join([CLEAN.split()[0], *CLEAN.split()[:0:-1]]),
    "a row of units": "Time,Current,Voltage,Temp\n[ms],mA,mV,°F\n0,0,4100,77\n1500,-2250,4050,77.9\n3000,-1,4090,78.8",
    "units in the cells": "t,I,U,T\n0 s,0 mA,4.1 V,25 °C\n1.5 s,-2250 mA,4.05 V,25.5 °C\n3 s,-1 mA,4.09 V,26 °C",
    "grouped digits": 't_ms,mA,mV,T\n0,0,"4,100",25\n"1,500","-2,250","4,050",25.5\n"3,000",-1,"4,090",26',
    "english": headed("Elapsed time (sec),Battery current [A],Cell Voltage / V,Cell temp"),
    "german": headed("Zeit in s,Strom in A,Spannung in V,Temperatur in °C").encode("cp850"),
    "chinese": headed("测试时间(s),电流(A),电压(V),温度(℃)").encode("gb18030"),
    "russian": headed("Время (с),Ток (А),Напряжение (В),Температура").encode("cp1251"),  # noqa: RUF001
    "a device's names": headed("Timestamp,JK_Garage_Current,JK_Garage_Voltage,JK_Garage_Temperature"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "zip": zipped({"log.csv": CLEAN}),
    "a workbook": workbook({"About": [["A test"]], "Data": [[], ["Cell 7"], CLEAN.split()[0].split(","), *ROWS]}),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_file_as_people_save_it_reads_like_a_clean_one(tmp_path, way):
    np.testing.assert_allclose(table_of(read(tmp_path, SAVED[way])), ROWS, atol=1e-12)


@pytest.mark.parametrize("way", ["bom and crlf", "cr", "utf-16 with tabs", "decimal commas", "chinese", "empty rows"])
def test_the_edges_of_blocks_change_nothing(tmp_path, monkeypatch, way):
    for size in (1, 2, 7):
        monkeypatch.setattr(decoding, "BLOCK_BYTES", size)
        assert table_of(read(tmp_path, SAVED[way])).tolist() == ROWS


def test_nor_does_a_large_block_that_ends_within_a_lines_end(tmp_path, monkeypatch):
    content = "t,I,U\r\n" + "1,0,3.7\r\n" * 20_000
    monkeypatch.setattr(decoding, "BLOCK_BYTES", content.index("\n", 100_000))
    assert len(read(tmp_path, content).samples) == 20_000


@pytest.mark.parametrize(
    ("heading", "times"),
    [
        ("Time (min)", "0 1.5 3"),
        ("Time/h", "0 0.025 0.05"),
        ("timestamp", "1700000000000 1700000090000 1700000180000"),
        ("Date", "45000.999 45001.0000416667 45001.0010833333"),
        ("Time", "23:58:00 23:59:30 00:01:00"),
        ("Time", "11:58:00_PM 11:59:30_PM 12:01:00_AM"),
        ("Time", "25:00:00 25:01:30 25:03:00"),
        ("Time", "0d_23:58:00 0d_23:59:30 1d_00:01:0.0"),
        ("Time", "0_days_23:58:00 0_days_23:59:30 1_days_00:01:00"),
        ("Time", "0:00:00:500 0:01:30:500 0:03:00:500"),
        ("Time", "58:00.5 59:30.5 01:00.5"),
        ("Time", "2024-12-31T23:58:00Z 2024-12-31T23:59:30.000Z 2025-01-01T00:01:00Z"),
        ("Time", "2024-10-27_02:58:00+02:00 2024-10-27_02:59:30+02:00 2024-10-27_02:01:00+01:00"),
        ("Date", "01.02.2024_23:58:00,5 01.02.2024_23:59:30,5 02.02.2024_00:01:00,5"),
        ("Date", "1/2/24_11:58:00_PM 1/2/24_11:59:30_PM 1/3/24_12:01:00_AM"),
        ("Date", "31-Dec-2024_23:58:30 01-Jan-2025 01-Jan-2025_00:01:30"),
        ("Date;Time", "13/02/2024;23:58:00 13/02/2024;23:59:30 14/02/2024;00:01:00"),
    ],
)
def test_time_in_any_form(tmp_path, heading, times):
    rows = [f"{time.replace('_', ' ')};0;3.7" for time in times.split()]
    time_s = read(tmp_path, "\n".join([f"{heading};current_a;voltage_v", *rows])).samples.time_s
    assert time_s - time_s[0] == pytest.approx([0, 90, 180], abs=0.001)


def test_parquet_may_hold_dates(tmp_path):
    when = pl.Series("when logged, timestamp", [10**15, 10**15 + 1_500_000]).cast(pl.Datetime("us"))
    pl.DataFrame([when, pl.Series("amps", [0, -1]), pl.Series("volts", ["3,7", "3,6"])]).write_parquet(
        tmp_path / "a[1]"
    )
    log = read_log(tmp_path / "a[1]")
    assert (table_of(log)[:, :3].tolist(), log.zero_s) == ([[0, 0, 3.7], [1.5, -1, 3.6]], 1e9)


def test_the_account_gives_the_columns_units_sign_and_dropped_rows(tmp_path):
    account = read(tmp_path, "Zeit/min,I/mA,U,Power\n0,0,3.7,0\n\n1,5,3.7,0\nFinished\n").account
    assert str(account).removeprefix(account.name) == (
        ": time is 'Zeit/min' in min; current is 'I/mA' in mA; voltage is 'U' in V; positive is charge (assumed)."
        " 2 rows read, 2 dropped (1 of text, 1 empty)."
    )
    assert account.unused == ["Power"]
    assert read(tmp_path, CLEAN).account.plain


def test_a_row_with_nan_is_kept_and_pointed_to(tmp_path):
    log = read(tmp_path, CLEAN.replace("4.05", "NaN"))
    assert len(log.samples) == 3
    assert "the voltage is empty or NaN in 1 of 3 rows, first at line 3" in log.account.notes[0]


@pytest.mark.parametrize("name", ["cell{:02}_v", "Cell {} Voltage (mV)", "VCell{}", "bms_cell_voltage_{}", "V{}"])
def test_a_strings_cells_are_in_the_order_of_their_numbers(tmp_path, name):
    scale = 1000 if "mV" in name else 1
    header = f"time_s,current_a,Pack voltage,Max cell voltage,{name.format(10)},{name.format(2)},T1,T2,MOSFET temp"
    log = read(tmp_path, f"{header}\n0,0,7.1,3.6,{3.6 * scale},{3.5 * scale},20,22,50\n")
    assert (log.samples.voltage_v.tolist(), log.samples.temperature_c.tolist()) == ([[3.5, 3.6]], [[20, 22]])


def test_an_auxiliary_voltage_is_no_cell(tmp_path):
    assert read(tmp_path, "Time,Current,Voltage,V1,V2\n0,0,3.7,3.8,1.6\n").samples.voltage_v.tolist() == [[3.7]]


def test_two_columns_for_charge_and_discharge_are_one_current(tmp_path):
    content = "time,charge current (A),discharge current (A),voltage\n0,2,0,3.8\n1,,3,3.6\n"
    assert read(tmp_path, content).samples.current_a.tolist() == [2, -3]


def test_charges_that_taper_while_the_voltage_still_climbs_are_not_taken_for_a_reversed_sign(tmp_path):
    charge = [*((10, 3.3 + step / 100) for step in range(30)), (5, 3.62), (2, 3.65)]
    rows = [f"{9000 * cycle + 10 * n},{a},{v}\n" for cycle in range(5) for n, (a, v) in enumerate(charge)]
    assert read(tmp_path, "time_s,current_a,voltage_v\n" + "".join(rows)).samples.current_a[0] == 10


def test_a_current_with_no_sign_and_no_state_is_refused(tmp_path):
    samples, _ = modelled("samsung-30t", *profile((1800, -3), (600, 0), (1800, 3), step_s=10), 0.9)
    with pytest.raises(CellgaugeError, match=r"does not tell charge from discharge.*--column state=NAME"):
        read(tmp_path, text_of("t,I,U", samples.time_s, np.abs(samples.current_a), samples.voltage_v))


@pytest.mark.parametrize(
    ("content", "option", "hints", "last_row"),
    [
        (
            "a,b,c\n0,-1,3.7",
            "--column time=NAME",
            {"columns": {"time": ["a"], "current": ["B"], "voltage": ["3"]}},
            [0, -1, 3.7],
        ),
        (
            "t,I,Voltage,voltage\n0,1,3.7,3.6",
            "--column voltage=NAME",
            {"columns": {"voltage": ["voltage"]}},
            [0, 1, 3.6],
        ),
        ("t,I,U\n0,-2500,3.7", "--unit current=mA", {"units": {"current": "mA"}}, [0, -2.5, 3.7]),
        ("t,I (A),U\ns,mA,V\n0,5,3.7", "--unit current=mA", {"units": {"current": "mA"}}, [0, 0.005, 3.7]),
        ("t,I,U,temp_c\n0,1,3.7,251", "--unit temperature=0.1C", {"units": {"temperature": "0.1C"}}, [0, 1, 3.7, 25.1]),
        ("t,I,U\n0,1,52.8", "--series N", {"series": 16}, [0, 1, 3.3]),
        ("t\tI\tU\n0\t1,250\t3,700", "--decimal comma", {"decimal": "comma"}, [0, 1.25, 3.7]),
        ("t,I,U\n00:00,1,3.7\n00:30,1,3.7", "--unit time=min", {"units": {"time": "min"}}, [30, 1, 3.7]),
        (
            "t,I,U\n1/2/2024 0:00,1,3.7\n5/2/2024 0:00,1,3.7",
            "--date-order dmy",
            {"date_order": "dmy"},
            [345600, 1, 3.7],
        ),
        ("t,I,U\n0,1,3.7\n1,1,ERR", "line 3: 'U' is 'ERR'.*--skip-bad", {"skip_bad": True}, [0, 1, 3.7]),
        ("t,I,U\n0,1,3.7\n1,1,3.7\n2,1,3.73,1,3.7", "line 4: has more values", {"skip_bad": True}, [1, 1, 3.7]),
    ],
)
def test_what_is_ambiguous_is_refused_with_the_option_that_settles_it(tmp_path, content, option, hints, last_row):
    with pytest.raises(CellgaugeError, match=option):
        read(tmp_path, content)
    assert table_of(read(tmp_path, content, **hints))[-1, : len(last_row)] == pytest.approx(last_row)


def test_a_misspelt_hint_is_named():
    with pytest.raises(CellgaugeError, match="Did you mean current"):
        Hints(units={"curent": "mA"})
