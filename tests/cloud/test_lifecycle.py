"""A pack's life over REST, on SQLite with NATS and on Postgres with Mosquitto and Redis."""

import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
from sqlalchemy import func, select

from cellgauge.alerts.episodes import raising
from cellgauge.messages import TOPICS
from cellgauge_sim.pack import SimulatedPack
from cellgauge_store.database import Store
from cellgauge_store.tables import metadata
from tests.support import servers
from tests.support.data import alerting, cycles_after, respecified, simulated_cycles, state_of
from tests.support.processes import until
from tests.support.system import READ_TOKEN, Listener, Rest, System

WORN, NEW = 0.8, 0.98


@pytest.fixture(scope="module", params=["embedded", "deployed"])
def cloud(request, postgres):
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))

        def serve(kind):
            server = kind(Path(tempfile.mkdtemp(dir=folder)))
            stack.callback(server.stop)
            return server

        if request.param == "embedded":
            system = System(stack, folder, serve(servers.nats))
        else:
            system = System(stack, folder, serve(servers.mosquitto), postgres.new_database(), serve(servers.redis).url)
        system.start("cloud", offline_s=3600, min_soh=0)  # so that no test's pack adds to the alerts that one counts
        yield system


@pytest.fixture(scope="module")
def old():
    return simulated_cycles(1, 30, cells=2, health=(WORN, WORN))


@pytest.fixture(scope="module")
def new(old):
    return cycles_after(old, SimulatedPack(2, cells=2, health=(NEW, NEW)).read(30 * 3600))


def call(cloud, method, path, status=None, **body):
    reply = cloud.rest.request(method, f"/api/v1/packs/{path}", json=body if method != "DELETE" else None)
    assert reply.status_code == status if status else reply.is_success, reply.text
    return reply.json()


def settled(cloud, pack):
    cloud.weighed()
    return cloud.rest.read(f"packs/{pack}")


def health(cloud, pack):
    return settled(cloud, pack)["soh"], [each["capacity_ah"] for each in cloud.rest.items(f"packs/{pack}/cells")]


def kinds(cloud, pack):
    return [each["kind"] for each in cloud.rest.items(f"packs/{pack}/events")]


def listed(cloud, query=""):
    return [each["id"] for each in cloud.rest.read(f"packs?limit=1000&{query}")["items"]]


def test_a_name_and_tags_are_set_filtered_by_and_recorded(cloud, old):
    cloud.deliver("named", old[:1])
    began_at, name, tag = time.time(), "Van <7> 'Zoë'; --", "50% off & <b>"
    changed = call(cloud, "PATCH", "named", name=f" {name} ", tags=["north", tag, "north"])
    assert (changed["name"], sorted(changed["tags"])) == (name, [tag, "north"])
    assert [each["id"] for each in cloud.rest.get("/api/v1/packs", params={"tag": tag}).json()["items"]] == ["named"]
    assert listed(cloud, "tag=nort") == listed(cloud, "tag=%25") == []

    call(cloud, "PATCH", "named", name=name, tags=[tag, "north"])
    assert call(cloud, "PATCH", "named", tags=[])["name"] == name
    assert call(cloud, "PATCH", "named", name=None)["name"] is None
    assert kinds(cloud, "named") == ["named", "tagged", "tagged", "named"]
    assert all(began_at <= each["at"] <= time.time() for each in cloud.rest.items("packs/named/events"))


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ({"name": "a\x00b"}, "control characters"),
        ({"name": "a\u202eb"}, "control characters"),
        ({"name": "x" * 101}, "100"),
        ({"tags": ["a,b"]}, "comma"),
        ({"tags": [" "]}, "1 to 64"),
        ({"tags": list(map(str, range(33)))}, "32"),
        ({"nmae": "x"}, "nmae"),
        ({"name": "x", "spec": {"full_v": 3.0, "empty_v": 3.3}}, "above empty_v"),
        ({"name": "x", "spec": {"capacity_ah": 60}}, "Give the pack's rating as rated_ah"),
        ({"spec": {"rated_ah": None}}, "rated_ah"),
        ({"spec": {"cell_type": "/etc/passwd"}}, "lfp"),
    ],
)
def test_a_bad_change_is_refused_whole(cloud, old, body, cause):
    cloud.deliver("unchanged", old[:1])
    assert cause in call(cloud, "PATCH", "unchanged", 422, **body)["detail"]
    assert (cloud.rest.read("packs/unchanged")["name"], kinds(cloud, "unchanged")) == (None, [])


