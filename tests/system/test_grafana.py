"""What Grafana would be given and would ask, without Grafana."""

import json
import re
import time

import psycopg
import pytest
import yaml

from cellgauge.alerts.episodes import raising
from tests.support.data import alerting, simulated_cycles, state_of
from tests.support.processes import HOST, ROOT, succeed, until
from tests.support.servers import compose

FOLDER = ROOT / "deploy/grafana"
DASHBOARD = json.loads((FOLDER / "dashboards/fleet.json").read_text())
(SOURCE,) = yaml.safe_load((FOLDER / "datasources/store.yaml").read_text())["datasources"]


def expanded(query, pack):
    """As Grafana's Postgres source expands its macros, for the last hour."""
    query = re.sub(
        r"\$__unixEpochFilter\((\w+)\)", rf"\1 >= {time.time() - 3600:.0f} AND \1 <= {time.time() + 1:.0f}", query
    )
    query = re.sub(r"\$__unixEpochGroup\((\w+), \$__interval\)", r"floor((\1)/0.5)*0.5", query)
    return query.replace("${pack:sqlstring}", f"'{pack}'")


def test_every_query_answers_from_the_real_store_as_a_role_that_cannot_write(deployed):
    system, url = deployed, deployed.variables["CELLGAUGE_DATABASE_URL"]
    system.start("cloud")
    system.mqtt.publish("van", "state", state_of(0.25, cells=2, **alerting(raising("imbalance", 0, "Apart."))))
    system.deliver("van", cycles := simulated_cycles(1, 12, cells=2))
    system.weighed()
    until(lambda: system.rest.items("alerts") and system.rest.items("packs/van/history"))
    with psycopg.connect(url, autocommit=True) as owner:
        for _ in range(2):
            owner.execute((FOLDER / "reader.sql").read_text())
    with psycopg.connect(url, user=SOURCE["user"], autocommit=True) as reader:
        ((pack,),) = reader.execute(DASHBOARD["templating"]["list"][0]["query"]).fetchall()
        found = {}
        for panel in DASHBOARD["panels"]:
            answer = reader.execute(expanded(panel["targets"][0]["rawSql"], pack))
            assert (answer.description[0].name == "time") == (panel["type"] == "timeseries")
            assert panel["datasource"] == {"type": SOURCE["type"], "uid": SOURCE["uid"]}
            found[panel["title"]] = answer.fetchall()[-1]
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            reader.execute("DELETE FROM cycles")
    soh = system.rest.read("packs/van")["soh"]
    assert found["Mean SOH"][0] == found["Weakest packs"][2] == found["State of health of $pack"][1] == soh
    assert (found["Cycles in this time"], found["State of charge of $pack"][1]) == ((len(cycles),), 0.25)
    assert found["Active alerts"][1:3] == ("van", "imbalance")


def test_the_profiles_image_holds_what_it_names_and_is_on_loopback():
    services = json.loads(succeed(*compose(), "--profile", "grafana", "config", "--format", "json", cwd=ROOT).stdout)[
        "services"
    ]
    grafana, dockerfile = services["grafana"], (ROOT / "deploy/Dockerfile").read_text()
    mounts = {target: ROOT / source for source, target in re.findall(r"/source/(\S+) (/etc/grafana/\S+)", dockerfile)}
    (provider,) = yaml.safe_load((FOLDER / "dashboards/provider.yaml").read_text())["providers"]
    folder, _, home = grafana["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"].rpartition("/")
    assert folder == provider["options"]["path"]
    assert (mounts[folder] / home).exists()
    assert (mounts["/etc/grafana/provisioning/datasources"] / "store.yaml").exists()
    assert [port["host_ip"] for port in grafana["ports"]] == [HOST]
    store = f"@{SOURCE['url']}/{SOURCE['jsonData']['database']}"
    assert services["cloud"]["environment"]["CELLGAUGE_DATABASE_URL"].endswith(store)
