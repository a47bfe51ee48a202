from contextlib import closing

import can
import cantools
import numpy as np
import pytest

from cellgauge import CellgaugeError
from cellgauge.estimation.gauge import Gauge
from cellgauge.signals.samples import Samples
from cellgauge_edge.sources.can import CanFeed
from cellgauge_edge.sources.live import Listener, LiveSource
from tests.support.data import modelled, profile
from tests.support.live import PACK, blocks_of, described, drain
from tests.support.processes import until

DBC = """VERSION ""
BS_:
BU_: BMS
BO_ 256 Pack: 4 BMS
 SG_ PackCurrent : 0|16@1- (10,0) [0|0] "mA" BMS
 SG_ Temp1 : 16|8@1+ (1,-40) [0|0] "°C" BMS
 SG_ MaxChargeCurrent : 24|8@1+ (1,0) [0|0] "A" BMS
BO_ 2147484161 Cells: 5 BMS
 SG_ Group M : 0|8@1+ (1,0) [0|1] "" BMS
 SG_ CellVoltage_0 m0 : 8|16@1+ (1,0) [0|0] "mV" BMS
 SG_ CellVoltage_1 m0 : 24|16@1+ (1,0) [0|0] "mV" BMS
 SG_ CellVoltage_2 m1 : 8|16@1+ (1,0) [0|0] "mV" BMS
 SG_ CellVoltage_3 m1 : 24|16@1+ (1,0) [0|0] "mV" BMS
BO_ 768 Broadcast: 5 BMS
 SG_ Pair : 0|8@1+ (1,0) [0|1] "" BMS
 SG_ Lower : 8|16@1+ (0.001,0) [0|0] "V" BMS
 SG_ Upper : 24|16@1+ (0.001,0) [0|0] "V" BMS
VAL_ 256 Temp1 255 "Not available" ;
"""
DATABASE = cantools.database.load_string(DBC, "dbc")


def frames(at_s, current_a, cells_v, celsius=21):
    messages = [("Pack", {"PackCurrent": 1000 * current_a, "Temp1": celsius, "MaxChargeCurrent": 9})]
    for group in (0, 1):
        messages.append(
            ("Cells", {"Group": group} | {f"CellVoltage_{n}": 1000 * cells_v[n] for n in (2 * group, 2 * group + 1)})
        )
        messages.append(("Broadcast", {"Pair": group, "Lower": cells_v[2 * group], "Upper": cells_v[2 * group + 1]}))
    for number, (name, signals) in enumerate(messages):
        message = DATABASE.get_message_by_name(name)
        data, extended = message.encode(signals, strict=False), message.is_extended_frame
        yield can.Message(at_s + number / 1000, message.frame_id, extended, data=data, channel=0)


def opened(stack, folder, source, dbc=DBC):
    (folder / "bms.dbc").write_bytes(dbc.encode("cp1252"))
    settings, own = described(folder, f'{PACK}series = 4\n[source]\nkind = "can"\ndbc = "bms.dbc"\n{source}')
    feed = stack.enter_context(closing(CanFeed(own)))
    return feed, LiveSource(Listener(feed, own), settings)


@pytest.mark.parametrize("cells", ["", 'map.cells = "CellVoltage_{n}"', 'map.cells = ["Lower[Pair]", "Upper[Pair]"]'])
def test_multiplexed_cells_on_the_virtual_bus(stack, tmp_path, cells):
    feed, source = opened(stack, tmp_path, f'interface = "virtual"\nchannel = "{tmp_path.name}"\nperiod_s = 4\n{cells}')
    with can.Bus(tmp_path.name, "virtual") as bus:
        bus.send(can.Message(arbitration_id=0x7FF, is_extended_id=False, data=b"\1"))
        bus.send(can.Message(arbitration_id=513, data=b"\7\0\0\0\0"))  # a group that the file does not know
        for frame in frames(0, -2.5, [3.7, 3.71, 3.72, 3.73]):
            bus.send(frame)
        (row,) = until(lambda: drain(source))
        assert row[1:] == pytest.approx([-2.5, 3.7, 3.71, 3.72, 3.73, 21, 21, 21, 21])
        bus.send(next(frames(0, -2.5, [0] * 4, "Not available")))
        assert np.isnan(until(lambda: drain(source))[0][-1])
    assert list(feed.ignored) == ["not in the DBC file", "Cells, which does not fit the DBC file"]


