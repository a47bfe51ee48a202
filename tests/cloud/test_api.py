from contextlib import ExitStack

import pytest

from cellgauge.health.model import load_model
from tests.support import servers
from tests.support.data import simulated_cycles
from tests.support.processes import HOST, run, succeed, until
from tests.support.system import TOKEN, Rest, System


@pytest.fixture(scope="module")
def cloud(tmp_path_factory):
    """One cloud for the module, with the cycles of three packs and a second model. Each test writes to its own pack."""
    folder = tmp_path_factory.mktemp("cloud")
    model = load_model("sim-nmc")
    model.card = model.card.model_copy(update={"version": "ours"})
    model.save(folder / "model")
    with ExitStack() as stack:
        broker = servers.nats(folder)
        stack.callback(broker.stop)
        system = System(stack, folder, broker)
        system.start("cloud", "--model", folder / "model")
        for pack, health in (("a", 0.9), ("b", 0.75), ("c", 0.85)):
            system.cycles = simulated_cycles(1, 16, cells=3, health=(health, health))
            system.deliver(pack, system.cycles[:-1])
        until(lambda: system.mqtt.last("c", "capacity").get("time_s") == system.cycles[-2].end_s)
        yield system


def test_the_fleet_names_its_weakest_pack(cloud):
    fleet = cloud.rest.read("fleet")
    assert (fleet["packs"], fleet["cells"], fleet["weakest_pack"]) == (3, 9, "b")
    assert fleet["lowest_soh"] == pytest.approx(0.75, abs=0.03)


@pytest.mark.parametrize("path", ["packs", "packs/b/cycles", "packs/b/soh"])
def test_pages_add_up_to_the_whole_list(cloud, path):
    items, page = [], cloud.rest.read(f"{path}?limit=2")
    while page["next"]:
        items += page["items"]
        page = cloud.rest.read(f"{path}?limit=2&cursor={page['next']}")
    assert items
    assert items + page["items"] == cloud.rest.items(path)


def test_the_newest_can_come_first(cloud):
    assert cloud.rest.read("packs/b/cycles?order=newest")["items"] == cloud.rest.items("packs/b/cycles")[::-1]


def test_a_capacity_test_corrects_only_the_tested_cells(cloud):
    before = [cell["capacity_ah"] for cell in cloud.rest.items("packs/a/cells")]
    reply = cloud.rest.post("/api/v1/packs/a/capacity-tests", json={"capacity_ah": [None, 40, None]})
    assert reply.status_code == 201
    until(lambda: cloud.mqtt.last("a", "capacity")["sources"] == ["capacity-test"])
    after = [cell["capacity_ah"] for cell in cloud.rest.items("packs/a/cells")]
    assert after == [before[0], pytest.approx(40, abs=0.05), before[2]]


def test_the_forecast_follows_a_packs_fade_to_the_end_of_life_that_is_asked_for(cloud):
    assert "needs 8 estimates" in cloud.rest.read("packs/c/forecast")["note"]
    assert cloud.rest.read("packs/b/forecast")["cycles_left"] == {"low": 0, "expected": 0, "high": 0}
    cycle, fading = cloud.cycles[0], []
    for day in range(40):
        measured = {"measured_ah": [48 - 0.1 * day] * 3, "measured_std_ah": [0.25] * 3}
        fields = {"key": f"day-{day}", "cell_type": "other", "start_s": 86400 * day, "end_s": 86400 * day + 3600}
        fields |= {"charge_ah": 50, "discharge_ah": 50, "cells": cycle.cells.model_copy(update=measured)}
        fading.append(cycle.model_copy(update=fields))
    cloud.deliver("fading", fading)
    until(lambda: cloud.rest.read("packs/fading/forecast")["time_s"] == fading[-1].end_s)
    for query, days in (("", 41), ("?end_of_life=0.6", 141)):
        body = cloud.rest.read(f"packs/fading/forecast{query}")
        assert body["soh"] == pytest.approx(0.882, abs=0.003)
        assert days / 5 < body["cycles_left"]["low"] < days < body["cycles_left"]["high"] < 2 * days
        assert body["time_left_s"]["expected"] / 86400 == pytest.approx(body["cycles_left"]["expected"], abs=0.1)


