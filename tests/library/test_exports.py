"""Made-up files in the forms that cyclers write. The acceptance check reads real ones."""

from datetime import datetime, time, timedelta

import numpy as np
import pytest

from cellgauge import CellgaugeError
from cellgauge.logs.reader import read_log
from tests.support.data import DATA, needs_data
from tests.support.files import matlab, read, table_of, workbook

WANTED = [[0, 0, 3.9], [30, -1.5, 3.8], [60, 0.75, 3.95]]
FORMS = {
    "arbin": """Data_Point,Test_Time(s),Date_Time,Step_Time(s),Cycle_Index,Current(A),Voltage(V),dV/dt(V/s)
1,0,\t03/04/2022 10:00:00.000,0,1,0,3.9,0
2,30,\t03/04/2022 10:00:30.000,30,1,-1.5,3.8,
3,60,\t03/04/2022 10:01:00.000,30,1,0.75,3.95,0.1""",
    "basytec": """~Resultfile, with a time and a current
~Time[h] DataSet t-Step[h] Command U[V] I[A] Ah[Ah]
0 1 0 Pause 3,9 0 0
0,00833333333333333 2 0 Discharge 3,8 -1,5 0
0,0166666666666667 3 0 Charge 3,95 0,75 0""",
    "bdf": "Test Time / s,Voltage / V,Current / A,Cycle Count / 1\n0,3.9,0,1\n30,3.8,-1.5,1\n60,3.95,0.75,1",
    "biologic": """EC-Lab ASCII FILE
lim1_type\tTime\tEcell\tcurrent
mode\ttime/s\tcontrol/mA\tEwe/V\t<I>/mA\t|I|/A\tQ charge/mA.h\t
3\t0,0E+000\t0\t3,9E+000\t0,0E+000\t0\t0
1\t3,0E+001\t9\t3,8E+000\t-1,5E+003\t9\t0
1\t6,0E+001\t9\t3,95E+000\t7,5E+002\t9\t0""",
    "bitrode": """"Total Time, S","Step time, S","Current, A","Voltage, V","Power, W",Mode
="0:00:00.0",0,0,3.9,0,REST
="0:00:30.0",30,1.5,3.8,0,DCHG
="0:01:00.0",30,0.75,3.95,0,CHRG""",
    "digatron": """Nominal Current, 3
\0
Time Stamp,Status,Prog Time,Step Time,Voltage,Current,
,,,,[V],[A],
1/2/2020 1:00:00 PM,PAU,02:00:00.000,00:00:01.000,3.9,0,
1/2/2020 1:00:30 PM,DCH,02:00:30.000,00:00:30.000,3.8,-1.5,
1/2/2020 1:01:00 PM,CHA,02:01:00.000,00:00:30.000,3.95,0.75,""",
    "digatron 2": "Step Duration#s,Program Duration#s,Voltage#V,Current#A\n0,0,3.9,0\n9,30,3.8,-1.5\n9,60,3.95,0.75",
    "landt": """test: ,,,
Index,TestTime/Sec.,Voltage/V,Current/uA,State
1,0,3.9,0,R,\n2,30,3.8,-1500000,D_CC,\n3,60,3.95,750000,C_CC,""",
    "maccor": """Today's Date\t1 May 2020
Rec#\tTestTime\tAmp-hr\tAmps\tVolts\tState\tAux #1\t Units
1\t  0d 00:00:0\t0\t0\t3.9\tR\t-2500\t C
2\t  0d 00:00:30\t0\t1.5\t3.8\tD\t-2500\t C
3\t  0d 00:01:0.0\t0\t0.75\t3.95\tC\t-2500\t C""",
    "neware, nested": """Cycle ID,Cap_Chg(mAh)
,Step ID,Step Name,Step Time,Current(mA),Voltage(V)
,,Record ID,Time(h:min:s.ms),Vol(mV),Cur(mA)
1,100
,1,Rest,0:00:00.000,0,3.9
,,1,0:00:00.000,3900,0
,2,CC_DChg,0:00:30.000,-1500,3.8
,,2,0:00:30.000,3800,-1500
,,3,0:01:00.000,3950,750""",
    "novonix": """[Protocol]
{"time": 1, "current": 2, "voltage": 3}
[Data]
Date and Time,Run Time (h),Step Time (h),Current (A),Potential (V),Circuit Temperature (°C)
2025-01-01 00:00:00,0,0,0,3.9,40
2025-01-01 00:00:30,0.00833333333333333,0,-1.5,3.8,40
2025-01-01 00:01:00,0.0166666666666667,0,0.75,3.95,40""",
    "pec": """Test,Time,Voltage,Current,Reason
1,2,3,4,5
Test,Total Time (Seconds),Load On Time (Seconds),Voltage (mV),Current (mA),Open Circuit Voltage 1 (V)
1,0,0,3900,0,0\n1,30,0,3800,-1500,0\n1,60,0,3950,750,0""",
    "kollmeyer": matlab({"meas": dict(zip(("Time", "Current", "Voltage"), np.transpose(WANTED), strict=True))}),
    "a workbook with dates": workbook(
        {"log": [["Date", "I", "U"], *([datetime(2024, 1, 2) + timedelta(seconds=t), *rest] for t, *rest in WANTED)]}
    ),
    "a workbook with a clock": workbook(
        {"log": [["Time", "I", "U"], *([time(8, t // 60, t % 60), *r] for t, *r in WANTED)]}
    ),
    "a workbook that runs on": workbook({"a": [["t", "I", "U"], *WANTED[:2]], "b": [["t", "I", "U"], WANTED[2]]}),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_samples(tmp_path, form):
    table = table_of(read(tmp_path, FORMS[form]))
    np.testing.assert_allclose(table[:, :3], WANTED, atol=1e-9)
    assert np.isnan(table[:, 3]).all()


def test_a_workbook_keeps_every_digit(tmp_path):
    assert (
        read(tmp_path, workbook({"a": [["t", "I", "U"], [0, 1.2345678e-9, 3.7]]})).samples.current_a[0] == 1.2345678e-9
    )


def test_a_workbooks_times_pass_midnight_and_its_durations_the_sixtieth_day(tmp_path):
    for times, span_s in (([time(23, 59), time(0, 1)], 120), ([timedelta(days=1), timedelta(days=70)], 69 * 86400)):
        content = workbook({"a": [["Time", "I", "U"], *([each, 0, 3.7] for each in times)]})
        assert read(tmp_path, content).samples.time_s.tolist() == [0, span_s]


def test_sheets_of_separate_tests_are_not_joined(tmp_path):
    content = workbook({"one": [["t", "I", "U"], *WANTED], "two": [["t", "I", "U"], *WANTED[:2]]})
    with pytest.raises(CellgaugeError, match="--sheet NAME"):
        read(tmp_path, content)
    assert len(read(tmp_path, content, sheet="Two").samples) == 2


def test_a_time_that_starts_again_at_each_step_is_joined_up_unless_the_dates_show_a_pause(tmp_path):
    def content(last):
        first = "Time,I,U,Date\n0,0,3.7,2024-01-01 10:00:00\n9.5,0,3.7,2024-01-01 10:00:09\n"
        return f"{first}0,1,3.8,{last}:10\n5,1,3.8,{last}:15"

    assert read(tmp_path, content("2024-01-01 10:00")).samples.time_s.tolist() == [0, 9.5, 9.5, 14.5]
    assert read(tmp_path, content("2024-01-01 11:00")).samples.time_s.tolist() == [0, 9, 3610, 3615]


def test_a_lone_row_that_falls_back_to_zero_is_given_the_time_before_it(tmp_path):
    assert read(tmp_path, "t,I,U\n5,0,3\n6,0,3\n0,1,3\n7,1,3").samples.time_s.tolist() == [5, 6, 6, 7]


def test_nasas_operations_are_put_on_one_clock(tmp_path):
    def operation(kind, hour, current_a):
        data = {"Time": [0.0, 10.0], "Current_measured": [current_a] * 2, "Voltage_measured": [3.7] * 2}
        return {"type": kind, "ambient_temperature": 4, "time": [2010, 1, 1, hour, 0, 0], "data": data}

    cycle = [
        operation("charge", 1, 1.5),
        operation("impedance", 2, 0),
        operation("discharge", 3, -2),
        operation("charge", 4, 1),
    ]
    log = read(tmp_path, matlab({"B1": {"cycle": np.array(cycle, object)}}))
    assert log.samples.time_s.tolist() == [0, 10, 7200, 7210, 10800, 10810]
    assert (log.cycle.tolist(), log.samples.ambient_c[0]) == ([1, 1, 1, 1, 2, 2], 4)


@needs_data
def test_a_real_file_of_nasas():
    log = read_log(DATA / "ageing/nasa_pcoe/original/B0049.mat")
    assert log.samples.time_s[183] == pytest.approx(3935.516)  # from 17:51:09.218 to 18:56:44.734
    assert (np.diff(log.samples.time_s) >= 0).all()


def test_a_history_from_home_assistant_holds_each_value_until_its_next(tmp_path):
    changes = {
        "current": {0: 0, 10: -5, 20: -4, 100: 0},
        "balancing_current": {0: 1},
        "total_voltage": {0: 6.6},
        "cell_voltage_1": {0: 3.3, 10: 3.2, 20: "unavailable", 30: 3.19},
        "cell_voltage_2": {0: 3.31},
        "temperature_sensor_1": {0: 20},
        "power_tube_temperature": {0: 45},
        "charging": {0: "on"},
    }
    rows = [
        f"sensor.solar_bms_{name},{value},2024-05-01T10:{at // 60:02}:{at % 60:02}.0{n}0Z"
        for n, (name, values) in enumerate(changes.items())
        for at, value in values.items()
    ]
    log = read(tmp_path, "\n".join(["entity_id,state,last_changed", *rows]))
    assert log.samples.time_s == pytest.approx([0, 10, 20, 30, 90, 100], abs=0.1)
    assert log.samples.current_a.tolist() == [0, -5, -4, -4, -4, 0]
    np.testing.assert_array_equal(log.samples.voltage_v.T, [[3.3, 3.2, np.nan, 3.19, 3.19, 3.19], [3.31] * 6])
    assert (log.samples.temperature_c == 20).all()
