"""The views of the whole fleet: of a small one, which is read for each request, and of one that is swept."""

import json
from contextlib import ExitStack, closing

import pytest
from sqlalchemy import update

from cellgauge.alerts.episodes import raising
from cellgauge_cloud.api.roster import SLICE
from cellgauge_store.database import Store
from cellgauge_store.tables import packs
from tests.support import servers
from tests.support.data import alerting, state_of
from tests.support.fleets import healthy_lives, issue, plant, usual_soh
from tests.support.ports import free_port
from tests.support.processes import until
from tests.support.system import System

LARGE = 2 * SLICE + 100


def events(lines, name):
    return (json.loads(next(lines).removeprefix("data: ")) for line in lines if line == f"event: {name}")


def table(rest, **query):
    reply = rest.get("/api/v1/stream", params={"once": True, "rows": 50} | query).raise_for_status()
    return next(events(reply.iter_lines(), "table"))


def ids(rest, **query):
    return [pack["id"] for pack in table(rest, **query)["packs"]]


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fleet")
    with ExitStack() as stack:
        stack.callback((broker := servers.nats(folder)).stop)
        system = System(stack, folder, broker)
        system.start("cloud", stale_s=3600, offline_s=3600)
        yield system


@pytest.fixture
def cloud(small):
    yield small
    for pack in small.rest.items("packs") + small.rest.read("packs?retired=true")["items"]:
        small.rest.delete(f"/api/v1/packs/{pack['id']}?purge=true").raise_for_status()


def test_a_small_fleet_shows_each_write_at_once_and_the_stream_says_what_has_gone(cloud):
    rest = cloud.rest
    assert (rest.read("fleet")["packs"], rest.read("fleet/ageing")) == (0, {"cell_types": [], "unknown": 0})
    plant(cloud, {"a": (1, 1, 0.9), "b": (1, 1, 0.8), "c": (1, 1, 0.85)})
    assert (rest.read("fleet")["packs"], rest.read("fleet")["weakest_pack"]) == (3, "b")
    issue(cloud, "a", 0.75)
    assert rest.read("fleet")["lowest_soh"] == 0.75
    with rest.stream("GET", "/api/v1/stream") as reply:
        fleets = events(reply.iter_lines(), "fleet")
        assert [pack["id"] for pack in next(fleets)["packs"]] == ["a", "b", "c"]
        rest.patch("/api/v1/packs/c", json={"name": "Van", "tags": ["north"]})
        (named,) = next(each["packs"] for each in fleets if each["packs"])
        assert (named["id"], named["name"], named["tags"]) == ("c", "Van", ["north"])
        for path, weakest in (("a", "b"), ("b?purge=true", "c")):
            rest.delete(f"/api/v1/packs/{path}")
            assert rest.read("fleet")["weakest_pack"] == weakest
            assert next(each["removed"] for each in fleets if each["removed"]) == [path[0]]
        rest.patch("/api/v1/packs/a", json={"retired": False})
        assert [pack["id"] for pack in next(each["packs"] for each in fleets if each["packs"])] == ["a"]


def test_the_table_is_filtered_searched_sorted_and_paged(cloud):
    rest = cloud.rest
    plant(cloud, {"bus-2": (1, 1, 0.95), "bus-10": (1, 1, 0.85), "x": (1, 1, 0.9)})
    cloud.mqtt.publish("hot", "state", state_of(0.5, **alerting(raising("over-temperature", 0, "Hot."))))
    rest.patch("/api/v1/packs/x", json={"name": "Ångström 100%", "tags": ["north", "leased"]})
    rest.patch("/api/v1/packs/bus-2", json={"tags": ["north"]})
    # Three threads write a state. One that came after the fixture's erasure would make the pack anew.
    until(lambda: rest.read("packs/hot").get("soc") and rest.items("packs/hot/history") and rest.items("alerts"))
    assert ids(rest) == ["hot", "bus-10", "x", "bus-2"]
    assert ids(rest, sort="name") == ["x", "bus-2", "bus-10", "hot"]
    assert ids(rest, sort="soh") == ["bus-10", "x", "bus-2", "hot"]
    assert ids(rest, sort="soh", descending=True) == ["bus-2", "x", "bus-10", "hot"]
    assert (ids(rest, tag="north"), ids(rest, tag="nor"), ids(rest, tag="north", search="bus")) == (
        ["x", "bus-2"], [], ["bus-2"],
    )  # fmt: skip
    for sought, found in {"ANGSTROM": ["x"], "%": ["x"], "leased|critical": ["hot", "x"], "\0": [], "|": []}.items():
        assert ids(rest, search=sought) == found
    assert ids(rest, rows=3, offset=3) == ids(rest, rows=3, offset=900) == ["bus-2"]
    totals = table(rest, rows=0)["fleet"]
    assert (totals["tags"], totals["statuses"]) == ({"north": 2, "leased": 1}, {"live": 1})  # the rest have no agent
    assert rest.get("/api/v1/stream?rows=50&sort=colour").status_code == 422