def test_field_fault_34_a_mistyped_test_is_queried_and_can_be_withdrawn(cloud, old):
    cloud.deliver("typo", old)
    before = health(cloud, "typo")
    test = call(cloud, "POST", "typo/capacity-tests", 201, capacity_ah=14)
    assert test["status"] == "queried"
    assert "14 Ah is far from the estimate of" in test["doubt"]
    assert health(cloud, "typo") == before

    assert call(cloud, "POST", f"typo/capacity-tests/{test['id']}/confirm")["status"] == "applied"
    assert settled(cloud, "typo")["soh"] == pytest.approx(14 / 50, abs=0.01)
    mistyped = cloud.rest.read("packs/typo")["issued_revision"]
    for _ in range(2):
        assert call(cloud, "DELETE", f"typo/capacity-tests/{test['id']}")["withdrawn_at"]
    assert health(cloud, "typo") == before
    assert min(each["soh"] for each in cloud.rest.items("packs/typo/soh")) > 0.7
    until(lambda: cloud.mqtt.last("typo", "amendments").get("void_capacity_revision") == mistyped)
    until(lambda: cloud.mqtt.last("typo", "capacity")["revision"] > mistyped)
    assert [each["status"] for each in cloud.rest.items("packs/typo/capacity-tests")] == ["withdrawn"]
    assert kinds(cloud, "typo") == ["test-recorded", "test-confirmed", "test-withdrawn"]
    call(cloud, "POST", f"typo/capacity-tests/{test['id']}/confirm", 409)


def test_a_test_that_was_all_that_was_known_leaves_soh_unknown_when_withdrawn(cloud, old):
    cloud.mqtt.publish("tested", "state", state_of(0.5, 2, cell_type="sim-nmc", rated_ah=50))
    until(lambda: cloud.rest.read("packs/tested").get("rated_ah"))
    assert call(cloud, "POST", "tested/capacity-tests", capacity_ah=16)["doubt"] == "16 Ah is 32 % of the rating."
    test = call(cloud, "POST", "tested/capacity-tests", capacity_ah=16, confirmed=True)
    until(lambda: settled(cloud, "tested")["soh"] == pytest.approx(0.32, abs=0.01))
    cloud.deliver("other", old[:1])
    call(cloud, "DELETE", f"other/capacity-tests/{test['id']}", 404)
    call(cloud, "DELETE", f"tested/replacements/{test['id']}", 404)
    call(cloud, "DELETE", f"tested/capacity-tests/{test['id']}")
    until(lambda: settled(cloud, "tested")["soh"] is None and cloud.mqtt.last("tested", "capacity") == {})


