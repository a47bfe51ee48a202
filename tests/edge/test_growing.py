import sys

import numpy as np
import pytest

from cellgauge_edge.sources.growing import GrowingFeed
from cellgauge_edge.sources.live import Listener, LiveSource
from tests.support.live import PACK, blocks_of, described, drain
from tests.support.processes import succeed

HEADER = "Zeit;Strom (mA);Zelle 1;Zelle 2\r\n"


def following(folder, more=""):
    settings, own = described(folder, f'{PACK}series = 2\n[source]\nkind = "csv"\npath = "bms.csv"\n{more}')
    return LiveSource(Listener(feed := GrowingFeed(own), own), settings), feed


def add(folder, text):
    with (folder / "bms.csv").open("a", newline="") as file:
        file.write(text)


def test_a_file_is_followed_from_before_it_exists_through_half_lines_and_midnight(tmp_path):
    source, feed = following(tmp_path)
    assert (drain(source), feed.trouble()) == ([], "it cannot be read: No such file or directory")
    add(tmp_path, f"{HEADER}23:59:58;-15")
    assert drain(source) == []
    add(tmp_path, "00;3,7;3,6\r\n23:59:59;-1500;3,7;3,")
    assert [row[:4] for row in drain(source)] == [[86398, -1.5, 3.7, 3.6]]
    add(tmp_path, "5\r\n00:00:00;oops;3,7;3,5\r\n")
    assert [row[:4] for row in drain(source)] == [[86399, -1.5, 3.7, 3.5]]
    add(tmp_path, "00:00:01;0;3,7;3,5\r\n")
    assert [row[0] for row in drain(source)] == [86401]
    assert feed.ignored == {"a row with a value that is no number": 1}


@pytest.mark.parametrize("days", [("01/02/2024", "02/02/2024"), ("02/01/2024", "02/02/2024")])
def test_midnight_shows_which_part_of_a_date_is_the_day(tmp_path, days):
    (source, _), times_s = following(tmp_path), []
    add(tmp_path, HEADER)
    for moment in (f"{days[0]} 23:59:59", f"{days[1]} 00:00:00", f"{days[1]} 00:00:01"):
        add(tmp_path, f"{moment};0;3,7;3,7\n")
        times_s += [row[0] for row in drain(source)]
    assert [each - times_s[0] for each in times_s] == [0, 1, 2]


def test_a_restart_takes_only_new_rows_and_a_replaced_file_is_read_from_its_start(tmp_path):
    add(tmp_path, f"{HEADER}1;0;3,7;3,7\n2;0;3,7;3,7\n")
    first, second = following(tmp_path)[0], following(tmp_path)[0]
    assert len(drain(first)) == 2
    add(tmp_path, "3;0;3,7;3,7\n")
    second.restore(first.snapshot())
    assert [row[0] for row in drain(second)] == [3]
    (tmp_path / "bms.csv").write_text(HEADER + "".join(f"{n};0;3,7;3,7\n" for n in range(4, 9)))
    assert [row[0] for row in drain(second)] == [4, 5, 6, 7, 8]


def test_an_inverters_file_gives_extremes_a_current_from_its_power_and_its_own_counter_and_soc(tmp_path):
    source, _ = following(tmp_path)
    add(tmp_path, "Time (s),Power (kW),Pack Voltage,Min Cell (mV),Max Cell (mV),SOC (%),Consumed mAh\n")
    add(tmp_path, "".join(f"{n},-0.074,7.4,{3650 * (n != 4)},3750,{'wait' if n == 3 else 0.8},{n}\n" for n in range(6)))
    (samples,) = blocks_of(source)
    assert (source.sensed, samples.current_a) == ("extremes", pytest.approx([-10] * 6))
    np.testing.assert_allclose(samples.voltage_v[3:5], [[3.7, 3.65, 3.75], [3.7, np.nan, 3.75]])
    assert (samples.bms_soc[-1], samples.counter_ah[-1]) == pytest.approx((0.008, 0.005))


def test_a_file_of_two_packs_is_refused_unless_one_is_picked(tmp_path):
    add(tmp_path, "time,device,current,cell1,cell2\n")
    add(tmp_path, "".join(f"{n},left,-1,3.7,3.7\n{n},right,-2,3.6,3.6\n" for n in range(5)))
    source, feed = following(tmp_path)
    assert drain(source) == []
    add(tmp_path, "5,left,-1,3.7,3.7\n")
    assert (drain(source), "holds 2 packs" in feed.trouble()) == ([], True)
    assert [row[:3] for row in drain(following(tmp_path, 'only = "right"')[0])] == [[n, -2, 3.6] for n in range(5)]


BUSY = """
import os, signal, threading
from cellgauge_service.process import begin, reclaim_ctrl_c
from cellgauge_service.settings import Settings
stop = begin(Settings())
import polars
reclaim_ctrl_c()
rows = polars.DataFrame({"a": range(2_000_000)}).lazy()
threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
while not stop.is_set():
    rows.select(polars.col("a").shuffle().sort()).collect()
print("stopped in order")
"""


def test_ctrl_c_while_rows_are_being_parsed_still_lets_the_agent_stop_in_order():
    assert succeed(sys.executable, "-c", BUSY).stdout == "stopped in order\n"
