"""Old logs, through a running cloud: what is added to a pack's record, where, and what is refused."""

import gzip
import json
import re
import signal
import socket
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import trustme

from cellgauge import learn_cell
from cellgauge.cell.catalogue import load_cell, save_cell
from cellgauge.logs.reader import read_log
from cellgauge.offline.replay import find_cycles
from cellgauge.pack_spec import PackSpec
from tests.support.data import write_log
from tests.support.importing import (
    DAY_S,
    SIMULATED,
    TODAY_S,
    ended,
    imported,
    reader_of,
    running_cloud,
    send,
    spooled,
    use,
    write_dated,
)
from tests.support.manual import blocks
from tests.support.ports import free_port
from tests.support.processes import HOST, ROOT, run, succeed, until
from tests.support.system import TOKEN

READ_TOKEN = "a-token-that-only-reads"


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with running_cloud(tmp_path_factory.mktemp("cloud"), import_mb=3, read_token=READ_TOKEN) as system:
        system.client = {"CELLGAUGE_CLOUD_URL": system.rest.base_url, "CELLGAUGE_API_TOKEN": TOKEN}
        yield system


@pytest.fixture
def cloud(shared):
    """An import shows as done before its files are deleted, so each test waits for that and leaves none to the next."""
    yield shared
    until(lambda: not spooled(shared))


def cycles_in(samples, cell="sim-nmc"):
    return find_cycles(samples, load_cell(cell), 50)


def in_force(system, pack):
    """The SOH that is shown, and the capacities that the agent is to apply, with the time that they rest on."""
    system.weighed()
    body = system.rest.read(f"packs/{pack}")
    sent = until(lambda: (m := system.mqtt.last(pack, "capacity")).get("revision") == body["issued_revision"] and m)
    return body["soh"], min(sent["cells"]["soh"]), sent["time_s"]


def all_of(system, pack):
    return [system.rest.items(f"packs/{pack}/{part}") for part in ("cycles", "soh", "events")]


def test_the_manuals_commands_give_the_soh_of_cellgauge_soh_and_a_second_import_changes_nothing(cloud, tmp_path):
    (tmp_path / "logs").mkdir()
    samples = use(1, 0.85, days_ago=30)
    for name, rows in (("1.csv", slice(6000)), ("2.csv", slice(6000, None))):
        write_dated(tmp_path / "logs" / name, samples[rows])
    (tmp_path / "logs/notes.txt").write_text("Serviced in May.\nNothing to report.\n")
    write_log(tmp_path / "2019.csv", use(2, 0.97))
    new_pack, older, by_curl = blocks("import.md")

    first = succeed("bash", "-ec", new_pack, cwd=tmp_path, **cloud.client)
    succeed("cellgauge", "soh", "logs", "--cell", "nmc", "--capacity-ah", 50, "-o", "soh.csv", cwd=tmp_path)
    rows, body = pd.read_csv(tmp_path / "soh.csv"), cloud.rest.read("packs/van")
    assert body["soh"] == pytest.approx(rows.filter(regex="soh$").iloc[-1].min(), abs=2e-5)
    assert f"SOH is {100 * body['soh']:.1f} %" in first.stdout
    assert "notes.txt" in first.stderr
    assert "UTC is assumed" in first.stderr
    before = all_of(cloud, "van")
    assert len(before[0]) == len(rows)
    assert samples.time_s[0] <= before[0][0]["start_s"] < before[0][-1]["end_s"] <= samples.time_s[-1]
    assert "van" in [each["id"] for each in cloud.rest.items("packs")]
    (event,) = before[2]
    assert (event["kind"], event["detail"]["cycles"]) == ("log-imported", len(rows))

    again = succeed("bash", "-ec", new_pack, cwd=tmp_path, **cloud.client)
    assert f"added 0 cycle(s) to van. Its record had {len(rows)} already." in again.stdout
    assert all_of(cloud, "van") == before

    succeed("bash", "-ec", older, cwd=tmp_path, **cloud.client)
    assert pd.Timestamp(cloud.rest.items("packs/van/soh")[0]["time_s"], unit="s").strftime("%Y-%m") == "2019-03"
    assert in_force(cloud, "van")[2] == before[1][-1]["time_s"]
    by_curl = by_curl.replace("127.0.0.1:8000", f"{HOST}:{cloud.rest.base_url.port}")
    (tmp_path / "cellgauge-data").mkdir()
    (tmp_path / "cellgauge-data/api-token").write_text(cloud.client["CELLGAUGE_API_TOKEN"] + "\n")
    reply = succeed("bash", "-ec", by_curl, cwd=tmp_path, no_proxy=HOST)
    assert ended(cloud.rest, json.loads(reply.stdout)["id"])["result"]["added"] == 0
    until(lambda: spooled(cloud) == [])


