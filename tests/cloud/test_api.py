import csv
import io
import json
from contextlib import ExitStack, contextmanager

import jsonschema
import pytest
from asyncapi3 import AsyncAPI3

from cellgauge.health.model import load_model
from cellgauge.messages import TOPICS
from tests.support import servers
from tests.support.data import respecified, simulated_cycles, state_of
from tests.support.processes import HOST, run, succeed, until
from tests.support.system import TOKEN, Rest, System


@contextmanager
def filled_cloud(folder):
    """With the cycles of three packs and a second model. None goes offline, however long the tests take."""
    model = load_model("sim-nmc")
    model.card = model.card.model_copy(update={"version": "ours"})
    model.save(folder / "model")
    with ExitStack() as stack:
        broker = servers.nats(folder)
        stack.callback(broker.stop)
        system = System(stack, folder, broker)
        system.start("cloud", "--model", folder / "model", offline_s=3600)
        for pack, health in (("a", 0.9), ("b", 0.75), ("c", 0.85)):
            system.cycles = simulated_cycles(1, 16, cells=3, health=(health, health))
            system.deliver(pack, system.cycles[:-1])
        until(lambda: system.mqtt.last("c", "capacity").get("time_s") == system.cycles[-2].end_s)
        system.weighed()
        yield system


@pytest.fixture(scope="module")
def cloud(tmp_path_factory):
    """Each test writes to its own pack."""
    with filled_cloud(tmp_path_factory.mktemp("cloud")) as system:
        yield system


@pytest.fixture(scope="module")
def untouched(tmp_path_factory):
    """For what depends on the whole fleet, since the tests that write may run first."""
    with filled_cloud(tmp_path_factory.mktemp("untouched")) as system:
        yield system


def test_the_fleet_names_its_weakest_pack(untouched):
    fleet = untouched.rest.read("fleet")
    assert (fleet["packs"], fleet["cells"], fleet["weakest_pack"]) == (3, 9, "b")
    assert fleet["lowest_soh"] == pytest.approx(0.75, abs=0.03)


@pytest.mark.parametrize("path", ["packs", "packs/b/cycles", "packs/b/soh"])
def test_pages_add_up_to_the_whole_list(untouched, path):
    items, page = [], untouched.rest.read(f"{path}?limit=2")
    while page["next"]:
        items += page["items"]
        page = untouched.rest.read(f"{path}?limit=2&cursor={page['next']}")
    assert items
    assert items + page["items"] == untouched.rest.items(path)


def test_the_newest_can_come_first(cloud):
    assert cloud.rest.read("packs/b/cycles?order=newest")["items"] == cloud.rest.items("packs/b/cycles")[::-1]


def test_a_capacity_test_corrects_only_the_tested_cells(cloud):
    before = [cell["capacity_ah"] for cell in cloud.rest.items("packs/a/cells")]
    reply = cloud.rest.post("/api/v1/packs/a/capacity-tests", json={"capacity_ah": [None, 40, None]})
    assert reply.status_code == 201
    until(lambda: cloud.mqtt.last("a", "capacity")["sources"] == ["capacity-test"])
    after = [cell["capacity_ah"] for cell in cloud.rest.items("packs/a/cells")]
    assert after == [before[0], pytest.approx(40, abs=0.05), before[2]]


def test_the_forecast_follows_a_packs_fade_to_the_end_of_life_that_is_asked_for(cloud, untouched):
    assert "needs 8 estimates" in untouched.rest.read("packs/c/forecast")["note"]
    assert untouched.rest.read("packs/b/forecast")["cycles_left"] == {"low": 0, "expected": 0, "high": 0}
    cycle, fading = respecified(cloud.cycles[0], cell_type="other"), []
    for day in range(40):
        measured = {"measured_ah": [48 - 0.1 * day] * 3, "measured_std_ah": [0.25] * 3}
        fields = {"key": f"day-{day}", "start_s": 86400 * day, "end_s": 86400 * day + 3600}
        fields |= {"charge_ah": 50, "discharge_ah": 50, "cells": cycle.cells.model_copy(update=measured)}
        fading.append(cycle.model_copy(update=fields))
    cloud.deliver("fading", fading)
    until(lambda: cloud.rest.read("packs/fading/forecast")["time_s"] == fading[-1].end_s)
    for query, days in (("", 41), ("?end_of_life=0.6", 141)):
        body = cloud.rest.read(f"packs/fading/forecast{query}")
        assert body["soh"] == pytest.approx(0.882, abs=0.003)
        assert days / 5 < body["cycles_left"]["low"] < days < body["cycles_left"]["high"] < 2.5 * days
        assert (body["cycles_left"]["expected"], body["siblings"]) == (pytest.approx(days, rel=0.1), 0)
        assert body["time_left_s"]["expected"] / 86400 == pytest.approx(body["cycles_left"]["expected"], abs=0.1)


