import hashlib
import json
import signal
import time
from contextlib import closing

import pytest

from cellgauge.alerts.episodes import raising
from cellgauge.cell.catalogue import load_cell
from cellgauge.offline.replay import find_cycles
from cellgauge_store import cycles as stored
from cellgauge_store.database import Store
from cellgauge_store.tables import metadata, packs
from tests.support.data import alerting, modelled, profile, simulated_cycles, state_of
from tests.support.processes import until


def test_a_summary_sent_again_changes_nothing_even_after_a_restart(system):
    cycles, cloud = simulated_cycles(1, 12, cells=2), system.start("cloud")
    system.deliver("van", cycles + cycles[::-1])
    until(lambda: system.mqtt.last("van", "capacity").get("time_s") == cycles[-1].end_s)
    before = system.rest.items("packs/van/soh")
    cloud.stop(signal.SIGKILL)

    system.start("cloud")
    acks = len(system.mqtt.all("van", "acks"))
    system.mqtt.publish("van", "cycles", cycles[0].encode())
    assert until(lambda: system.mqtt.all("van", "acks")[acks:]) == [{"committed": [cycles[0].key], "refused": []}]
    assert [each["key"] for each in system.rest.items("packs/van/cycles")] == [cycle.key for cycle in cycles]
    assert system.rest.items("packs/van/soh") == before
    assert [each["revision"] for each in before] == list(range(1, len(before) + 1))


def test_malformed_messages_are_refused_with_their_cause_and_block_nothing(system):
    good, cloud = simulated_cycles(1, 6, cells=2)[0], system.start("cloud")
    body = json.loads(good.encode())
    causes = {
        "Invalid JSON": b"\xff\x00 not json",
        "recursion limit": b"[" * 100_000,
        "should be an object": b"[]",
        "over the limit": b" " * 1_000_001,
        "trace: Field required": {name: value for name, value in body.items() if name != "trace"},
        "charge_ah": body | {"charge_ah": float("nan")},
        "rated_ah": body | {"rated_ah": 0},
        "a row for each cell": body | {"trace": body["trace"] | {"voltage_v": body["trace"]["voltage_v"][:1]}},
    }
    for kind in ("state", "status", "cycles"):
        for payload in causes.values():
            system.mqtt.publish("van", kind, payload)
    system.mqtt.publish("not@name", "cycles", good.encode())
    system.deliver("van", [good])

    refusals = [refusal for acks in system.mqtt.all("van", "acks") for refusal in acks["refused"]]
    for cause, refusal in zip(causes, refusals, strict=True):
        assert cause in refusal["reason"]
    assert refusals[-1]["key"] == good.key
    assert until(lambda: system.mqtt.last("van", "capacity"))["revision"] == 1
    assert [pack["id"] for pack in system.rest.items("packs")] == ["van"]
    assert "A state message on 'cellgauge/v1/packs/van/state' was ignored: Invalid JSON" in cloud.output


def test_a_cloud_that_lost_its_store_issues_a_revision_above_the_edges(embedded):
    embedded.start("cloud")
    embedded.deliver("van", [simulated_cycles(1, 6, cells=2)[0].model_copy(update={"capacity_revision": 41})])
    assert until(lambda: embedded.mqtt.last("van", "capacity"))["revision"] == 42


def test_a_cycle_that_cannot_be_weighed_is_set_aside_with_its_reason_and_blocks_nothing(system):
    cycles, cloud = simulated_cycles(1, 12, cells=2), system.start("cloud")
    with closing(Store(system.store_url)) as store, store.writing() as connection:
        stored.add(connection, "van", cycles[0], b"rotted on disk")
    system.deliver("van", cycles[1:])
    cloud.until(lambda: system.mqtt.last("van", "capacity").get("time_s") == cycles[-1].end_s)
    (refusal,) = system.rest.items("refusals")
    assert refusal["reason"] == system.rest.items("packs/van/cycles")[0]["note"]
    assert refusal["reason"].startswith("set aside: Invalid JSON")


def test_what_is_past_a_limit_is_refused_and_counted_and_others_are_still_served(embedded):
    embedded.start("cloud", requests_per_s=5)
    for _ in range(2000):
        embedded.mqtt.publish("chatty", "state", state_of(0.5), qos=0)
    embedded.mqtt.publish("huge", "state", state_of(0.5, cells=513))
    embedded.mqtt.publish("van", "state", state_of(0.25, outbox=7))

    def shown():
        time.sleep(0.25)  # to stay within the limit on requests
        return [(each["id"], each["soc"]) for each in embedded.rest.items("packs")]

    assert until(lambda: ("van", 0.25) in (found := shown()) and found) == [("chatty", 0.5), ("van", 0.25)]
    said = embedded.rest.get("/metrics").text
    assert 'cellgauge_refused_messages_total{kind="state",reason="invalid"} 1.0' in said
    assert 'cellgauge_refused_messages_total{kind="state",reason="rate"}' in said
    assert 'cellgauge_outbox_depth{of="deepest"} 7.0' in said
    assert {embedded.rest.get("/api/v1/fleet").status_code for _ in range(300)} == {200, 429}
    assert embedded.rest.ready()