@pytest.mark.parametrize("days_ago", [365, 8 * 365])
def test_an_old_log_takes_its_place_in_the_past_and_can_be_withdrawn(cloud, tmp_path, days_ago):
    pack, today = f"live-{days_ago}", cycles_in(use(1, 0.8, days_ago=2))
    cloud.deliver(pack, today)
    before, spec = in_force(cloud, pack), cloud.rest.read(f"packs/{pack}")["spec"]
    job = imported(cloud.rest, pack, write_dated(tmp_path / "old.csv", use(2, 0.95, days_ago)))
    assert (job["state"], job["result"]["skipped"], job["result"]["new_pack"]) == ("done", 0, False)

    shown, applied, time_s = in_force(cloud, pack)
    assert (shown, applied, time_s) == (pytest.approx(0.8, abs=0.02), shown, before[2])
    oldest = [each for each in cloud.rest.items(f"packs/{pack}/soh") if each["time_s"] < today[0].start_s][-1]
    assert oldest["soh"] == pytest.approx(0.95, abs=0.02)
    assert cloud.rest.read(f"packs/{pack}")["spec"] == spec

    assert cloud.rest.delete(f"/api/v1/imports/{job['id']}").json()["state"] == "withdrawn"
    assert in_force(cloud, pack) == before
    assert cloud.stored(pack) == [each.key for each in today]


def test_an_agent_that_replays_old_logs_leaves_todays_soh(cloud):
    today = cycles_in(use(1, 0.8, days_ago=4))
    cloud.deliver("replayed", today)
    before = in_force(cloud, "replayed")
    agent, keys = cloud.replay("replayed", use(2, 0.95, days_ago=365), speed=0)
    agent.until(lambda: set(keys) <= cloud.committed("replayed"))
    assert agent.wait() == 0  # or its acks could follow the refusal, and a signal could meet it as it exits
    cloud.deliver("replayed", cycles_in(use(3, 0.99, days_ago=8 * 365)))
    stored = cloud.stored("replayed")
    rival = cycles_in(use(4, 0.9, days_ago=4))[1]  # those days again, from another logger
    cloud.mqtt.publish("replayed", "cycles", rival.encode())
    (refusal,) = until(lambda: cloud.mqtt.last("replayed", "acks")["refused"])
    assert (refusal["key"], "another cycle at that time" in refusal["reason"]) == (rival.key, True)
    assert cloud.stored("replayed") == stored
    assert stored[-len(today) - len(keys) :] == keys + [each.key for each in today]
    assert in_force(cloud, "replayed") == (pytest.approx(0.8, abs=0.02), pytest.approx(0.8, abs=0.02), before[2])


def test_an_agent_replays_a_log_with_dates_at_those_dates(cloud, tmp_path):
    cloud.deliver("dated", cycles_in(use(1, 0.8, days_ago=4)))
    time_s, old = in_force(cloud, "dated")[2], use(2, 0.95, days_ago=365)
    log = write_dated(tmp_path / "old.csv", old)
    agent = cloud.start("edge", "--pack", "dated", "--cell", "sim-nmc", "--log", log, speed=0, name="dated")
    agent.until(lambda: {each.key for each in cycles_in(old)} <= cloud.committed("dated"))
    assert agent.wait() == 0
    assert in_force(cloud, "dated") == (pytest.approx(0.8, abs=0.02), pytest.approx(0.8, abs=0.02), time_s)


def test_an_old_log_goes_before_a_live_pack_whose_clock_has_no_dates(cloud, tmp_path):
    cloud.deliver("uptime", today := cycles_in(use(1, 0.8)))
    time_s = in_force(cloud, "uptime")[2]
    assert imported(cloud.rest, "uptime", write_dated(tmp_path / "old.csv", use(2, 0.95, 365)))["result"]["added"]
    cloud.deliver("uptime", cycles_in(use(3, 0.99, days_ago=700)))
    assert in_force(cloud, "uptime") == (pytest.approx(0.8, abs=0.02), pytest.approx(0.8, abs=0.02), time_s)
    assert time_s <= today[-1].end_s