def test_resistance_growth_is_given_for_cells_and_their_pack(cloud):
    cycle = cloud.cycles[0]
    cells = [cycle.cells.model_copy(update={"resistance_ratio": [1.1, 1.1 * grown, None]}) for grown in (1, 1.2)]
    cloud.deliver("stiff", [cycle.model_copy(update={"key": f"k{n}", "cells": cells[n >= 10]}) for n in range(50)])
    until(lambda: cloud.rest.read("packs/stiff")["issued_revision"] == 50)
    growth = [cell["resistance_growth"] for cell in cloud.rest.items("packs/stiff/cells")]
    assert growth == [0, pytest.approx(0.2, abs=0.01), None]
    assert cloud.rest.read("packs/stiff")["resistance_growth"] == growth[1]


def test_the_passport_adds_up_what_the_pack_has_been_through(cloud):
    cycle, days = respecified(cloud.cycles[0], cell_type="papers"), []  # no sibling of another test's pack
    for day in range(12):
        kind, volts, celsius = (("charge", 12, -5.0), ("discharge", 11.4, 50.0))[day % 2]
        trace = cycle.trace.model_copy(update={"duration_s": 3600, "temperature_c": [[20.0] * 48 + [celsius] * 16] * 3})
        measured = cycle.cells.model_copy(update={"measured_ah": [45, 44, 46], "measured_std_ah": [0.25] * 3})
        fields = dict.fromkeys(["charge_ah", "charge_wh", "discharge_ah", "discharge_wh"], 0)
        fields |= {f"{kind}_ah": 40, f"{kind}_wh": 40 * volts, "kind": kind, "trace": trace, "cells": measured}
        days.append(cycle.model_copy(update=fields | {"key": f"k{day}"}))
    cloud.deliver("papers", days + days)
    until(lambda: cloud.rest.read("packs/papers")["issued_revision"] == 12)
    expected = {"charge_ah": 240, "discharge_wh": 2736, "equivalent_full_cycles": 4.8, "round_trip_efficiency": 0.95}
    expected |= {"deep_discharges": 6, "hot_s": 5400, "cold_charging_s": 5400, "hot_charging_s": 0}
    expected |= {"remaining_capacity_ah": 44, "soh": 0.88}
    passport = cloud.rest.read("packs/papers/passport")
    assert {name: passport[name] for name in expected} == pytest.approx(expected, rel=0.002)
    assert passport["resistance_ohm"] is None


def test_cycles_download_whole_and_no_text_is_a_formula(cloud):
    cloud.deliver("sheet", [cloud.cycles[0].model_copy(update={"key": "-1-A1"}), *cloud.cycles[1:]])
    reply = cloud.rest.get("/api/v1/packs/sheet/cycles.csv")
    rows = list(csv.DictReader(io.StringIO(reply.text)))
    assert [row["key"] for row in rows] == ["'-1-A1", *(cycle.key for cycle in cloud.cycles[1:])]
    assert float(rows[0]["min_current_a"]) == cloud.cycles[0].min_current_a < 0
    assert reply.headers["content-disposition"] == 'attachment; filename="sheet-cycles.csv"'


