import json
from contextlib import closing

import numpy as np
import paho.mqtt.client as paho
import pytest

from cellgauge.estimation.gauge import Gauge
from cellgauge_edge.sources.live import Listener, LiveSource
from cellgauge_edge.sources.mqtt import MqttFeed
from tests.support import gateways, servers
from tests.support.data import measured, needs_data, samples_of
from tests.support.live import PACK, Postmarks, described, drain
from tests.support.processes import HOST, until

GATEWAYS = {
    "batmon": (gateways.batmon, "shed", 1),
    "esphome-jk-bms": (gateways.esphome, "jk-bms", 5),
    "victron": (gateways.victron, "N/c0619ab1/battery/512", 1),
    "battery-emulator": (gateways.battery_emulator, "BE", 5),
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


def listening(stack, folder, broker, preset, clock):
    source = f'[source]\npreset = "{preset}"\nurl = "{broker.url}"\nroot = "{GATEWAYS[preset][1]}"'
    settings, own = described(folder, f"{PACK}series = 3\n{source}")
    feed = stack.enter_context(closing(MqttFeed(own, own.url, clock)))
    until(lambda: not feed.trouble())
    return feed, LiveSource(Listener(feed, own), settings, clock), settings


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
    for first in range(0, len(messages), 500):
        for at_s, topic, payload in messages[first : first + 500]:
            clock.due_s.append(at_s)
            broker.client.publish(f"{root}/{topic}", payload)
        until(lambda: not clock.due_s)
        heard = source.read(1)
        live += np.column_stack([heard.time_s, gauge.run(heard).soc]).tolist()
    time_s, *soc = np.transpose(live)
    filed = Gauge("samsung-30t", 3).run(samples).soc
    assert len(time_s) > 0.9 * len(samples)  # where nothing changes, some gateways send nothing
    assert np.ptp(filed) > 0.05
    for ours, theirs in zip(soc, filed.T, strict=True):
        assert np.abs(ours - np.interp(time_s, samples.time_s, theirs)).max() < 0.005
    assert gauge.temperature_c == pytest.approx(samples.temperature_c[-1], abs=0.3)
    assert source.condition().faults == {}


def test_victron_is_asked_for_everything_once_and_then_only_to_go_on(stack, tmp_path, broker):
    clock = Postmarks()
    feed, *_ = listening(stack, tmp_path, broker, "victron", clock)
    for at_s in range(0, 70, 5):
        clock.due_s.append(at_s)
        broker.client.publish("N/c0619ab1/battery/512/Soc", '{"value": 1}')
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
