import time

from cellgauge.alerts.episodes import raising
from tests.support.data import alerting, state_of
from tests.support.ports import free_port
from tests.support.processes import until


def listed(system, query=""):
    return [(each["pack_id"], each["name"], each["active"]) for each in system.rest.read(f"alerts?{query}")["items"]]


def test_faults_injected_into_a_fleet_reach_mqtt_and_rest_once(embedded):
    embedded.start("cloud", offline_s=1)
    faults = ["--fault", "1:over-temperature@0.1-1", "--fault", "2:offline@2"]
    fleet = embedded.start("fleet", "--packs", 2, "--speed", 3000, *faults)
    expected = [("pack-01", "over-temperature", False), ("pack-02", "offline", True)]
    fleet.until(lambda: sorted(listed(embedded)) == expected and embedded.mqtt.all("pack-02", "alerts"))
    raised, cleared = until(lambda: len(heard := embedded.mqtt.all("pack-01", "alerts")) >= 2 and heard)
    assert (raised["id"], raised["cells"], raised["severity"], cleared["active"]) == (
        cleared["id"],
        [6],
        "critical",
        False,
    )
    assert listed(embedded, "active=true") == listed(embedded, "pack=pack-02") == expected[1:]
    pack = embedded.rest.read("packs/pack-02")
    assert (pack["alerts"], pack["status"], embedded.rest.read("fleet")["alerts"]) == (["offline"], "offline", 1)


def test_a_state_makes_good_what_was_missed_and_order_does_not_matter(system):
    system.start("cloud")
    hot, low = raising("over-temperature", 5, "Hot\0."), raising("under-voltage", 9, "Low.")
    for alert in (low.model_copy(update={"active": False}), low):
        system.mqtt.publish("van", "alerts", alert.encode())
    until(lambda: listed(system) == [("van", "under-voltage", False)])
    system.mqtt.publish("van", "state", state_of(0.5, **alerting(hot)))
    until(lambda: listed(system, "active=true") == [("van", "over-temperature", True)])
    system.mqtt.publish("van", "state", state_of(0.5))
    until(lambda: listed(system) == [("van", "under-voltage", False), ("van", "over-temperature", False)])
    system.mqtt.publish("van", "alerts", raising("source-silent", 12, "Then its agent restarts.").encode())
    until(lambda: listed(system, "active=true"))
    system.mqtt.publish("van", "state", state_of(0.5))
    until(lambda: not listed(system, "active=true"))


def test_two_replicas_raise_offline_once_and_not_for_a_brief_drop(deployed):
    system, options = deployed, {"offline_s": 2.5, "share_group": "all"}
    system.start("cloud", **options)
    system.start("cloud", "--role", "ingest", name="second", http_port=free_port(), **options)
    for pack in ("gone", "shaky"):
        system.mqtt.publish(pack, "state", state_of(0.5))
        system.mqtt.publish(pack, "status", {"status": "offline"})

    def shaken_until(done):
        for status in ("offline", "online"):
            system.mqtt.publish("shaky", "status", {"status": status})
            time.sleep(0.2 if status == "offline" else 1.2)
        return done()

    until(lambda: shaken_until(lambda: listed(system)))
    system.mqtt.publish("gone", "status", {"status": "online"})
    until(lambda: shaken_until(lambda: len(system.mqtt.all("gone", "alerts")) >= 2))
    assert listed(system) == [("gone", "offline", False)]
    assert [each["active"] for each in system.mqtt.all("gone", "alerts")] == [True, False]
