import json
import signal

from tests.support.data import simulated_cycles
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
