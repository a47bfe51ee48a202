"""Links that are slow, down or paid for by the byte. The numbers are field faults'."""

import time
from contextlib import closing

import numpy as np
import paho.mqtt.publish
import pytest

from cellgauge.messages import TRANSIT_S, topic
from cellgauge_edge.store import AgentStore
from tests.support import servers
from tests.support.data import simulated_cycles, state_of
from tests.support.processes import HOST, until
from tests.support.system import Listener
from tests.support.wire import Wire

DAY = 86400
SIMULATED = ("edge", "--pack", "van", "--simulate")


def with_backlog(system, count):
    """An agent's file with so many cycles of 16 cells. Returns their keys and their size."""
    few, cycles = simulated_cycles(1, 24, cells=16), []
    for number in range(count):
        cycle, later_s = few[number % len(few)], number // len(few) * DAY
        moved = {"key": f"k{number}", "start_s": cycle.start_s + later_s, "end_s": cycle.end_s + later_s}
        cycles.append(cycle.model_copy(update=moved))
    (folder := system.folder / "data/edge").mkdir(parents=True)
    with closing(AgentStore(folder / "van.sqlite")) as store:
        store.save({}, cycles)
    return [cycle.key for cycle in cycles], sum(len(cycle.encode()) for cycle in cycles)


def test_field_fault_36_a_backlog_of_300_cycles_on_256_kbit_is_sent_about_once(stack, deployed):
    (keys, size), wire = with_backlog(deployed, 300), stack.enter_context(closing(Wire(deployed.broker.port, 256_000)))
    deployed.start("cloud", roles="api,ingest")
    agent = deployed.start(*SIMULATED, mqtt_url=wire.url)
    agent.until(lambda: deployed.mqtt.last("van", "state").get("outbox") == 0, 360)
    assert deployed.stored("van") == keys
    assert size / wire.bytes > 0.8
    assert agent.output.count("connected to the broker") == 1


def test_a_cloud_that_is_away_is_sent_only_the_oldest_cycle(embedded):
    keys, _ = with_backlog(embedded, 40)
    agent = embedded.start(*SIMULATED)
    sent = agent.until(lambda: (heard := [each["key"] for each in embedded.mqtt.all("van", "cycles")])[2:] and heard)
    assert sent == keys[:1] * 3
    embedded.start("cloud")
    agent.until(lambda: embedded.stored("van") == keys)


@pytest.mark.parametrize("away", ["link", "cloud"])
def test_field_fault_37_the_history_of_an_outage_is_filled_in_though_the_agent_restarts(stack, embedded, away):
    wire = stack.enter_context(closing(Wire(embedded.broker.port)))
    parts = {"link": wire, "cloud": embedded.start("cloud", history_step_s=1)}
    agent = embedded.start(*SIMULATED, "--cells", 2, "--speed", 10, mqtt_url=wire.url, history_step_s=1)
    agent.until(lambda: embedded.rest.items("packs/van/history"))
    parts[away].kill()
    cut_at = int(time.time())
    time.sleep(12)
    assert agent.stop() == 0
    with closing(AgentStore(embedded.folder / "data/edge/van.sqlite")) as store:
        kept = store.load()["points"]
    kept = kept[kept["at"] >= cut_at + 1]
    assert np.median(np.diff(kept["at"])) == pytest.approx(1, abs=0.2)  # a stalled machine skips some seconds
    parts[away].start()
    agent.start()

    def filled():
        points = embedded.rest.items("packs/van/history") if embedded.rest.ready() else []
        return [each for each in points if each["at"] in kept["at"].astype(int)]

    points = agent.until(lambda: len(found := filled()) == len(set(kept["at"].astype(int))) and found)
    assert np.median(np.diff([each["time_s"] for each in points])) == pytest.approx(10, abs=2)


def test_points_that_were_on_their_way_when_the_link_was_cut_keep_their_time(stack, embedded):
    """The client sends that message again once it has reconnected, so late that the agent's clock seems wrong."""
    wire = stack.enter_context(closing(Wire(embedded.broker.port)))
    embedded.start("cloud", history_step_s=1)
    agent = embedded.start(*SIMULATED, "--cells", 2, "--speed", 10, mqtt_url=wire.url, history_step_s=1)
    agent.until(lambda: embedded.mqtt.last("van", "acks").get("history"))
    time.sleep(8)
    wire.kill()
    cut_at = time.time()
    time.sleep(TRANSIT_S + 15)
    wire.start()

    def filled():
        return [each for each in embedded.rest.items("packs/van/history") if 2 < each["at"] - cut_at < TRANSIT_S + 14]

    points = agent.until(lambda: len(found := filled()) > TRANSIT_S and found, 60)
    assert np.ptp([each["at"] - each["time_s"] / 10 for each in points]) < 5


