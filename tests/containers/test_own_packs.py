"""Compose with the owner's pack files and no simulated fleet, by the manual's steps."""

import json
import shutil

import pytest

from tests.support import servers
from tests.support.composed import Composed, checkout, said_by
from tests.support.manual import blocks
from tests.support.processes import HOST, ROOT, succeed, until
from tests.support.venus import VENUS, victron_on

READ_TOKEN = "a-token-that-only-reads"
PASSED = {
    "CELLGAUGE_NOTIFY_URLS": "json://127.0.0.1:9/a json://127.0.0.1:9/b",
    "CELLGAUGE_NOTIFY_GROUP_S": "5",
    "CELLGAUGE_PUBLIC_URL": "https://packs.example.org",
    "CELLGAUGE_READ_TOKEN": READ_TOKEN,
    "CELLGAUGE_IMPORT_MB": "20",
}


def services(folder, *flags, **variables):
    return json.loads(
        succeed(*servers.compose(), *flags, "config", "--format", "json", cwd=folder, **variables).stdout
    )["services"]


@pytest.mark.parametrize("public_host", ["", "cells.example.org"])
def test_the_settings_reach_every_role_of_the_cloud_and_none_is_set_by_default(tmp_path, public_host):
    files = "-f", "docker-compose.yml", "-f", "deploy/replicas.yml"
    given = services(ROOT, *files, PUBLIC_HOST=public_host, CELLGAUGE_NOTIFY_FILE=tmp_path / "routes.toml", **PASSED)
    for role in (given[name] for name in ("cloud", "ingest", "soh")):
        assert PASSED.items() < role["environment"].items()
        (mount,) = (each for each in role["volumes"] if each["type"] == "bind")
        assert (mount["source"], mount["target"]) == (
            str(tmp_path / "routes.toml"),
            role["environment"]["CELLGAUGE_NOTIFY_FILE"],
        )
    cloud = services(ROOT, *files[:2], PUBLIC_HOST=public_host)["cloud"]
    assert not any(map(cloud["environment"].get, [*PASSED, "CELLGAUGE_NOTIFY_FILE"]))
    assert {each["type"] for each in cloud["volumes"]} == {"volume"}


def test_the_file_for_own_packs_has_agents_in_place_of_the_fleet(tmp_path):
    shutil.copytree(ROOT / "deploy", tmp_path / "deploy")
    shutil.copy(ROOT / "docker-compose.yml", tmp_path)
    (tmp_path / "pack.toml").touch()
    succeed("sh", "-ec", blocks("containers.md")[1].rpartition("docker compose")[0], cwd=tmp_path)
    own = services(tmp_path)
    assert own.keys() == {"secrets", "mosquitto", "postgres", "redis", "cloud", "agents"}
    assert own["agents"]["build"]["context"] == str(tmp_path)
    assert str(tmp_path / "packs") in [each["source"] for each in own["agents"]["volumes"]]
    assert own["agents"]["command"][-1].endswith(f":{own['mosquitto']['ports'][0]['published']}")
    assert own["mosquitto"]["ports"][0]["published"] == "1884"


@pytest.mark.containers
@pytest.mark.xdist_group("others")
@pytest.mark.timeout(1800)
def test_a_bms_on_this_machine_reaches_the_dashboard_and_no_simulated_pack_does(stack, serve, tmp_path):
    broker, folder = serve(servers.mosquitto), checkout(tmp_path / "clone")
    victron_on(stack, broker.port)
    (folder / "pack.toml").write_text(
        'pack = "shed"\ncell = "lfp"\ncapacity_ah = 280\nseries = 16\n'
        f'[source]\npreset = "victron"\nurl = "mqtt://{HOST}:{broker.port}"\nroot = "{VENUS}"\n'
    )
    (routes := folder / "routes.toml").write_text('[[route]]\nname = "On call"\nurl = "json://127.0.0.1:9/c"\n')
    routes.chmod(0o644)
    composed = Composed(stack, folder, CELLGAUGE_NOTIFY_FILE=routes, **PASSED)
    composed.as_printed(blocks("containers.md")[1])

    rest = composed.rest(READ_TOKEN)
    # Its first state may come before the last cell's voltage.
    until(lambda: (shed := rest.read("packs/shed")).get("status") == "live" and shed["voltage_v"], 180)
    assert [(pack["id"], pack["voltage_v"]) for pack in rest.items("packs")] == [("shed", pytest.approx(52.48))]
    assert "On call" in rest.get("/api/v1/notifications").text
    assert rest.delete("/api/v1/packs/shed").status_code == 403
    running = {each.labels["com.docker.compose.service"] for each in composed.containers()}
    assert running == {"mosquitto", "postgres", "redis", "cloud", "agents"}
    (cloud,), (agents,) = composed.containers("cloud"), composed.containers("agents")
    logins = [line.partition(":")[0] for line in said_by(cloud, "cat", "/logins/passwords").split()]
    assert sorted(logins) == ["cellgauge+cloud", "shed"]
    assert "Traceback" not in (agents.logs() + cloud.logs()).decode()