def test_what_an_agent_has_sent_is_not_added_again_on_any_clock_or_from_another_logger(cloud, tmp_path):
    dated, undated = use(1, 0.85, days_ago=9), use(1, 0.85)
    other = replace(dated[::3], time_s=dated.time_s[::3] + 40, current_a=1.01 * dated.current_a[::3])
    cloud.deliver("sent", cycles_in(dated))
    cloud.deliver("sent-undated", cycles_in(undated))
    cloud.weighed()
    log = write_dated(tmp_path / "log.csv", dated)
    for pack, path, options in (
        ("sent", log, {"time_zone": "Australia/Perth"}),
        ("sent", write_dated(tmp_path / "other.csv", other), {}),
        ("sent-undated", log, {}),
    ):
        before = all_of(cloud, pack)
        assert imported(cloud.rest, pack, path, **options)["result"]["added"] == 0
        assert all_of(cloud, pack) == before


def test_a_longer_export_adds_only_what_is_new_and_an_agents_cycles_outlast_it(cloud, tmp_path):
    samples = use(1, 0.85, days_ago=9)
    whole = cycles_in(samples)
    rows = samples.time_s.searchsorted((whole[2].start_s + whole[2].end_s) / 2)
    assert imported(cloud.rest, "longer", write_log(tmp_path / "a.csv", samples[:rows]), **SIMULATED)["state"] == "done"
    job = imported(cloud.rest, "longer", write_log(tmp_path / "b.csv", samples))
    assert [job["result"][name] for name in ("added", "skipped", "replaced")] == [len(whole) - 2, 2, 1]
    assert cloud.stored("longer") == [each.key for each in whole]

    own = [whole[3], cycles_in(replace(samples, current_a=1.01 * samples.current_a))[4]]
    cloud.deliver("longer", own)
    assert len(cloud.stored("longer")) == len(whole)
    cloud.rest.delete(f"/api/v1/imports/{job['id']}").raise_for_status()
    assert cloud.stored("longer") == [each.key for each in whole[:2] + own]


def test_a_log_without_dates_needs_its_start_and_stays_before_a_test_made_since(cloud, tmp_path):
    cloud.deliver("tested", cycles_in(use(1, 0.9, days_ago=400))[:2])
    cloud.rest.post("/api/v1/packs/tested/capacity-tests", json={"capacity_ah": 41}).raise_for_status()
    log = write_log(tmp_path / "log.csv", use(2, 0.88))
    assert "--start" in imported(cloud.rest, "tested", log)["problem"]
    start = pd.Timestamp(TODAY_S - 100 * DAY_S, unit="s")
    job = imported(cloud.rest, "tested", log, start=start.isoformat(), time_zone="Asia/Tokyo")
    assert job["result"]["first_s"] == start.timestamp() - 9 * 3600
    assert in_force(cloud, "tested")[0] == pytest.approx(41 / 50, abs=0.01)
    assert cloud.rest.read("packs/tested")["sources"] == ["capacity-test"]


def test_a_log_of_the_battery_before_a_replacement_does_not_count(cloud, tmp_path):
    cloud.deliver("renewed", cycles_in(use(1, 0.8, days_ago=9)))
    cloud.rest.post("/api/v1/packs/renewed/replacements", json={}).raise_for_status()
    job = imported(cloud.rest, "renewed", write_log(tmp_path / "old.csv", use(2, 0.85, days_ago=99)))
    assert "before the battery was replaced" in job["result"]["notes"][0]
    assert cloud.rest.read("packs/renewed")["soh"] is None


def test_a_pack_with_a_cell_file_of_its_own_needs_that_file(cloud, tmp_path):
    save_cell(own := load_cell("sim-nmc").model_copy(update={"name": "ours"}), tmp_path / "ours.json")
    assert not PackSpec.of(own).is_learnable
    cloud.deliver("own", cycles_in(use(1, 0.8, days_ago=2), own))
    command = ["cellgauge", "import", write_log(tmp_path / "old.csv", use(2, 0.95, days_ago=365)), "--pack", "own"]
    assert "does not hold this pack's cell file, ours" in run(*command, **cloud.client).stderr
    succeed(*command, "--cell", tmp_path / "ours.json", **cloud.client)
    assert max(each["soh"] for each in cloud.rest.items("packs/own/soh")) == pytest.approx(0.95, abs=0.02)


