import time
from datetime import UTC, datetime

from cellgauge.alerts.episodes import raising
from tests.support.data import alerting, simulated_cycles, state_of
from tests.support.ports import free_port
from tests.support.processes import until


def listed(system, query=""):
    return [(each["pack_id"], each["name"], each["active"]) for each in system.rest.read(f"alerts?{query}")["items"]]


def test_faults_injected_into_a_fleet_reach_mqtt_and_rest_once(embedded):
    embedded.start("cloud", offline_s=1)
    faults = ["--fault", "1:over-temperature@0.1-1", "--fault", "2:offline@2"]
    # An agent waits only 1 s for its broker. At this speed, one that connects late still does so before the alert.
    fleet = embedded.start("fleet", "--packs", 2, "--speed", 300, *faults)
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
    system, options = deployed, {"offline_s": 8, "share_group": "all"}  # a drop is still brief if the test stalls in it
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


def test_an_alert_is_acknowledged_and_silenced_and_leaves_the_lists_with_its_pack(system):
    system.start("cloud")
    rest, hot = system.rest, raising("over-temperature", 5, "Hot.")
    system.mqtt.publish("van", "alerts", hot.encode())
    (alert,) = until(lambda: rest.items("alerts"))
    path, before_at = f"/api/v1/alerts/{alert['id']}", time.time()
    rest.patch("/api/v1/packs/van", json={"name": "Blue van"}).raise_for_status()
    seen = rest.post(f"{path}/acknowledge").json()
    assert before_at <= seen["acknowledged_at"] <= time.time()
    assert (alert["acknowledged_at"], seen["silenced_until"], seen["pack_name"]) == (None, None, "Blue van")

    for until_at in (0, time.time() - 1, 1000 * time.time(), "tomorrow", "2999-01-01T00:00:00", "\0", [], 10**400):
        assert rest.post(f"{path}/acknowledge", json={"until": until_at}).status_code == 422
    assert "must be in the future" in rest.post(f"{path}/acknowledge", json={"until": 5}).json()["detail"]
    assert [rest.post(f"/api/v1/alerts/{each}/acknowledge").status_code for each in (2**62, 2**64)] == [404, 422]
    assert listed(system, "silenced=true") == []
    tomorrow = round(time.time()) + 86400
    for given in (tomorrow + 5, datetime.fromtimestamp(tomorrow, UTC).isoformat()):
        silenced = rest.post(f"{path}/acknowledge", json={"until": given}).json()
    assert (silenced["silenced_until"], silenced["acknowledged_at"]) == (tomorrow, seen["acknowledged_at"])

    for later in (hot.model_copy(update={"active": False}), raising("over-temperature", 9, "Hot again.")):
        system.mqtt.publish("van", "alerts", later.encode())
    _, again = until(lambda: len(items := rest.items("alerts")) == 2 and items)
    assert (again["acknowledged_at"], again["silenced_until"]) == (None, tomorrow)
    assert (listed(system, "silenced=true"), listed(system, "silenced=false")) == ([("van", hot.name, True)], [])
    assert rest.delete(f"{path}/silence").json()["silenced_until"] is None
    assert listed(system, "silenced=true") == []

    rest.delete("/api/v1/packs/van").raise_for_status()
    assert (listed(system), len(listed(system, "pack=van"))) == ([], 2)
    rest.post(f"{path}/acknowledge", json={"until": tomorrow}).raise_for_status()
    rest.delete("/api/v1/packs/van?purge=true").raise_for_status()
    assert rest.post(f"{path}/acknowledge").status_code == 404


def test_low_soh_follows_a_test_its_withdrawal_and_a_new_battery(embedded):
    system, tests = embedded, "/api/v1/packs/van/capacity-tests"
    system.start("cloud", min_soh=0.8)
    system.deliver("van", simulated_cycles(1, 8, cells=2, health=(0.9, 0.9))[:1])
    system.weighed()
    worn = {"capacity_ah": 38, "std_ah": 0.05}

    def record():
        test = system.rest.post(tests, json=worn).raise_for_status().json()
        system.weighed()
        system.rest.post(f"{tests}/{test['id']}/confirm")
        (alert,) = until(lambda: system.rest.read("alerts?active=true")["items"])
        assert (alert["name"], "below the limit of 80 %" in alert["message"]) == ("low-soh", True)
        return test

    test = record()
    system.mqtt.publish("van", "state", state_of(0.5, cells=2, **alerting(raising("imbalance", 0, "Apart."))))
    until(lambda: len(listed(system)) == 2)
    system.mqtt.publish("van", "state", state_of(0.5, cells=2))
    until(lambda: listed(system) == [("van", "low-soh", True), ("van", "imbalance", False)])
    assert system.rest.read("packs/van")["alerts"] == ["low-soh"]
    system.rest.delete(f"{tests}/{test['id']}").raise_for_status()
    until(lambda: not listed(system, "active=true"))
    record()
    system.rest.post("/api/v1/packs/van/replacements", json={}).raise_for_status()
    until(lambda: not listed(system, "active=true"))


def test_a_standalone_agents_own_low_soh_is_left_to_that_agent(embedded):
    embedded.start("cloud")
    embedded.mqtt.publish("van", "state", state_of(0.5, **alerting(raising("low-soh", 0, "Worn."))))
    until(lambda: listed(embedded) == [("van", "low-soh", True)])
    time.sleep(2.5)  # the cloud looks each second, and knows no SOH of this pack
    assert listed(embedded) == [("van", "low-soh", True)]
    embedded.mqtt.publish("van", "state", state_of(0.5))
    until(lambda: listed(embedded) == [("van", "low-soh", False)])
