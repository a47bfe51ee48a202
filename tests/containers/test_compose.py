"""`docker compose up`, as the file stands. The tests share one system, and run in this order."""

import json
import re
import time
from contextlib import ExitStack

import pytest

from tests.support.composed import Composed, said_by
from tests.support.manual import blocks
from tests.support.processes import HOST, until
from tests.support.servers import program

pytestmark = [pytest.mark.containers, pytest.mark.timeout(1800), pytest.mark.xdist_group("deadlines")]
PACKS = [f"pack-0{number}" for number in range(1, 10)]


@pytest.fixture(scope="module")
def composed():
    with ExitStack() as stack:
        composed = Composed(stack)
        composed("build")
        composed.began_at = time.time()
        composed("up", "--wait")
        yield composed


def test_every_service_is_healthy_unprivileged_and_on_loopback(composed):
    containers = composed.containers()
    assert [container.health for container in containers] == ["healthy"] * 6
    assert "0\n" not in [said_by(container, "id", "-u") for container in containers]
    published = [each["HostIp"] for container in containers for port in container.ports.values() for each in port or []]
    assert published == [HOST] * 3


def test_every_pack_gets_a_capacity(composed):
    rest = composed.rest()
    until(lambda: [pack["id"] for pack in rest.items("packs") if pack["capacity_revision"]] == PACKS, 420)
    assert all(pack["online"] and 0.7 < pack["soh"] < 1 for pack in rest.items("packs"))


def test_the_manuals_lines_work_as_printed(composed, tmp_path):
    program("mosquitto_sub")
    printed = composed.as_printed("".join([*blocks("quick-start.md"), blocks("rest.md")[1]]), tmp_path)
    assert re.search(r'(?s)"soh":0\.\d.*event: fleet.*/capacity \{"revision".*\{"id":1\b', printed)
    assert composed.as_printed(blocks("security.md")[0], tmp_path).startswith("cellgauge+dashboard:")
    assert re.fullmatch(r"van-7:\w{48}\n", (tmp_path / "van-7.password").read_text())
    assert "van-7" not in said_by(*composed.containers("cloud"), "cat", "/logins/passwords")


def test_postgres_and_redis_ask_for_their_passwords(composed):
    (cloud,) = composed.containers("cloud")
    for attempt, refusal in {
        "import psycopg; psycopg.connect('postgresql://cellgauge@postgres/cellgauge')": "no password supplied",
        "import redis; redis.Redis('redis').ping()": "AuthenticationError",
    }.items():
        assert refusal in cloud.exec_run(["python", "-c", attempt]).output.decode()


def test_grafanas_role_gets_its_password_and_only_reads(composed):
    login = "PGPASSWORD=$(cat /secrets/grafana/password) psql -h postgres -U grafana cellgauge -Atc"
    asking = f"{login} 'SELECT count(*) FROM packs' && ! {login} 'DELETE FROM cycles'"
    composed("run", "--rm", "--no-deps", "grafana-role")
    assert composed("run", "--rm", "--no-deps", "grafana-role", "sh", "-c", asking).splitlines()[-1] == "9"


def test_the_trainer_promotes_a_model_within_15_minutes_and_the_cloud_uses_it(composed):
    rest = composed.rest()

    def promoted():
        time.sleep(2)
        return [each for each in rest.items("models") if (each["cell_type"], each["status"]) == ("sim-nca", "active")]

    (model,) = until(promoted, composed.began_at + 900 - time.time())
    assert model["registered_at"] - composed.began_at < 900
    until(lambda: rest.read("packs/pack-07")["model_version"] == model["version"], 120)


def test_no_service_has_compiled_a_filter_or_logged_a_warning_of_its_own_set_up(composed):
    for container in composed.containers():
        logged = container.logs().decode()
        assert not re.search("Traceback|is not a setting|Warning:|does not pass on", logged), logged[-3000:]
    for service in ("cloud", "trainer", "fleet"):
        assert said_by(*composed.containers(service), "find", "/data", "-name", "*.nbi") == ""


def test_down_and_up_lose_nothing(composed):
    def kept():
        rest, (cloud,) = composed.rest(), composed.containers("cloud")
        found = {f"{pack}/{part}": rest.items(f"packs/{pack}/{part}") for pack in PACKS for part in ("cycles", "soh")}
        rows = {name: [json.dumps(each | {"note": None}) for each in items] for name, items in found.items()}
        rows["models"] = [each["version"] for each in sorted(rest.items("models"), key=lambda m: m["registered_at"])]
        return rows | {"token": [said_by(cloud, "cat", "/data/api-token")]}, rest.items("packs")

    rows, packs = kept()
    composed("down")
    assert composed.containers() == []
    composed("up", "--wait")
    rest = composed.rest()
    until(lambda: {pack["status"] for pack in rest.items("packs")} == {"live"})
    later_rows, later_packs = kept()
    assert {name: later_rows[name][: len(items)] for name, items in rows.items()} == rows
    for before, after in zip(packs, later_packs, strict=True):
        assert all(after[name] >= before[name] for name in ("time_s", "capacity_revision", "cell_revision"))