def test_another_makes_cell_file_is_refused_for_a_new_pack_and_noted_for_one_that_has_it(cloud, tmp_path):
    log = ROOT / "examples/logs/pack.csv"
    words = "cellgauge", "import", "--pack", "foreign", "--cell", "samsung-30t", "--capacity-ah", 75
    refused = run(*words, log, "--start", "2020-03-01", **cloud.client)
    assert (refused.returncode, "voltage curve is not that of samsung-30t" in refused.stderr) == (1, True)
    assert cloud.rest.get("/api/v1/packs/foreign").status_code == 404
    first = find_cycles(read_log(log).samples, load_cell("samsung-30t", 75), 75)[0]
    cloud.deliver("foreign", [first])
    noted = succeed(*words, log, "--start", "2020-03-01", **cloud.client)
    assert "may be 10 points off" in noted.stdout + noted.stderr


def test_a_new_pack_is_rated_as_its_learnt_cell_file_says(cloud, tmp_path):
    log = write_log(tmp_path / "old.csv", use(2, 0.8, days_ago=30))
    save_cell(learn_cell(log, "nmc", capacity_ah=50), tmp_path / "learnt.json")
    succeed("cellgauge", "import", log, "--pack", "learnt", "--cell", tmp_path / "learnt.json", **cloud.client)
    assert cloud.rest.read("packs/learnt")["rated_ah"] == 50


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda log: use(2, 0.9, days_ago=99, cells=3), "has 3 cells' voltages, and this pack has 2 in series"),
        (lambda log: use(2, 0.9, days_ago=99, cells=1), "V is one cell's, and this pack has 2 in series"),
        (lambda log: replace(log, voltage_v=3.2 + (log.voltage_v - 3.6) / 5), "like that of LFP"),
        (lambda log: replace(log, current_a=4 * log.current_a), "does not fit a pack of sim-nmc, 2 in series"),
        (lambda log: replace(log, time_s=log.time_s + 200 * DAY_S), "ends in the future"),
    ],
    ids=["cells", "one cell", "chemistry", "rating", "future"],
)
def test_a_log_that_cannot_be_the_packs_is_refused_with_the_cause(cloud, tmp_path, change, cause):
    cloud.deliver("particular", today := cycles_in(use(1, 0.8, days_ago=2))[:2])
    job = imported(cloud.rest, "particular", write_log(tmp_path / "log.csv", change(use(2, 0.9, days_ago=99))))
    assert cause in job["problem"]
    assert cloud.stored("particular") == [each.key for each in today]


@pytest.mark.parametrize(
    ("name", "content", "problem"),
    [
        ("../../<b>März\0.csv", b"time_s,current_a,voltage_v\n0,1,3.7\n1,x,3.7\n", "<b>März?.csv, line 3: "),
        ("bomb.csv.gz", gzip.compress(bytes(30_000_000)), "bomb.csv.gz: unpacks to more than"),
        ("rest.csv", b"time_s,current_a,voltage_v\n0,0,3.7\n1,0,3.7\n", "rest.csv: has no charge or discharge"),
    ],
    ids=["damaged", "bomb", "idle"],
)
def test_a_file_that_cannot_be_read_gets_the_readers_message_and_makes_no_pack(cloud, name, content, problem):
    reply = cloud.rest.post("/api/v1/packs/unmade/imports", params={"name": name} | SIMULATED, content=content)
    assert ended(cloud.rest, reply.json()["id"])["problem"].startswith(problem)
    assert (cloud.rest.read("packs/unmade"), spooled(cloud)) == ({}, [])