def test_field_fault_37_a_days_points_from_a_clock_that_is_years_wrong_take_their_place(system):
    system.start("cloud")
    system.mqtt.publish("van", "state", state_of(0.25))
    (live,) = until(lambda: system.rest.items("packs/van/history"))
    ages_s = np.arange(DAY, -1, -60)
    for key, part in enumerate(np.array_split(ages_s, 3) * 2):
        columns = dict.fromkeys(["soc", "soc_std", "soe", "current_a", "capacity_revision"], [1] * len(part))
        columns |= dict.fromkeys(["voltage_v", "temperature_c"], [None] * len(part))
        told = {"key": f"h{key}", "sent_at": 1e6, "at": (1e6 - part).tolist(), "time_s": (-part).tolist()} | columns
        system.mqtt.publish("van", "history", told)
        until(lambda told=told: system.mqtt.last("van", "acks").get("clock", {}).get("key") == told["key"])
        assert system.mqtt.last("van", "acks")["clock"]["at"] == pytest.approx(time.time(), abs=TRANSIT_S)
        system.mqtt.publish("van", "history", told | {"clock_error_s": 1e6 - live["at"]})
    until(lambda: system.mqtt.last("van", "acks").get("history") == ["h5"])
    first = system.rest.read("packs/van/history?limit=1000")
    points = first["items"] + system.rest.read(f"packs/van/history?limit=1000&cursor={first['next']}")["items"]
    assert [each["at"] for each in points] == list(live["at"] - ages_s)
    assert (points[-1], points[0]["time_s"]) == (live, -DAY)


def test_a_metered_agent_whose_clock_is_a_day_behind_has_its_history_in_the_clouds_time(embedded, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(f"import time\ntime.time = lambda: time.time_ns() / 1e9 - {DAY}\n")
    embedded.start("cloud", history_step_s=1)
    embedded.variables["PYTHONPATH"], began_at = tmp_path, int(time.time())
    agent = embedded.start(*SIMULATED, "--cells", 2, "--speed", 10, "--metered", history_step_s=1)
    points = agent.until(lambda: len(found := embedded.rest.items("packs/van/history")) >= 15 and found)
    assert began_at <= points[0]["at"] < points[-1]["at"] <= time.time()
    assert until(lambda: embedded.mqtt.last("van", "history")["clock_error_s"]) == pytest.approx(-DAY, abs=5)


def test_the_newest_point_of_a_clock_that_is_a_little_ahead_is_kept(embedded):
    embedded.start("cloud", history_step_s=1)
    embedded.mqtt.publish("van", "state", state_of(0.25))
    until(lambda: embedded.rest.items("packs/van/history"))
    columns = ["time_s", "soc", "soc_std", "soe", "current_a", "voltage_v", "temperature_c", "capacity_revision"]
    told = {"key": "h", "sent_at": (now_at := int(time.time()) + 20), "at": [now_at]} | {key: [1] for key in columns}
    embedded.mqtt.publish("van", "history", told)
    until(lambda: embedded.mqtt.last("van", "acks").get("history"))
    assert embedded.rest.items("packs/van/history")[-1]["at"] == now_at


def test_a_metered_agent_sends_few_states_and_stays_live_with_its_history_whole(embedded):
    embedded.start("cloud", history_step_s=1, stale_s=2)
    agent = embedded.start(*SIMULATED, "--cells", 2, "--speed", 10, "--metered", history_step_s=1)
    points = agent.until(lambda: len(found := embedded.rest.items("packs/van/history")) >= 15 and found)
    assert np.median(np.diff([each["at"] for each in points])) == 1  # a stalled machine skips some seconds
    assert len(embedded.mqtt.fresh("van", "state")) == 1
    pack = embedded.rest.read("packs/van")
    assert (pack["status"], pack["age_s"] > 5) == ("live", True)
    assert agent.stop() == 0
    until(lambda: embedded.rest.read("packs/van")["time_s"] >= points[-1]["time_s"])


def test_field_fault_39_a_subscriber_at_qos_1_gets_all_of_1500_retained_messages(stack, serve):
    broker, packs = serve(servers.mosquitto), [f"p{number}" for number in range(1500)]
    retained = [(topic(pack, "status"), '{"status": "online"}', 1, True) for pack in packs]
    paho.mqtt.publish.multiple(retained, hostname=HOST, port=broker.port)
    late = stack.enter_context(closing(Listener(broker.port)))
    until(lambda: all(late.last(pack, "status") for pack in packs), 20)


def test_field_fault_42_a_restarted_cloud_with_no_redis_knows_when_a_pack_was_last_heard(embedded):
    cloud = embedded.start("cloud")
    sent_at = time.time()
    embedded.mqtt.publish("van", "state", state_of(0.5), retain=True)
    until(lambda: embedded.rest.read("packs/van").get("age_s") is not None)
    shown_at = time.time()
    embedded.mqtt.publish("van", "status", {"status": "offline"}, retain=True)
    assert cloud.stop() == 0
    cloud.start()
    cloud.until(lambda: embedded.rest.ready() and embedded.rest.read("packs/van")["soc"])
    asked_at, pack, answered_at = time.time(), embedded.rest.read("packs/van"), time.time()
    assert pack["status"] == "offline"
    assert asked_at - shown_at - 0.01 <= pack["age_s"] <= answered_at - sent_at + 0.01
