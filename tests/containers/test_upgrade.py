"""Volumes that the last release wrote, with its own compose file and images."""

import json
import shutil
from itertools import pairwise

import pytest

from tests.formats.uses import holds
from tests.support.composed import Composed, checkout, said_by
from tests.support.processes import ROOT, run, until

pytestmark = [pytest.mark.containers, pytest.mark.timeout(1800), pytest.mark.xdist_group("others")]
RELEASE = "bf9d602"
SUBSCRIBE = "mosquitto_sub -h 127.0.0.1 -p 1883 -C 1 -t cellgauge/v1/packs/pack-01/state"
ROUTES = [f"packs/pack-0{number}/{part}" for number in (1, 2) for part in ("cycles", "soh", "history")]


def test_they_open_whole_after_a_pull_and_an_up(stack, tmp_path):
    if run("git", "archive", "--output", tmp_path / "release.tar", RELEASE, cwd=ROOT).returncode:
        pytest.skip(f"this checkout lacks commit {RELEASE}")
    shutil.unpack_archive(tmp_path / "release.tar", clone := tmp_path / "clone", filter="data")
    composed = Composed(stack, clone, PACKS=2, SPEED=2000)
    composed("up", "--wait", "fleet")
    rest, (cloud,) = composed.rest(), composed.containers("cloud")
    until(lambda: sum((pack["capacity_revision"] or 0) > 2 for pack in rest.items("packs")) == 2, 300)
    login, token = said_by(cloud, "cellgauge", "enrol", "van-7").strip(), said_by(cloud, "cat", "/data/api-token")
    rows, packs = {route: rest.items(route) for route in ROUTES}, rest.items("packs")
    composed("stop", "cloud")  # so that cycles are left in the agents' outboxes
    (fleet,) = composed.containers("fleet")
    until(lambda: json.loads(composed.as_printed(SUBSCRIBE))["outbox"] > 1)
    fleet.stop()

    shutil.rmtree(clone)
    checkout(clone)
    composed("up", "--wait", "fleet")
    rest, (cloud,) = composed.rest(), composed.containers("cloud")
    assert said_by(cloud, "cat", "/data/api-token") == token
    for route, before in rows.items():
        before = [each | {"note": None} for each in before] if route.endswith("cycles") else before
        after = [each | {"note": None} for each in rest.items(route)] if route.endswith("cycles") else rest.items(route)
        assert holds(after[: len(before)], before), route
    for before in packs:
        name = f"packs/{before['id']}"
        until(lambda name=name, old=before: rest.read(name)["capacity_revision"] > old["capacity_revision"] + 3)
        assert rest.read(name)["soh"] == pytest.approx(before["soh"], abs=0.02)
        cycles = sorted(rest.items(f"{name}/cycles"), key=lambda each: each["start_s"])
        assert max(new["start_s"] - old["end_s"] for old, new in pairwise(cycles)) < 3600, "a cycle is missing"
        assert min(new["start_s"] - old["end_s"] for old, new in pairwise(cycles)) >= 0, "a cycle is there twice"
    user, password = login.split(":")
    composed.as_printed(
        f"mosquitto_pub -h 127.0.0.1 -p 1883 -u {user} -P {password} -t cellgauge/v1/packs/{user}/state -n"
    )
    untrusted = cloud.exec_run(["python", "-c", "import psycopg; psycopg.connect(host='postgres', user='cellgauge')"])
    assert b"no password supplied" in untrusted.output