def test_ageing_finds_the_planted_outliers_among_their_own_cell_type_and_none_in_a_healthy_fleet(cloud):
    def findings():
        groups = cloud.rest.read("fleet/ageing")["cell_types"]
        return {pack["id"]: pack["outlier"] for group in groups for pack in group["packs"] if pack["outlier"]}

    plant(cloud, {"alone": (100, 1, 0.6)}, "lfp")
    (group,) = cloud.rest.read("fleet/ageing")["cell_types"]
    assert (group["trend"], group["packs"][0]["equivalent_full_cycles"]) == ([], 100)
    plant(cloud, healthy_lives(6))
    assert findings() == {}
    plant(cloud, {"fast": (400, 1, 0.75)})
    assert findings() == {"fast": "fading"}
    plant(cloud, healthy_lives(10, "more") | {"used": (100, 0.8, 0.78), "underrated": (500, 1.2, 1.1)})
    assert findings() == {"fast": "fading", "used": "low", "underrated": "high"}
    nmc, _ = cloud.rest.read("fleet/ageing?limit=5")["cell_types"]
    assert (nmc["count"], nmc["outliers"]) == (19, 3)
    assert [bool(pack["outlier"]) for pack in nmc["packs"]] == [True] * 3 + [False] * 2
    for pack in nmc["packs"]:
        assert pack["expected_soh"] == pytest.approx(usual_soh(pack["equivalent_full_cycles"]), abs=0.02)


def test_replicas_of_a_large_fleet_show_an_owners_change_at_once_and_all_else_after_a_sweep(deployed):
    deployed.start("cloud", offline_s=3600, stale_s=3600, share_group="all")
    other = deployed.start("cloud", "--role", "api", name="api", http_port=free_port(), stale_s=3).rest
    rest, lives = deployed.rest, healthy_lives(LARGE)
    plant(deployed, lives | {"weak": (500, 1, 0.5), "worn": (500, 1, 0.6)})
    fleet = until(lambda: (found := other.read("fleet"))["packs"] and found)
    assert (fleet["packs"], fleet["weakest_pack"], fleet["online"]) == (LARGE + 2, "weak", 0)
    assert fleet["mean_soh"] == pytest.approx((sum(soh for *_, soh in lives.values()) + 1.1) / (LARGE + 2), abs=1e-5)
    assert other.read("fleet/ageing")["cell_types"][0]["outliers"] == 2
    assert len(next(events(other.get("/api/v1/stream?once=true").iter_lines(), "fleet"))["packs"]) == LARGE + 2

    rest.patch("/api/v1/packs/pack-7", json={"name": "Van"})
    assert ids(other, search="van") == ["pack-7"]
    rest.delete("/api/v1/packs/weak")
    assert other.read("fleet")["weakest_pack"] == "worn"
    rest.delete("/api/v1/packs/worn?purge=true")
    assert other.read("fleet")["packs"] == LARGE

    issue(deployed, "pack-999", 0.4)
    for pack in ("a-first", "pack-500", "z-last"):
        deployed.mqtt.publish(pack, "state", state_of(0.25))
    expected = {"packs": LARGE + 2, "online": 3, "mean_soc": 0.25, "weakest_pack": "pack-999"}
    until(lambda: expected.items() <= other.read("fleet").items())
    until(lambda: ids(other, search="stale", sort="name") == ["a-first", "pack-500", "z-last"])
    deployed.mqtt.publish("pack-500", "status", {"status": "offline"})
    until(lambda: other.read("fleet")["online"] == 2)

    with closing(Store(deployed.store_url)) as store, store.writing() as connection:  # with no event to tell of it
        connection.execute(update(packs).where(packs.c.id > "pack-1").values(retired_at=1))
    until(lambda: ids(other, sort="name") == ["a-first", "pack-0", "pack-1"])