@pytest.mark.parametrize(
    ("pack", "query", "body", "status", "cause"),
    [
        ("new", "name=a", b"", 422, "This is a new pack"),
        ("new", "name=a&cell=cloud.sqlite", b"", 422, "There is no cell"),
        ("new", "name=a&cell=lfp&time_zone=../x", b"", 422, "time_zone"),
        ("new", "name=a&cell=lfp&unit=current", b"", 422, "--unit takes a role and a value"),
        ("new", "cell=lfp", b"time_s", 422, "Give the file's `name`"),
        ("new", "cell=lfp", b'{"files": [{"name": "a", "size": 2}]}\nx', 422, "listed with 2 bytes, and 1 follow"),
        ("new", "cell=lfp", b'{"files": [{"name": "a", "size": 0}, {"name": "a/b", "size": 0}]}\n', 422, "one name"),
        ("known", "name=a&capacity_ah=60", b"", 422, "never changes a pack's spec"),
        ("retired", "name=a", b"", 409, "retired"),
    ],
)
def test_a_bad_upload_is_told_why(cloud, pack, query, body, status, cause):
    if pack != "new":
        cloud.deliver(pack, cycles_in(use(1, 0.8, hours=5))[:1])
    if pack == "retired":
        cloud.rest.delete("/api/v1/packs/retired").raise_for_status()
    reply = cloud.rest.post(f"/api/v1/packs/{pack}/imports?{query}", content=body)
    assert (reply.status_code, spooled(cloud)) == (status, [])
    assert cause in reply.json()["detail"]


def opened(cloud, token, length):
    """An upload of which only the head has been sent."""
    connection = socket.create_connection((HOST, cloud.rest.base_url.port), 30)
    head = f"POST /api/v1/packs/new/imports?name=a&cell=sim-nmc HTTP/1.1\r\nHost: x\r\nContent-Length: {length}\r\n"
    connection.sendall(f"{head}Authorization: Bearer {token}\r\n\r\n".encode())
    return connection


@pytest.mark.parametrize(
    ("token", "length", "status"), [(TOKEN, 3_000_001, 413), (READ_TOKEN, 2_000_000, 403), ("wrong", 2_000_000, 401)]
)
def test_the_limit_and_the_token_are_checked_before_the_body_is_sent(cloud, token, length, status):
    with opened(cloud, token, length) as connection:
        assert connection.recv(12) == f"HTTP/1.1 {status}".encode()


def test_an_upload_that_breaks_off_leaves_nothing(cloud):
    with opened(cloud, TOKEN, 2_000_000) as connection:
        connection.sendall(bytes(1_500_000))
        until(lambda: spooled(cloud))
    until(lambda: not spooled(cloud))


def test_the_command_names_the_cause_and_the_cure(cloud, tmp_path):
    (tmp_path / "large.csv").write_bytes(bytes(3_100_000))
    command = ["cellgauge", "import", "large.csv", "--pack", "new", "--cell", "sim-nmc"]
    elsewhere = {"CELLGAUGE_CLOUD_URL": cloud.rest.base_url}
    assert "cellgauge-data/api-token: No such file" in run(*command, cwd=tmp_path, **elsewhere).stderr
    (tmp_path / "api-token").write_text(TOKEN + "\n")
    done = run(*command, "--data-dir", ".", cwd=tmp_path, **elsewhere)
    assert (done.returncode, done.stderr[:44]) == (1, "An import may have 3 MB, and this has 3.1. P")


def test_a_dead_reader_a_withdrawal_and_a_killed_cloud_leave_nothing_half_done(system, tmp_path):
    cloud, log = system.start("cloud"), write_dated(tmp_path / "log.csv", use(1, 0.85, days_ago=9))
    asked = system.rest
    if system.variables["CELLGAUGE_REDIS_URL"]:
        asked = system.start("cloud", "--role", "api", name="replica", http_port=free_port()).rest

    def stalled():
        number = send(system.rest, "van", log, **SIMULATED).json()["id"]
        (reader := reader_of(cloud)).send_signal(signal.SIGSTOP)
        until(lambda: asked.read(f"imports/{number}")["state"] == "reading")
        return number, reader

    number, reader = stalled()
    waiting = send(system.rest, "van", log, **SIMULATED).json()
    assert waiting["state"] == "waiting"
    asked.delete(f"/api/v1/imports/{waiting['id']}").raise_for_status()
    reader.kill()
    assert "ran out of memory or crashed" in ended(asked, number)["problem"]

    number, reader = stalled()
    asked.delete(f"/api/v1/imports/{number}").raise_for_status()
    until(lambda: not reader.is_running() and not spooled(system))

    number, _ = stalled()
    cloud.kill()
    assert spooled(system)
    cloud.start()
    cloud.until(system.rest.ready)
    until(lambda: not spooled(system), 30)
    assert "The cloud stopped" in asked.read(f"imports/{number}")["problem"]
    assert asked.read("packs/van") == {}

    job = ended(asked, send(system.rest, "van", log, **SIMULATED).json()["id"])
    assert asked.read("packs/van")["soh"] == pytest.approx(0.85, abs=0.02)
    asked.delete(f"/api/v1/imports/{job['id']}").raise_for_status()
    until(lambda: asked.read("packs/van")["soh"] is None)
    asked.delete("/api/v1/packs/van?purge=true").raise_for_status()
    assert asked.items("imports") == []


