"""Faults that users report of their files. The number is the row of the reference list."""

import numpy as np
import pytest

from cellgauge import CellgaugeError
from cellgauge.estimation.gauge import Gauge
from tests.support.data import modelled, profile
from tests.support.files import read, table_of, text_of


@pytest.mark.parametrize("scale", [1, 1000])
def test_9_spare_slots_are_left_out_and_named_once(tmp_path, scale):
    slots = np.array([*np.linspace(3.3, 3.315, 16), 0, 0, 1.2, 1.2, 1.2, 65.535, 65.535, 0]) * scale
    header = "time_s,current_a,temperature_c," + ",".join(f"cell{n:02}" for n in range(1, 25))
    log = read(tmp_path, text_of(header, [0, 1], [0, 0], [25, 25], [slots, slots]))
    assert log.samples.voltage_v[0] == pytest.approx(slots[:16] / scale)
    (note,) = log.account.notes
    assert note.endswith(f"16 cells are used. These hold none: {', '.join(repr(f'cell{n}') for n in range(17, 25))}.")


@pytest.mark.parametrize("load", [[(30, -3), (30, 0)] * 5, [(1800, -3)]], ids=["pulses", "steady"])
def test_10_a_reversed_sign_is_found_and_its_setting_named(tmp_path, load):
    samples, _ = modelled("samsung-30t", *profile(*load, step_s=5), 0.9)
    columns = samples.time_s, -samples.current_a, samples.voltage_v
    plain = text_of("time_s,current_a,voltage_v", *columns)
    with pytest.raises(CellgaugeError, match=r"sign is reversed\. Add --discharge-positive"):
        read(tmp_path, plain)
    assert read(tmp_path, plain, discharge_positive=True).samples.current_a[1] == -3
    assert read(tmp_path, plain, discharge_positive=False).samples.current_a[1] == 3
    foreign = read(tmp_path, text_of("Time,Amps,Volts", *columns))
    assert foreign.samples.current_a[1] == -3
    assert "sign is reversed. It was read as with --discharge-positive" in foreign.account.notes[0]


def test_17_seconds_that_run_a_thousand_times_as_fast_as_the_dates_are_milliseconds(tmp_path):
    rows = [f"{1000 * n},2024-03-01 09:00:{n:02},0,3.7" for n in range(30)]
    log = read(tmp_path, "\n".join(["Test Time (s),Date,Current (A),Voltage (V)", *rows]))
    assert log.samples.time_s.tolist() == list(range(30))
    assert "'Test Time (s)' advances 1000 s for each second of 'Date', so it was read in ms" in log.account.notes[0]


def test_18_an_unsigned_current_in_milliamperes_and_millivolts_called_volts(tmp_path):
    log = read(tmp_path, "Test (Sec),mAmps,Volts,State\n0,0,3900,R\n1,500,3800,D\n2,499,3790,O\n3,250,3950,C\n")
    assert table_of(log)[:, 1:3].tolist() == [[0, 3.9], [-0.5, 3.8], [-0.499, 3.79], [0.25, 3.95]]


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8", "ascii"])
def test_19_decimal_commas_with_exponents_under_a_micro_sign(tmp_path, encoding):
    content = "time/s\tI/µA\tEwe/V\tT/°C\n1,5E+000\t-2,5E+002\t3,7E+000\t2,55E+001\n"
    assert table_of(read(tmp_path, content.encode(encoding, "replace"))).tolist() == [[1.5, -250e-6, 3.7, 25.5]]


def test_20_a_clock_passes_midnight_and_nothing_is_counted_across_a_gap(tmp_path):
    clocks = ["19:59:00", "20:00:00", "08:00:00", "08:01:00", "23:59:30", "00:00:30"]
    samples = read(tmp_path, "Time,Current (A),Voltage (V)\n" + "".join(f"{at},-2,3.7\n" for at in clocks)).samples
    assert np.diff(samples.time_s).tolist() == [60, 12 * 3600, 60, 57510, 60]
    soc = Gauge("samsung-30t", 1, "counting", capacity_ah=2, initial_soc=0.5).run(samples).soc
    assert soc[-1] == pytest.approx([0.5 - 3 / 60])