def test_the_stream_starts_with_every_pack_and_then_gives_only_changes(cloud):
    with cloud.rest.stream("GET", "/api/v1/stream") as reply:
        fleets = (json.loads(line[6:])["packs"] for line in reply.iter_lines() if line.startswith('data: {"now"'))
        assert {"a", "b", "c"} <= {pack["id"] for pack in next(fleets)}
        cloud.mqtt.publish("a", "state", state_of(0.125, cells=3))
        changed = next(packs for packs in fleets if any(pack["soc"] == 0.125 for pack in packs))
    assert "b" not in [pack["id"] for pack in changed]


def test_streams_past_the_limit_are_refused_and_those_that_end_make_room(cloud):
    with ExitStack() as stack:
        for _ in range(2):
            client = stack.enter_context(Rest(cloud.rest.base_url.port))
            for _ in range(50):
                stack.enter_context(client.stream("GET", "/api/v1/stream"))
        assert cloud.rest.get("/api/v1/stream?once=true").status_code == 429
    until(lambda: cloud.rest.get("/api/v1/stream?once=true").status_code == 200)


def test_every_route_has_an_example_that_fits_its_schema_and_leaves_no_field_out(cloud):
    document = cloud.rest.get("/openapi.json").json()
    for operation in (each for methods in document["paths"].values() for each in methods.values()):
        ((kind, content),) = operation["responses"][min(operation["responses"])]["content"].items()
        if kind == "application/vnd.apache.parquet":
            continue
        jsonschema.validate(content["example"], content.get("schema", {}) | {"components": document["components"]})
        if name := content.get("schema", {}).get("$ref", "").rpartition("/")[2]:
            assert content["example"].keys() == document["components"]["schemas"][name]["properties"].keys()


def test_the_asyncapi_document_is_valid_and_describes_the_real_messages(cloud):
    document = cloud.rest.get("/asyncapi.json").json()
    assert AsyncAPI3.model_validate(document).asyncapi == "3.0.0"
    for kind, channel in document["channels"].items():
        message = channel["messages"][kind]
        schema, example = message["payload"] | {"components": document["components"]}, message["examples"][0]["payload"]
        assert example.keys() == TOPICS[kind].payload.model_fields.keys()
        for payload in [example, *cloud.mqtt.all("b", kind)]:
            jsonschema.validate(payload, schema)
        with pytest.raises(jsonschema.ValidationError):
            jsonschema.validate(dict.fromkeys(example, 1e99), schema)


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
        for path in ("packs", "stream", "alerts", "packs/b/cycles.csv", "packs/b/passport"):
            assert stranger.get(f"/api/v1/{path}").status_code == 401
        assert stranger.get("/assets/..%2Fservice.py").status_code == 404
        assert stranger.post("/api/v1/models/ours/activate").status_code == 401
        for path in ("/healthz", "/readyz", "/docs", "/openapi.json", "/asyncapi.json", "/", "/assets/main.js"):
            assert stranger.get(path).status_code == 200


def test_a_port_in_use_is_named(cloud):
    done = run("cellgauge", "cloud", **cloud.variables)
    assert done.returncode == 1
    assert f"Cannot listen on port {cloud.rest.base_url.port}" in done.stderr


@pytest.mark.timeout(900)  # it takes four minutes on a busy machine
def test_schemathesis_finds_no_server_error(stack, tmp_path, tmp_path_factory):
    cloud = stack.enter_context(filled_cloud(tmp_path_factory.mktemp("fuzzed")))  # it may change any pack or model
    cloud.deliver("fuzzed", cloud.cycles[:2])
    (tmp_path / "schemathesis.toml").write_text('[parameters]\n"path.pack_id" = "fuzzed"\n"query.once" = true\n')
    (cloud.folder / "schemathesis.toml").write_text('[parameters]\n"query.once" = true\n')
    options = ["-c", "not_a_server_error", "-H", f"Authorization: Bearer {TOKEN}", "--seed", 0, "--max-examples", 15]
    for folder in (tmp_path, cloud.folder):  # with a pack that exists, and with any id
        url = cloud.rest.base_url.join("/openapi.json")
        succeed(
            "schemathesis", "run", url, *options, "--phases", "examples,coverage,fuzzing", cwd=folder, no_proxy=HOST
        )