def test_a_cloud_with_tls_takes_an_import_and_ends_one_cleanly_when_it_stops(embedded, tmp_path):
    authority, port = trustme.CA(), free_port()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert(HOST).private_key_and_cert_chain_pem.write_to_path(tmp_path / "cloud.pem")
    cloud = embedded.start("cloud", tls_cert_file=tmp_path / "cloud.pem", https_port=port, import_mb=3)
    client = {"CELLGAUGE_CLOUD_URL": f"https://{HOST}:{port}", "CELLGAUGE_API_TOKEN": TOKEN}
    rng, log = np.random.default_rng(0), tmp_path / "vast.csv.gz"
    log.write_bytes(gzip.compress(rng.bytes(1_500_000)) + 21 * gzip.compress(bytes(10_000_000)))
    command = ["cellgauge", "import", log, "--pack", "van", "--cell", "sim-nmc"]
    assert "Check CELLGAUGE_CLOUD_CA_FILE" in run(*command, **client).stderr
    done = run(*command, CELLGAUGE_CLOUD_CA_FILE=tmp_path / "ca.pem", **client)
    assert "vast.csv.gz: cannot be read: it unpacks to more than the 200 MB" in done.stderr

    number = send(embedded.rest, "van", log, **SIMULATED).json()["id"]
    (reader := reader_of(cloud)).send_signal(signal.SIGSTOP)
    assert (cloud.stop(), reader.is_running(), spooled(embedded)) == (0, False, [])
    cloud.start()
    cloud.until(embedded.rest.ready)
    assert "The cloud stopped" in embedded.rest.read(f"imports/{number}")["problem"]


def test_a_log_is_not_stored_again_under_another_start(cloud, tmp_path):
    path = write_log(tmp_path / "log.csv", use(5, 0.9))
    added = imported(cloud.rest, "restarted", path, cell="sim-nmc", start="2024-03-01T00:00")["result"]["added"]
    assert "first withdraw the import" in imported(cloud.rest, "restarted", path, start="2024-03-04T00:00")["problem"]
    assert len(cloud.rest.items("packs/restarted/cycles")) == added > 0


def test_a_pack_with_no_agent_is_replaced_at_the_present_and_keeps_the_new_batterys_test(cloud, tmp_path):
    def post(path, **body):
        return cloud.rest.post(f"/api/v1/packs/shelved/{path}", json=body).raise_for_status().json()

    def soh():
        cloud.weighed()
        return cloud.rest.read("packs/shelved")["soh"]

    imported(cloud.rest, "shelved", write_dated(tmp_path / "a.csv", use(6, 0.8, days_ago=100)), cell="sim-nmc")
    replacement = post("replacements")
    imported(cloud.rest, "shelved", write_dated(tmp_path / "b.csv", use(7, 0.8, days_ago=200)))
    imported(cloud.rest, "shelved", write_dated(tmp_path / "c.csv", use(8, 0.8, days_ago=50)))
    assert soh() is None
    cloud.rest.delete(f"/api/v1/packs/shelved/replacements/{replacement['id']}").raise_for_status()
    post("capacity-tests", capacity_ah=49, confirmed=True)
    post("replacements", time_s=TODAY_S - 10 * 86400)
    assert soh() == pytest.approx(0.98, abs=0.01)

    first = cloud.rest.read("packs/shelved/cycles?by=time&order=newest&limit=5")
    rest = cloud.rest.read(f"packs/shelved/cycles?by=time&order=newest&cursor={first['next']}")
    arrived_s = [each["end_s"] for each in cloud.rest.items("packs/shelved/cycles")]
    assert (
        [each["end_s"] for each in first["items"] + rest["items"]] == sorted(arrived_s, reverse=True) != arrived_s[::-1]
    )
    (fleet, *_) = re.findall(r"(?m)^data: (.*)", cloud.rest.get("/api/v1/stream?once=true").text)
    assert [each["has_agent"] for each in json.loads(fleet)["packs"] if each["id"] == "shelved"] == [False]
