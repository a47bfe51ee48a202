import json
import time
from contextlib import closing

import numpy as np
import paho.mqtt.client as paho
import pytest

from cellgauge.estimation.gauge import Gauge
from cellgauge.signals.samples import Samples
from cellgauge_edge.sources.live import Listener, LiveSource
from cellgauge_edge.sources.mqtt import MqttFeed
from tests.support import gateways, servers
from tests.support.data import measured, modelled, needs_data, profile, samples_of
from tests.support.live import PACK, Postmarks, blocks_of, described, drain
from tests.support.processes import HOST, until

GATEWAYS = {
    "batmon": (gateways.batmon, "shed", 1),
    "esphome-jk-bms": (gateways.esphome, "jk-bms", 5),
    "victron": (gateways.victron, "N/c0619ab1/battery/512", 1),
    "battery-emulator": (gateways.battery_emulator, "battery-emulator-a1b2", 5),
}


@pytest.fixture
def broker(serve, stack):
    broker = serve(servers.mosquitto)
    broker.client, broker.asked = paho.Client(paho.CallbackAPIVersion.VERSION2), []
    broker.client.on_message = lambda _, __, message: broker.asked.append((message.topic, message.payload))
    broker.client.connect(HOST, broker.port)
    broker.client.subscribe("R/#")
    broker.client.loop_start()
    stack.callback(broker.client.loop_stop)
    stack.callback(broker.client.disconnect)
    return broker


def listening(stack, folder, broker, preset, clock, stated=""):
    source = f'[source]\npreset = "{preset}"\nurl = "{broker.url}"\nroot = "{GATEWAYS[preset][1]}"'
    settings, own = described(folder, f"{PACK}series = 3\n{stated}\n{source}")
    feed = stack.enter_context(closing(MqttFeed(own, own.url, clock)))
    until(lambda: not feed.trouble())
    return feed, LiveSource(Listener(feed, own), settings, clock, rated_ah=3), settings


def played(broker, preset, clock, source, messages, at_once=500):
    """The source's samples, after each so many messages."""
    for first in range(0, len(messages := list(messages)), at_once):
        for at_s, topic, payload in messages[first : first + at_once]:
            clock.due_s.append(at_s)
            broker.client.publish(f"{GATEWAYS[preset][1]}/{topic}", payload)
        until(lambda: not clock.due_s)
        yield from blocks_of(source, 1)


def three_cells(*stretches, step_s=1):
    one, _ = modelled("samsung-30t", *profile(*stretches, step_s=step_s), 0.8)
    return samples_of(one.time_s, one.current_a, (one.voltage_v + np.array([0, -0.02, 0.02])).round(3))


@needs_data
@pytest.mark.parametrize("preset", GATEWAYS)
def test_measured_data_through_a_broker_gives_the_files_soc(stack, tmp_path, broker, preset):
    (gateway, root, period_s), clock = GATEWAYS[preset], Postmarks()
    whole = measured("drive/samsung_30t/10C/udds")[0][:2400]
    time_s, current_a, voltage_v, celsius = (each[::period_s] for each in list(vars(whole).values())[:4])
    samples = samples_of(
        time_s, current_a.round(2), (voltage_v + np.array([0, -0.004, 0.003])).round(3), celsius.round(1)
    )
    messages = list(gateway(samples))
    for _, topic, _ in messages[:12]:  # as an earlier day left them
        broker.client.publish(f"{root}/{topic}", "2.9", qos=1, retain=True).wait_for_publish()
    feed, source, settings = listening(stack, tmp_path, broker, preset, clock)
    until(lambda: feed.ignored)

    gauge, live = Gauge("samsung-30t", 3, gap_s=settings.gap_s), []
    for heard in played(broker, preset, clock, source, messages):
        live += np.column_stack([heard.time_s, gauge.run(heard).soc]).tolist()
    time_s, *soc = np.transpose(live[1:])  # the first may come before any cell's voltage
    filed = Gauge("samsung-30t", 3).run(samples).soc
    assert len(time_s) > 0.9 * len(samples)  # where nothing changes, some gateways send nothing
    assert np.ptp(filed) > 0.05
    for ours, theirs in zip(soc, filed.T, strict=True):
        assert np.abs(ours - np.interp(time_s, samples.time_s, theirs)).max() < 0.005
    assert gauge.temperature_c == pytest.approx(samples.temperature_c[-1], abs=0.3)
    assert (source.sensed, heard.bms_soc[-1], source.condition().faults) == ("cells", 0.5, {})


