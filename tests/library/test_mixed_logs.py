"""Logs that hold more than one thing: several packs, headers or units, or parts that cover different times."""

import numpy as np
import pandas as pd
import pytest

from cellgauge import CellgaugeError
from cellgauge.logs import decoding
from cellgauge.logs.faults import faults
from cellgauge.logs.hints import Hints
from cellgauge.logs.reader import read_history, read_log
from cellgauge.signals.samples import GAP_S, Samples
from tests.support.files import read

UNIX_S = 1_780_000_000


def pack(seed=0, rows=1200, rest_v=3.7):
    """A cell behind 2 milliohms, whose load changes every ten rows."""
    rng = np.random.default_rng(seed)
    current_a = rng.uniform(-100, 60, rows // 10).repeat(10) + rng.normal(0, 0.05, rows)
    voltage_v = rest_v + 0.002 * current_a + rng.normal(0, 5e-4, rows)
    return pd.DataFrame({"time": UNIX_S + 10 * np.arange(rows), "current": current_a, "voltage": voltage_v}).round(3)


def csv(frame):
    return frame.to_csv(index=False)


def assert_is(samples, frame):
    assert samples.time_s - samples.time_s[0] == pytest.approx(frame.time - frame.time.iloc[0])
    assert samples.current_a == pytest.approx(frame.current)
    assert samples.voltage_v[:, 0] == pytest.approx(frame.voltage)


@pytest.mark.parametrize(("heading", "names"), [("Inst", (0, 1)), ("Unit", "AB"), ("Wer", ("x", "y", "z"))])
@pytest.mark.parametrize("rows", [slice(None), slice(500, None), slice(None, None, 2)], ids=["all", "late", "slower"])
def test_packs_that_take_turns_are_found_by_any_column(tmp_path, heading, names, rows):
    packs = [pack(n).assign(**{heading: name})[rows if n else slice(None)] for n, name in enumerate(names)]
    content = csv(pd.concat(packs).sort_values("time", kind="stable"))
    with pytest.raises(CellgaugeError, match=f"{len(names)} packs.*--column pack='{heading}'"):
        read(tmp_path, content)
    assert_is(read(tmp_path, content, columns={"pack": [heading]}, only=str(names[1])).samples, packs[1])
    assert len(read(tmp_path, content, columns={"pack": ["none"]})) == sum(map(len, packs))


def test_packs_on_one_current_are_told_apart_by_their_voltage(tmp_path):
    both = pd.concat([pack().assign(n=1), pack(rest_v=3.75).assign(n=2)]).sort_values("time", kind="stable")
    with pytest.raises(CellgaugeError, match="--column pack='n'"):
        read(tmp_path, csv(both))


def test_a_counter_or_a_pulse_step_names_no_pack(tmp_path):
    frame = pack().assign(mux=np.arange(1200) % 4)
    assert_is(read(tmp_path, csv(frame)).samples, frame)
    frame["current"] = -50.0 * (frame.mux % 2)
    frame["voltage"] = np.linspace(4, 3.5, 1200) + 0.002 * frame.current
    assert_is(read(tmp_path, csv(frame)).samples, frame)


@pytest.mark.parametrize(
    ("files", "twice"),
    [
        ([np.r_[:200, 900:1200], np.r_[200:900]], 0),
        ([np.r_[:200, 900:1200], np.r_[150:950]], 100),
        ([np.r_[:200, 400:600, 800:1000], np.r_[200:400, 600:700, 1000:1200], np.r_[650:800]], 50),
        ([np.r_[:1200], np.r_[300:500]], 200),
    ],
)
def test_a_file_fills_the_holes_of_another_and_only_overlaps_are_dropped(tmp_path, files, twice):
    frame = pack().assign(cycle=np.arange(1200))
    for number, rows in enumerate(files):
        (tmp_path / f"{number}.csv").write_text(csv(frame.iloc[rows]))
    logs = read_history([tmp_path])
    assert_is(Samples.joined(list(logs.blocks())), frame)
    assert (len(logs), logs.cycle.tolist()) == (1200, frame.cycle.tolist())
    assert [f"{twice} rows" in text for text in logs.notes if "not counted" in text] == [True] * bool(twice)


@pytest.mark.parametrize("separator", [",", ";", " "])
@pytest.mark.parametrize("block_bytes", [3000, 10**6])
def test_columns_follow_each_new_header(tmp_path, monkeypatch, separator, block_bytes):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", block_bytes)
    frame = pack()
    parts = [frame[:300], frame[300:600].assign(x=1).iloc[:, [3, 2, 0, 1]], frame[600:900], frame[900:].iloc[:, ::-1]]
    log = read(tmp_path, "".join(part.to_csv(index=False, sep=separator) for part in parts))
    assert_is(log.samples, frame)
    assert log.account.dropped == {"of text": 3}


@pytest.mark.parametrize(
    ("later", "cause"),
    [
        ("time,voltage,current_mA\ns,V,mA", "line 4: is a new header, which has no 'current'"),
        ("voltage,12 V,time\nV,V,s", "line 4: is a new header, which has no 'current'"),
        ("time,current,voltage,cell1\ns,A,V,V", "line 4: is a new header, which adds 'cell1'"),
        ("time,voltage,current\ns,V,mA", "line 5: the unit of 'current' changes to 'mA'"),
    ],
)
def test_a_new_header_that_cannot_be_followed_is_refused_by_its_line(tmp_path, later, cause):
    with pytest.raises(CellgaugeError, match=cause):
        read(tmp_path, f"time,current,voltage\ns,A,V\n0,1,3.7\n{later}\n1,3.7,1000\n", skip_bad=True)


def test_a_table_of_summaries_above_the_samples_is_counted_as_dropped(tmp_path):
    frame = pack()
    log = read(tmp_path, "time,current,voltage,end voltage\n5,1,3.7,3.8\n" + csv(frame))
    assert_is(log.samples, frame)
    assert log.account.dropped.total() == 1


def history(**sensors):
    stamps = {name: pd.to_datetime(UNIX_S + np.array(list(each)), unit="s") for name, each in sensors.items()}
    rows = [
        f"sensor.{name},{value},{at.isoformat()}Z"
        for name, each in sensors.items()
        for at, value in zip(stamps[name], each.values(), strict=True)
    ]
    return "\n".join(["entity_id,state,last_changed", *rows, ""])


@pytest.mark.parametrize(
    ("current_a", "other", "voltage_reports", "is_held"),
    [
        (-10, "outside_temperature", False, False),
        (-10, "bms_temperature", False, False),
        (-10, "outside_temperature", True, True),
        (0, "bms_temperature", False, True),
        (0, "garage_temperature", False, False),
    ],
)
def test_a_current_is_held_only_while_the_battery_reports(tmp_path, current_a, other, voltage_reports, is_held):
    times_s = range(0, 7800, 60)
    content = history(
        bms_current={0: -5, 60: -6, 120: current_a, 7320: -4, 7380: -5},
        bms_voltage={at: 3.9 - at / 1e5 for at in times_s if voltage_reports or not 120 < at < 7320},
        **{other: {at: 20 + at / 1e4 for at in times_s}},
    )
    samples = read(tmp_path, content).samples
    assert np.diff(samples.time_s).max() == (60 if is_held else 7200)
    assert set(samples.current_a[(samples.time_s >= 120) & (samples.time_s < 7320)]) == {current_a}


@pytest.mark.parametrize("units", [{}, {"current": "A"}, {"current": "mA"}])
@pytest.mark.parametrize("heading", ["Current", "Current (A)"])
def test_values_with_units_of_their_own(tmp_path, heading, units):
    rows = "0,0,3700 mV\n1,-146 mA,3.69 V\n2,-46.7 A,3.6V\n3,1.2e2 µA,3701 mV\n"
    samples = read(tmp_path, f"Time,{heading},Voltage\n{rows}", units=units).samples
    assert samples.current_a == pytest.approx([0, -0.146, -46.7, 120e-6])
    assert samples.voltage_v[:, 0] == pytest.approx([3.7, 3.69, 3.6, 3.701])


def test_a_unit_may_change_far_down_the_file(tmp_path):
    rows = [f"{n},-800 W,4 V" for n in range(300)] + ["300,-1.2 kW,4 V"]
    assert read(tmp_path, "\n".join(["Time,Power,Voltage", *rows])).samples.current_a[-2:].tolist() == [-200, -300]


@pytest.mark.parametrize("value", ["3 V", "3", "3 x"])
def test_among_several_units_a_value_needs_one_of_its_quantity(tmp_path, value):
    with pytest.raises(CellgaugeError, match=f"line 4: 'Current' is '{value}'"):
        read(tmp_path, f"Time,Current,Voltage\n0,5 mA,3.7\n1,2 A,3.7\n2,{value},3.7\n")


def test_a_current_in_counts_is_offered_the_units_that_fit(tmp_path):
    frame = pack()
    counts = frame.assign(current=(100 * frame.current).round(), soc=90 + frame.current.cumsum() / 360)
    with pytest.raises(CellgaugeError, match=r"current=0\.01A or --unit current=0\.1A or .*a pack of 100 or 1000 or"):
        read(tmp_path, csv(counts))
    with pytest.raises(CellgaugeError, match=r"Add --unit current=0\.01A \(for"):
        read(tmp_path, csv(counts), rated_ah=100)
    assert_is(
        read(tmp_path, csv(counts), units={"current": "0.01A"}).samples,
        frame.round({"current": 2}).assign(current=counts.current / 100),
    )


def test_counts_from_30000_are_offered_their_offset(tmp_path):
    frame = pack().round({"current": 1})
    counts = csv(frame.assign(current=(30000 + 10 * frame.current).round()))
    with pytest.raises(CellgaugeError, match=r"--unit current=0\.1A\+3000 "):
        read(tmp_path, counts)
    assert_is(read(tmp_path, counts, units={"current": "0.1A+3000"}).samples, frame)


@pytest.mark.parametrize(
    ("header", "row"), [("SECONDS;PID;VALUE;UNITS", "{};{};{};{}"), ("time;tag;value", "{};{};{} {}")]
)
def test_a_long_table_with_a_unit_for_each_reading(tmp_path, header, row):
    readings = [
        (0, "[BMS] Battery current", -500, "mA"),
        (0.1, "[BMS] Battery DC voltage", 3.7, "V"),
        (0.2, "[BMS] Auxiliary battery voltage", 14.1, "V"),
        (10, "[BMS] Battery current", -2, "A"),
        (10.1, "[BMS] Battery DC voltage", 3.6, "V"),
    ]
    samples = read(tmp_path, "\n".join([header, *(row.format(*each) for each in readings)])).samples
    assert (samples.current_a.tolist(), samples.voltage_v[:, 0].tolist()) == ([-0.5, -2], [3.7, 3.6])


@pytest.mark.parametrize(
    "content",
    [
        "GPS Time, Device Time,Voltage (OBD Adapter)(V),000_Battery Current(A),000_Battery DC Voltage(V)"
        ",000_Tyre(psi)\n"
        "Mon Jun 01 00:00:10 GMT+02:00 2026,01-Jun-2026 00:00:10.000,14.1,-1,3.7,30\n"
        "Mon Jun 01 00:00:10 GMT+02:00 2026,01-Jun-2026 00:00:20.000,14.1,-2,3.6,30\n",
        "timestamp,Solar Charger [279],Solar Charger [279],Battery Monitor [512],Battery Monitor [512]\n"
        "Europe/Berlin (+02:00),Current,Voltage,Voltage,Current\n,A,V,V,mA\n"
        "2026-06-01 00:00:10,5,3.8,3.7,-1000\n2026-06-01 00:00:20,5,3.8,3.6,-2000\n",
    ],
    ids=["numbered names", "devices over names"],
)
def test_headers_of_torque_and_victron(tmp_path, content):
    expected = pd.DataFrame({"time": [0, 10], "current": [-1, -2], "voltage": [3.7, 3.6]})
    assert_is(read(tmp_path, content).samples, expected)


def test_a_current_that_has_lost_its_sign_is_refused(tmp_path):
    frame = pack()
    frame["current"] *= np.arange(1200) // 10 % 2
    frame["voltage"] = 3.7 + 0.002 * frame.current
    with pytest.raises(CellgaugeError, match="does not tell charge from discharge"):
        read(tmp_path, csv(frame.assign(current=frame.current.abs(), charging=1)))


@pytest.mark.parametrize(
    ("heading", "charge", "discharge"),
    [("charging", 1, 0), ("is_discharging", "false", "true"), ("mode", 1, 2), ("Base.St", "Charge", "Dischg")],
)
def test_a_flag_or_a_code_gives_the_sign_back(tmp_path, heading, charge, discharge):
    frame = pack()
    unsigned = frame.assign(current=frame.current.abs(), **{heading: np.where(frame.current > 0, charge, discharge)})
    log = read(tmp_path, csv(unsigned))
    assert_is(log.samples, frame)
    assert heading in log.account.sign


def test_a_discharge_alone_keeps_its_sign_whatever_a_switch_says(tmp_path):
    frame = pack().assign(current=lambda each: each.current.abs(), charging=np.arange(1200) // 300 % 2)
    frame["voltage"] = 3.7 - 0.002 * frame.current
    assert read(tmp_path, csv(frame)).samples.current_a == pytest.approx(-frame.current)


def found_faults(tmp_path, frame):
    (tmp_path / "log.csv").write_text(csv(frame))
    return " ".join(faults(read_log(tmp_path / "log.csv", Hints(), "inspect").samples, GAP_S))


def test_a_clipped_current_is_a_fault(tmp_path):
    frame = pack()
    assert "stands at" not in found_faults(tmp_path, frame)
    assert "stands at -20 A" in found_faults(tmp_path, frame.assign(current=frame.current.clip(-20)))


@pytest.mark.parametrize(("noise_v", "decimals"), [(0, 4), (0.004, 4), (0.002, 2)])
def test_a_cyclers_constant_current_is_not_clipped(tmp_path, noise_v, decimals):
    current_a = np.tile(np.repeat([-2.0, 0, 2, 0], 200), 10)
    voltage_v = 4.1 + np.cumsum(current_a) / 600 + 0.03 * current_a + np.random.default_rng(0).normal(0, noise_v, 8000)
    frame = pd.DataFrame({"time": 10 * np.arange(8000), "current": current_a, "voltage": voltage_v.round(decimals)})
    assert "stands at" not in found_faults(tmp_path, frame)