def test_history_has_a_point_for_each_step_and_can_be_coarser(system):
    system.start("cloud", history_step_s=1)
    for soc in (0.2, 0.4, 0.9):
        time.sleep(1.05 - time.time() % 1)
        system.mqtt.publish("van", "state", state_of(soc))
        system.mqtt.publish("van", "state", state_of(0))
        # Points are written in order. So once this one is there, van has no more to come, and the next step is free.
        system.mqtt.publish(marker := f"after-{100 * soc:.0f}", "state", state_of(0))
        until(lambda marker=marker: system.rest.items(f"packs/{marker}/history"))
    points = system.rest.items("packs/van/history")
    assert [each["soc"] for each in points if each["soc"]] == [0.2, 0.4, 0.9]
    assert system.rest.read(f"packs/van/history?since={points[1]['at']}&limit=1")["items"] == points[1:2]
    (mean,) = system.rest.read("packs/van/history?step_s=100000000")["items"]
    assert mean["soc"] == pytest.approx(1.5 / len(points))


def test_field_fault_42_a_test_repeated_on_a_restarted_clock_is_stored_twice_and_a_replayed_log_once(system):
    def cycle_at(soc):
        samples, _ = modelled("samsung-30t", *profile((60, 0), (1200, -3)), soc)
        (cycle,) = find_cycles(samples, load_cell("samsung-30t"), 3)
        return cycle

    first, second = cycle_at(0.9), cycle_at(0.8)
    assert (first.end_s, first.trace.current_a) == (second.end_s, second.trace.current_a)
    # The key that release 0.1 gave to both.
    text = f"{first.start_s:.3f} {first.end_s:.3f} {first.trace.current_a}"
    released = first.model_copy(update={"key": hashlib.sha256(text.encode()).hexdigest()[:24]})
    system.start("cloud")
    system.deliver("new", [first, second])
    system.deliver("upgraded", [released, first, second])
    assert system.stored("new") == [first.key, second.key]
    assert system.stored("upgraded") == [released.key, second.key]


def test_an_erased_pack_leaves_nothing_behind_and_is_new_when_it_is_heard_again(system, stack):
    cloud, store = system.start("cloud", history_step_s=1), stack.enter_context(closing(Store(system.store_url)))
    tables = [table for table in reversed(metadata.sorted_tables) if "pack_id" in table.c]

    def holding(pack):
        with store.reading() as connection:
            return {each.name for each in tables if connection.execute(each.select().filter_by(pack_id=pack)).first()}

    def erase(pack):
        with store.writing() as connection:
            connection.execute(packs.select().filter_by(id=pack).with_for_update())
            for table in tables:
                connection.execute(table.delete().filter_by(pack_id=pack))
            connection.execute(packs.delete().filter_by(id=pack))

    hot = state_of(0.25, cell_type="nmc", rated_ah=50, **alerting(raising("over-temperature", 0, "Hot.")))
    for pack in ("van", "gone", "unannounced"):
        system.mqtt.publish(pack, "status", {"status": "offline"}, retain=True)
        system.mqtt.publish(pack, "state", hot, retain=True)
        assert "sightings" in until(lambda pack=pack: "history" in (found := holding(pack)) and found)
        until(lambda pack=pack: "alerts" in holding(pack))
        erase(pack)
    for pack in ("van", "gone"):
        for kind in ("state", "status"):
            system.mqtt.publish(pack, kind, b"", retain=True)
    # NATS keeps order only within a subscription. A clearing that came second would erase the new cycle or state too.
    system.mqtt.publish("marker", "status", {"status": "online"})
    until(lambda: 'cellgauge_messages_total{kind="status"} 4.0' in system.rest.get("/metrics").text)

    system.deliver("gone", simulated_cycles(1, 6, cells=2)[:1])
    until(lambda: system.rest.read("packs/gone")["soc"] is None)
    system.mqtt.publish("van", "state", hot | {"soc": 0.75})
    until(lambda: (system.rest.read("packs/van").get("soc"), len(system.rest.items("alerts"))) == (0.75, 1))
    assert system.rest.read("packs/van")["status"] == "live"
    assert [point["soc"] for point in until(lambda: system.rest.items("packs/van/history"))] == [0.75]
    assert cloud.stop() == 0  # which writes the sightings that wait
    assert holding("unannounced") == set()
    assert not holding("gone") & {"sightings", "history", "alerts"}