def test_resistance_growth_is_given_for_cells_and_their_pack(cloud):
    cycle = cloud.cycles[0]
    cells = [cycle.cells.model_copy(update={"resistance_ratio": [1.1, 1.1 * grown, None]}) for grown in (1, 1.2)]
    cloud.deliver("stiff", [cycle.model_copy(update={"key": f"k{n}", "cells": cells[n >= 10]}) for n in range(50)])
    until(lambda: cloud.rest.read("packs/stiff")["issued_revision"] == 50)
    growth = [cell["resistance_growth"] for cell in cloud.rest.items("packs/stiff/cells")]
    assert growth == [0, pytest.approx(0.2, abs=0.01), None]
    assert cloud.rest.read("packs/stiff")["resistance_growth"] == growth[1]


def test_one_request_rolls_a_model_back(cloud):
    assert cloud.mqtt.last("c", "capacity")["model_version"] == "ours"
    shipped = load_model("sim-nmc").card.version
    assert cloud.rest.post(f"/api/v1/models/{shipped}/activate").json()["status"] == "active"
    cloud.deliver("c", cloud.cycles[-1:])
    until(lambda: cloud.mqtt.last("c", "capacity")["model_version"] == shipped)
    assert {each["version"]: each["status"] for each in cloud.rest.items("models")}["ours"] == "inactive"


@pytest.mark.parametrize(
    ("path", "body", "status", "cause"),
    [
        ("packs/nobody", None, 404, "nobody"),
        ("packs/a%00b/cells", None, 404, "no pack"),
        ("packs?limit=100000", None, 422, "limit"),
        ("packs/b/cycles?cursor=x", None, 422, "cursor"),
        ("packs/b/forecast?end_of_life=80", None, 422, "end_of_life"),
        ("models/none/activate", b"", 404, "no model"),
        ("packs/b/capacity-tests", b'{"capacity_ah": [40, 40]}', 422, "each of the 3 cells"),
        ("packs/b/capacity-tests", b'{"capacity_ah": 40000}', 422, "from 10 to 75"),
        ("packs/b/capacity-tests", b'{"capacity_ah": NaN}', 422, "finite"),
        ("packs/b/capacity-tests", b'{"capacity": 40}', 422, "capacity_ah"),
        ("packs/b/capacity-tests", b"{", 422, "JSON"),
        pytest.param("packs/b/capacity-tests", b"[" * 100_000, 400, "parsing the body", id="nested"),
    ],
)
def test_a_bad_request_is_told_why(cloud, path, body, status, cause):
    method, headers = "GET" if body is None else "POST", {"Content-Type": "application/json"}
    reply = cloud.rest.request(method, f"/api/v1/{path}", content=body, headers=headers)
    assert reply.status_code == status
    assert cause in reply.json()["detail"]


def test_a_body_over_the_limit_is_refused(cloud):
    assert cloud.rest.post("/api/v1/packs/b/capacity-tests", content=b" " * 1_000_001).status_code == 413


@pytest.mark.parametrize("token", [None, "wrong"])
def test_the_token_guards_the_api_but_not_the_checks_or_its_page(cloud, token):
    with Rest(cloud.rest.base_url.port, token) as stranger:
        assert stranger.get("/api/v1/packs").status_code == 401
        assert stranger.post("/api/v1/models/ours/activate").status_code == 401
        for path in ("/healthz", "/readyz", "/docs", "/openapi.json"):
            assert stranger.get(path).status_code == 200


def test_a_port_in_use_is_named(cloud):
    done = run("cellgauge", "cloud", **cloud.variables)
    assert done.returncode == 1
    assert f"Cannot listen on port {cloud.rest.base_url.port}" in done.stderr


def test_schemathesis_finds_no_server_error(cloud, tmp_path):
    cloud.deliver("fuzzed", cloud.cycles[:2])
    (tmp_path / "schemathesis.toml").write_text('[parameters]\n"path.pack_id" = "fuzzed"\n')
    options = ["-c", "not_a_server_error", "-H", f"Authorization: Bearer {TOKEN}", "--seed", 0, "--max-examples", 25]
    for folder in (tmp_path, cloud.folder):  # with a pack that exists, and with any id
        url = cloud.rest.base_url.join("/openapi.json")
        succeed(
            "schemathesis", "run", url, *options, "--phases", "examples,coverage,fuzzing", cwd=folder, no_proxy=HOST
        )