@pytest.mark.parametrize("suffix", ["log", "asc", "blf"])
def test_a_recording_gives_the_files_soc_and_resumes_where_it_was(stack, tmp_path, suffix):
    samples, soc = modelled("samsung-30t", *profile(*[(40, -6), (20, 1)] * 10), 0.9, temperature_c=21)
    with can.Logger(tmp_path / f"drive.{suffix}") as recorder:
        for at_s, current_a, (voltage_v,) in zip(samples.time_s, samples.current_a, samples.voltage_v, strict=True):
            for frame in frames(1.7e9 + at_s, current_a, [voltage_v] * 4):
                recorder(frame)
    gauge, (first, second) = (
        Gauge("samsung-30t", 4),
        (opened(stack, tmp_path, f'path = "drive.{suffix}"')[1] for _ in "ab"),
    )
    gauge.run(early := first.read(100.7))
    second.restore(first.snapshot())
    count = len(early)
    while (later := second.read(30)) is not None:
        count += len(gauge.run(later).soc)
    assert (len(early), count) == (100, len(samples))
    assert gauge.soc == pytest.approx([soc[-1]] * 4, abs=0.005)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ('interface = "virtual"\nmap.current = "PackCurent"', "has no signal PackCurent.*Did you mean PackCurrent"),
        ('interface = "no-such-thing"', "cannot be opened"),
        ('path = "bms.dbc"', "cannot be read"),
    ],
)
def test_what_cannot_be_used_is_named(stack, tmp_path, source, cause):
    with pytest.raises(CellgaugeError, match=cause):
        opened(stack, tmp_path, source)


INVERTER_DBC = """VERSION ""
BS_:
BU_: BMS
BO_ 853 Charge: 2 BMS
 SG_ SOC : 0|16@1+ (1,0) [0|100] "%" BMS
BO_ 854 Pack: 4 BMS
 SG_ PackVoltage : 0|16@1+ (0.01,0) [0|0] "V" BMS
 SG_ PackCurrent : 16|16@1- (0.1,0) [0|0] "A" BMS
BO_ 883 Extremes: 4 BMS
 SG_ MinCellVoltage : 0|16@1+ (1,0) [0|0] "mV" BMS
 SG_ MaxCellVoltage : 16|16@1+ (1,0) [0|0] "mV" BMS
VAL_ 883 MinCellVoltage 65535 "Not available" ;
"""


def test_an_inverters_bus_gives_extremes_each_with_the_current_of_its_moment(stack, tmp_path):
    database = cantools.database.load_string(INVERTER_DBC, "dbc")
    with can.Logger(tmp_path / "bus.log") as recorder:
        for second in range(20):
            sag_mv = 100 * (second % 2)
            lowest = "Not available" if second == 12 else 3650 - sag_mv
            signals = [{"SOC": 1}, {"PackVoltage": 14.8 - sag_mv / 250, "PackCurrent": -sag_mv / 20}]
            signals += [{"MinCellVoltage": lowest, "MaxCellVoltage": 3720 - sag_mv}] * (second != 15)
            for number, (message, values) in enumerate(zip(database.messages, signals, strict=False)):
                data = message.encode(values)
                recorder(can.Message(1.7e9 + second + number / 100, message.frame_id, False, data=data, channel=0))
    _, source = opened(stack, tmp_path, 'path = "bus.log"', INVERTER_DBC)
    heard = Samples.joined(list(blocks_of(source)))[1:]
    expected_v = np.array([3.7, 3.65, 3.72]) + 0.02 * heard.current_a[:, None]
    expected_v[np.isin(heard.time_s // 1 - 1.7e9, [12, 15]), 1] = expected_v[heard.time_s // 1 == 1.7e9 + 15, 2] = (
        np.nan
    )
    assert (source.sensed, len(heard) >= 19, set(heard.bms_soc)) == ("extremes", True, {0.01})
    np.testing.assert_allclose(heard.voltage_v, expected_v)