def test_a_new_battery_owes_nothing_to_the_old_whenever_it_is_told(cloud, old, new):
    cloud.deliver("only-new", new)
    cloud.deliver("at-once", old[:-2])
    assert settled(cloud, "at-once")["soh"] == pytest.approx(WORN, abs=0.02)
    cloud.mqtt.publish("at-once", "state", state_of(0.5, 2, time_s=old[-1].end_s, soh=WORN, capacity_revision=3))
    until(lambda: cloud.rest.read("packs/at-once")["time_s"])
    call(cloud, "POST", "at-once/replacements", 201)
    pack = cloud.rest.read("packs/at-once")
    assert (pack["soh"], pack["equivalent_full_cycles"], cloud.rest.items("packs/at-once/soh")) == (None, 0, [])
    until(lambda: cloud.mqtt.last("at-once", "capacity") == {} and cloud.mqtt.last("at-once", "amendments"))
    cloud.deliver("at-once", old[-2:])  # they had waited in the outbox
    assert settled(cloud, "at-once")["soh"] is None
    cloud.deliver("at-once", new)

    cloud.deliver("later", old + new)
    cloud.weighed()
    call(cloud, "POST", "later/replacements", 201, time_s=old[-1].end_s + 1)
    expected = settled(cloud, "only-new")
    assert expected["soh"] == pytest.approx(NEW, abs=0.02)
    for name in ("at-once", "later"):
        pack = settled(cloud, name)
        assert [pack[each] for each in ("soh", "soh_std", "equivalent_full_cycles")] == [
            expected[each] for each in ("soh", "soh_std", "equivalent_full_cycles")
        ]
        assert len(cloud.rest.items(f"packs/{name}/cycles")) == len(old + new)
    (event,) = cloud.rest.items("packs/at-once/events")
    assert (event["kind"], event["detail"]["soh_before"]) == ("battery-replaced", pytest.approx(WORN, abs=0.02))


def test_a_replacement_by_mistake_is_withdrawn(cloud, old):
    cloud.deliver("slip", old)
    before = health(cloud, "slip")
    replacement = call(cloud, "POST", "slip/replacements", cells=[2, 1])
    assert (replacement["cells"], settled(cloud, "slip")["soh"]) == (None, None)
    call(cloud, "POST", "slip/capacity-tests", capacity_ah=49)
    assert settled(cloud, "slip")["soh"] == pytest.approx(0.98, abs=0.01)
    call(cloud, "DELETE", f"slip/capacity-tests/{cloud.rest.items('packs/slip/capacity-tests')[0]['id']}")
    call(cloud, "DELETE", f"slip/replacements/{replacement['id']}")
    assert health(cloud, "slip") == before
    assert "no cell 3" in call(cloud, "POST", "slip/replacements", 422, cells=[3])["detail"]
    assert "future" in call(cloud, "POST", "slip/replacements", 422, time_s=1e12)["detail"]


def test_a_new_cell_is_unknown_while_the_others_keep_their_health(cloud, old):
    cloud.deliver("mended", old)
    before = health(cloud, "mended")
    call(cloud, "POST", "mended/replacements", cells=[1])
    assert settled(cloud, "mended")["soh"] == pytest.approx(before[1][1] / 50, abs=1e-4)
    assert [each["soh"] is None for each in cloud.rest.items("packs/mended/cells")] == [True, False]
    assert cloud.rest.read("packs/mended")["sources"] == ["new-cells"]


def test_a_rating_that_the_owner_corrects_stands_until_the_packs_file_is_edited(cloud, old):
    mistyped = [respecified(each, rated_ah=60.0) for each in old]
    cloud.deliver("rated", old[:-2])
    cloud.deliver("misrated", mistyped[:-3])
    assert call(cloud, "PATCH", "misrated", spec={"rated_ah": 50, "make": None})["corrected"] == ["rated_ah"]
    cloud.mqtt.publish("misrated", "state", state_of(0.5, 2, cell_type="sim-nmc", rated_ah=60, time_s=old[-3].start_s))
    until(lambda: cloud.rest.read("packs/misrated")["time_s"] and cloud.rest.items("packs/misrated/history"))
    cloud.deliver("misrated", mistyped[-3:-2])
    assert health(cloud, "misrated") == health(cloud, "rated")
    assert cloud.rest.read("packs/misrated")["rated_ah"] == 50
    told = until(lambda: cloud.mqtt.last("misrated", "amendments"))
    assert told["corrections"] == {"rated_ah": {"value": 50, "instead_of": [60]}}

    cloud.deliver("misrated", [respecified(old[-2], rated_ah=45.0)])
    pack = settled(cloud, "misrated")
    assert (pack["spec"]["rated_ah"], pack["corrected"]) == (45, [])
    assert [each["detail"] for each in cloud.rest.items("packs/misrated/events")] == [
        {"by": "owner", "changes": {"rated_ah": [60, 50]}},
        {"by": "agent", "changes": {"rated_ah": [50, 45]}},
    ]