@pytest.mark.parametrize("preset", ["esphome-jk-bms", "victron", "battery-emulator"])
def test_a_gateway_that_sends_no_single_cell_gives_the_extremes_and_its_own_soc(stack, tmp_path, broker, preset):
    gateway, _, period_s = GATEWAYS[preset]
    samples = three_cells(*[(25, -9), (20, 3)] * 4, step_s=period_s)
    _, source, _ = listening(stack, tmp_path, broker, preset, clock := Postmarks())
    heard = Samples.joined(list(played(broker, preset, clock, source, gateway(samples, every_cell=False), 20)))
    assert (source.sensed, heard.bms_soc[-1], source.condition().faults) == ("extremes", 0.5, {})
    assert len(heard) >= len(samples) - 2
    true_v = samples.voltage_v[np.searchsorted(samples.time_s, heard.time_s - 0.9)]
    assert heard.voltage_v == pytest.approx(true_v, abs=0.0001)  # its cells are at the mean, below it and above it


SWITCHED = [(40, -3), (40, 0)] * 5


@pytest.mark.parametrize("invert_current", [True, False])
def test_batmons_sign_is_settled_from_the_voltage_and_no_charge_is_counted_the_wrong_way(
    stack, tmp_path, broker, invert_current
):
    clock, samples = Postmarks(), three_cells((100, -1), *SWITCHED)
    _, source, _ = listening(stack, tmp_path, broker, "batmon", clock)
    blocks, faults = [], set()
    for block in played(broker, "batmon", clock, source, gateways.batmon(samples, invert_current), 50):
        blocks.append(block)
        faults |= source.condition().faults.keys()
    heard = Samples.joined(blocks)
    moved_ah = heard.current_a[1:] * np.diff(heard.time_s) / 3600
    assert moved_ah.clip(min=0).sum() <= (0 if invert_current else 0.005 * 3)
    assert moved_ah.sum() == pytest.approx(samples.current_a.sum() / 3600, abs=0.011 * 3)
    assert (faults, source.condition().faults) == ({"sign-unknown"}, {})
    assert source.corrections == (not invert_current)

    source.close()
    _, restarted, _ = listening(stack, tmp_path, broker, "batmon", clock := Postmarks())
    restarted.restore(source.snapshot())
    steady = gateways.batmon(three_cells((200, -1)), invert_current)
    assert set(Samples.joined(list(played(broker, "batmon", clock, restarted, steady))).current_a[1:]) == {-1}
    assert restarted.condition().faults == {}


def test_a_batmon_pack_that_release_0_1_ran_keeps_its_sign_from_the_first_sample(stack, tmp_path, broker):
    _, source, _ = listening(stack, tmp_path, broker, "batmon", clock := Postmarks())
    source.restore({"file": np.array(""), "frames": np.array(900)})
    steady = gateways.batmon(three_cells((200, -1)), invert_current=False)
    heard = Samples.joined(list(played(broker, "batmon", clock, source, steady)))
    assert (set(heard.current_a[1:]), heard.time_s[-1] > 190, source.condition().faults) == ({-1}, True, {})


