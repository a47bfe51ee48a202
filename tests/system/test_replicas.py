import re
from contextlib import closing

import kubernetes_validate
import pytest
import yaml

from cellgauge_service.settings import variables
from cellgauge_sim.pack import SimulatedPack
from cellgauge_store import packs
from cellgauge_store.database import Store, Unavailable
from tests.support.data import simulated_cycles
from tests.support.ports import free_port
from tests.support.processes import ROOT, run, until

DOCUMENTS = [
    each for path in sorted(ROOT.glob("deploy/kubernetes/*.yaml")) for each in yaml.safe_load_all(path.read_text())
]
ROLES = {
    each["metadata"]["name"].removeprefix("cellgauge-"): each["spec"]["template"]["spec"]["containers"][0]["args"]
    for each in DOCUMENTS
    if each["kind"] == "Deployment"
}
(SETTINGS,) = (each["data"] for each in DOCUMENTS if each["kind"] == "ConfigMap")


def metric(replica, name):
    return float(re.search(rf"(?m)^{re.escape(name)} (.*)", replica.rest.get("/metrics").text)[1])


def test_two_of_each_share_the_work_and_one_of_each_can_be_killed(deployed):
    system, group = deployed, SETTINGS["CELLGAUGE_SHARE_GROUP"]
    api, ingest, soh = (
        [system.start(*ROLES[role], name=f"{role}-{n}", http_port=free_port(), share_group=group) for n in (0, 1)]
        for role in ("api", "ingest", "soh")
    )
    fleet = {
        pack: system.replay(pack, SimulatedPack(n, cells=2).read(4 * 86400), speed=25_000)
        for n, pack in enumerate("abc")
    }
    until(lambda: all(metric(each, 'cellgauge_messages_total{kind="cycles"}') for each in ingest))
    until(lambda: all(metric(each, "cellgauge_inference_seconds_count") for each in soh))
    assert ingest[0].rest.get("/api/v1/packs").status_code == 404
    assert api[0].rest.get("/readyz").json() == {"database": True, "broker": None, "live_state": True}
    assert all(agent.alive for agent, _ in fleet.values())
    for replicas in (api, ingest, soh):
        replicas[0].kill()

    system.rest = api[1].rest
    for pack, (agent, keys) in fleet.items():
        assert agent.wait() == 0
        assert system.stored(pack) == keys
    until(lambda: metric(soh[1], "cellgauge_soh_lag_seconds") == 0)
    for pack, (_, keys) in fleet.items():
        health = system.rest.items(f"packs/{pack}/soh")
        times_s = [each["time_s"] for each in health]  # a cycle that came late has no revision of its own
        assert times_s == sorted(times_s)
        assert len(keys) >= len(health) >= len(set(times_s)) > 0.7 * len(keys)
        passport, cycles = system.rest.read(f"packs/{pack}/passport"), system.rest.items(f"packs/{pack}/cycles")
        assert passport["charge_ah"] == pytest.approx(sum(each["charge_ah"] for each in cycles), abs=0.01)
        until(lambda pack=pack, kept=health: system.mqtt.last(pack, "capacity")["revision"] == len(kept))
        assert system.rest.read(f"packs/{pack}")["time_s"] == system.mqtt.last(pack, "state")["time_s"]


def test_a_role_that_needs_redis_says_so():
    assert "Give --redis-url" in run("cellgauge", "cloud", "--role", "api").stderr


def test_the_manifests_fit_kubernetes_schema_and_name_real_settings():
    (listing,) = (each for each in DOCUMENTS if each["kind"] == "Kustomization")
    assert {*listing["resources"], "kustomization.yaml"} == {path.name for path in ROOT.glob("deploy/kubernetes/*")}
    for document in (each for each in DOCUMENTS if each is not listing):
        kubernetes_validate.validate(document, "1.33", strict=True)
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(
            DOCUMENTS[0] | {"spec": DOCUMENTS[0]["spec"] | {"replica": 2}}, "1.33", strict=True
        )
    assert SETTINGS.keys() <= variables()


def test_field_fault_38_a_frozen_holder_of_a_lock_is_thrown_out_and_readyz_tells_meanwhile(deployed):
    """Its host still answers TCP, so this is the harder case. The containers' tests cut a host off."""
    cloud, cycles = deployed.start("cloud"), simulated_cycles(1, 12, cells=2)
    deployed.deliver("van", cycles[:1])
    deployed.weighed()
    with closing(Store(deployed.store_url)) as store, pytest.raises(Unavailable), store.writing() as frozen:  # noqa: PT012
        packs.lock_pack(frozen, "van")
        deployed.mqtt.publish("van", "cycles", cycles[1].encode())
        cloud.until(lambda: deployed.rest.get("/readyz").json()["database"] is False, 18)
        cloud.until(lambda: cycles[1].key in deployed.committed("van") and deployed.rest.ready(), 40)