def test_a_retired_pack_leaves_lists_counts_and_alerts_and_can_come_back(cloud, old):
    cloud.deliver("parked", old)
    cloud.mqtt.publish("parked", "state", state_of(0.5, 2, **alerting(raising("imbalance", 0, "Apart."))))

    def shown():
        fleet, alerts = cloud.rest.read("fleet"), cloud.rest.read("alerts?active=true")["items"]
        return fleet["packs"] == len(listed(cloud)) and ("parked" in listed(cloud), fleet["alerts"], len(alerts))

    until(lambda: shown() == (True, 1, 1))
    soh = settled(cloud, "parked")["soh"]
    retired_at = call(cloud, "DELETE", "parked")["retired_at"]
    assert call(cloud, "DELETE", "parked")["retired_at"] == retired_at
    assert (shown(), listed(cloud, "retired=true")) == ((False, 0, 0), ["parked"])
    assert cloud.rest.read("packs/parked")["soh"] == soh
    assert len(cloud.rest.items("packs/parked/cycles")) == len(old)
    assert call(cloud, "PATCH", "parked", retired=False)["retired_at"] is None
    assert (shown(), kinds(cloud, "parked")) == ((True, 1, 1), ["retired", "reinstated"])
    call(cloud, "DELETE", "parked")


def test_erasing_leaves_no_row_and_no_retained_message(cloud, old):
    for pack in ("erased", "kept"):
        cloud.mqtt.publish(pack, "status", {"status": "offline"}, retain=True)
        cloud.mqtt.publish(pack, "state", state_of(0.5, 2, cell_type="sim-nmc", rated_ah=50), retain=True)
        cloud.deliver(pack, old)
        call(cloud, "PATCH", pack, name="Private", tags=["x"], spec={"make": "m"})
        call(cloud, "POST", f"{pack}/capacity-tests", capacity_ah=40)
    until(lambda: settled(cloud, "erased")["soh"] and cloud.mqtt.last("kept", "amendments"))

    assert call(cloud, "DELETE", "erased?purge=true")["erased"]
    retained = [kind for kind, each in TOPICS.items() if each.retained]
    until(lambda: all(cloud.mqtt.all("erased", kind)[-1:] == [{}] for kind in retained))
    with closing(Listener(cloud.broker.port)) as latecomer:
        until(lambda: {"state", "status", "capacity", "amendments"} <= set(latecomer.kinds("kept")))
        assert latecomer.kinds("erased") == []
    assert cloud.rest.read("packs/erased") == {}
    with closing(Store(cloud.store_url)) as store, store.reading() as connection:
        rows = {
            name: connection.execute(select(func.count()).where(table.c.pack_id == "erased")).scalar()
            for name, table in metadata.tables.items()
            if "pack_id" in table.c
        }
    assert {name: count for name, count in rows.items() if count} == {"events": 1}
    assert cloud.rest.read("events?order=newest")["items"][0]["kind"] == "erased"

    cloud.mqtt.publish("erased", "state", state_of(0.7, 2, cell_type="sim-nmc", rated_ah=50))
    again = until(lambda: cloud.rest.read("packs/erased"))
    assert (again["name"], again["tags"], again["soh"]) == (None, [], None)


def test_every_write_needs_the_token_that_writes(cloud, old):
    cloud.deliver("guarded", old[:1])
    port, paths = cloud.rest.base_url.port, cloud.rest.get("/openapi.json").json()["paths"]
    writes = [(method, path) for path, methods in paths.items() for method in methods if method != "get"]
    assert len(writes) >= 12
    with Rest(port, READ_TOKEN) as display, Rest(port, None) as stranger:
        for method, template in writes:
            path = "/".join(
                "1" if "{" in part else part for part in template.replace("{pack_id}", "guarded").split("/")
            )
            assert [each.request(method, path, json={}).status_code for each in (display, stranger)] == [403, 401], path
        assert display.read("packs/guarded")["retired_at"] is None
        assert display.get("/metrics").is_success