def test_a_stated_sign_is_never_turned_but_a_wrong_one_is_named(stack, tmp_path, broker):
    _, source, _ = listening(stack, tmp_path, broker, "batmon", clock := Postmarks(), "discharge_positive = true")
    heard = Samples.joined(list(played(broker, "batmon", clock, source, gateways.batmon(three_cells(*SWITCHED)))))
    assert heard.current_a.min() == 0
    assert "Set discharge_positive = false" in source.condition().faults["sign-reversed"]


def test_battery_emulators_cells_follow_the_string_between_their_minutes(stack, tmp_path, broker):
    samples = three_cells(*[(25, -9), (20, 3)] * 8, step_s=5)
    _, source, _ = listening(stack, tmp_path, broker, "battery-emulator", clock := Postmarks())
    blocks = []
    for block in played(broker, "battery-emulator", clock, source, gateways.battery_emulator(samples), 1):
        blocks.append(block)
        assert source.condition().faults == {}
    heard = Samples.joined(blocks)[3:]
    true_v = samples.voltage_v[np.searchsorted(samples.time_s, heard.time_s - 1)]
    assert len(heard) > 60
    assert np.ptp(true_v[:, 0]) > 0.1
    assert heard.voltage_v == pytest.approx(true_v, abs=0.001)
    assert (heard.time_s[np.isfinite(heard.string_v)] // 1).tolist() == [60, 120, 180, 240, 300]  # with the cells


def test_a_resting_victron_pack_is_asked_to_repeat_itself_and_so_never_seems_silent(stack, tmp_path, broker):
    _, source, _ = listening(stack, tmp_path, broker, "victron", clock := Postmarks())
    resting = samples_of(range(120), 0, [[3.3] * 3] * 120)
    everything, changes, answered = list(gateways.victron(resting[:1])), list(gateways.victron(resting)), 0
    for at_s in range(120):
        asked = sum(not payload for _, payload in broker.asked)
        due = everything if asked > answered else [each for each in changes if int(each[0]) == at_s]
        list(played(broker, "victron", clock, source, [(at_s, *each[1:]) for each in due]))
        time.sleep(0.02)  # for a request to arrive
        answered = asked
        assert source.condition().faults == {}
    assert 8 <= answered <= 13


def test_victron_is_asked_for_everything_once_and_then_only_to_go_on(stack, tmp_path, broker):
    clock = Postmarks()
    feed, *_ = listening(stack, tmp_path, broker, "victron", clock)
    for at_s in range(0, 70, 5):
        clock.due_s.append(at_s)
        broker.client.publish("N/c0619ab1/battery/512/Dc/0/Current", f'{{"value": {at_s}}}')
        until(lambda: feed.poll(1))
    feed.poll(1)
    until(lambda: len(broker.asked) == 3)
    assert {topic for topic, _ in broker.asked} == {"R/c0619ab1/keepalive"}
    go_on = {"keepalive-options": ["suppress-republish"]}
    assert [payload and json.loads(payload) for _, payload in broker.asked] == [b"", go_on, go_on]


def test_a_map_of_ones_own_reaches_into_json_and_needs_no_root(stack, tmp_path, broker):
    names = 'current = "a/status#pack.amps", cells = "b/cell{n}", temperature = ["ntc/a", "ntc/b"]'
    source = f'[source]\nkind = "mqtt"\nperiod_s = 4\nunits.current = "mA"\nmap = {{{names}}}'
    settings, own = described(tmp_path, f"{PACK}series = 2\n{source}")
    feed = stack.enter_context(closing(MqttFeed(own, broker.url)))
    source = LiveSource(Listener(feed, own), settings)
    until(lambda: not feed.trouble())
    for topic, payload in {
        "a/status": '{"pack": {"amps": -500}}',
        "b/cell1": 3.7,
        "b/cell2": 3.6,
        "ntc/b": 22,
        "ntc/a": 20,
    }.items():
        broker.client.publish(topic, payload)
    assert until(lambda: drain(source))[0][1:] == [-0.5, 3.7, 3.6, 20, 22]
