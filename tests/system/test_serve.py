"""`cellgauge serve`, with the real NATS. Tests that share one that runs may go in any order."""

import json
import re
import shutil
import signal
import socket
import stat
from contextlib import ExitStack

import paho.mqtt.client as paho
import psutil
import pytest

from cellgauge.messages import topic
from cellgauge_cli.hosting.data_folder import refuse_the_demos
from cellgauge_service.process import Backoff
from tests.support.data import modelled, profile, write_log
from tests.support.manual import PAGES, blocks
from tests.support.ports import free_port
from tests.support.processes import HOST, ROOT, SCRIPTS, Process, answers, run, succeed, until
from tests.support.system import Rest
from tests.support.venus import VENUS, victron_on

AGENT_WRITES = {"state", "status", "presence", "cycles", "alerts", "truth", "history"}
AGENT_READS = {"status", "presence", "acks", "capacity", "cell", "amendments"}
CLOUD_WRITES = {"acks", "capacity", "cell", "amendments", "alerts", "state", "status"}
KINDS = sorted(AGENT_WRITES | AGENT_READS)


class Served(Process):
    def __init__(self, stack, folder):
        self.folder, self.http_port, self.port = folder, free_port(), free_port()
        self.data = folder / "cellgauge-data"
        ports = "--http-port", self.http_port, "--mqtt-port", self.port
        (folder / "packs").mkdir()
        (folder / "packs/shed.toml").write_text(
            'pack = "shed"\ncell = "lfp"\ncapacity_ah = 280\nseries = 16\n'
            f'mqtt_url = "mqtt://localhost:{self.port}"\n[source]\npreset = "victron"\nroot = "{VENUS}"'
        )
        write_log(folder / "bench.csv", modelled("samsung-30t", *profile((60, 0), (60, -3)), 0.9)[0])
        bench = 'cell = "samsung-30t"\nspeed = 0\n[source]\npath = "../bench.csv"\n'
        (folder / "packs/bench.toml").write_text(f'pack = "bench"\n{bench}kind = "log"')
        (folder / "packs/broken.toml").write_text(f'pack = "broken"\n{bench}kind = "can"\ndbc = "../bench.csv"')
        super().__init__(
            [SCRIPTS / "cellgauge", "serve", "--config", "packs", *ports], folder / "serve.log", cwd=folder
        )
        stack.callback(self.kill)
        self.until(lambda: "cellgauge is ready" in self.output)
        self.rest = stack.enter_context(Rest(self.http_port, (self.data / "api-token").read_text().strip()))

    def enrol(self, *words):
        """Returns once the broker has read it."""
        log = self.data / "nats/nats.log"
        before = log.read_text().count("Reloaded server configuration")
        login = succeed("cellgauge", "enrol", *words, "--data-dir", self.data).stdout.strip()
        self.until(lambda: log.read_text().count("Reloaded server configuration") > before)
        return login

    def own_login(self, user):
        return f"{user}:{(self.data / 'logins' / user).read_text().strip()}"

    def children(self):
        """By the word that tells them apart."""
        names = {"--config": "broker", "cloud": "cloud", "agents": "agents"}
        living = [each for each in psutil.Process(self.pid).children() if each.status() != psutil.STATUS_ZOMBIE]
        return {names[word]: each for each in living for word in each.cmdline() if word in names}


class Client:
    def __init__(self, stack, port, login="", will=None):
        self.heard, self.answer, self._granted = [], None, {}
        self.paho = client = paho.Client(paho.CallbackAPIVersion.VERSION2, reconnect_on_failure=False)
        client.username_pw_set(*login.split(":") if login else [None])
        if will:
            client.will_set(will, "will", 1, retain=True)
        client.on_connect = lambda _, __, ___, reason, ____: setattr(self, "answer", str(reason))
        client.on_subscribe = lambda _, __, mid, reasons, ___: self._granted.update({mid: not reasons[0].is_failure})
        client.on_message = lambda _, __, message: self.heard.append((message.topic, message.payload.decode()))
        client.connect(HOST, port)
        client.loop_start()
        stack.callback(self.close)
        until(lambda: self.answer)

    def subscribe(self, name, qos=0):
        """Whether it is granted."""
        mid = self.paho.subscribe(name, qos)[1]
        until(lambda: mid in self._granted)
        return self._granted[mid]

    def publish(self, name, payload, qos=1, retain=False):
        self.paho.publish(name, payload, qos, retain).wait_for_publish(30)

    def drop(self):
        """With no goodbye, so that the broker sends its will."""
        self.paho.socket().shutdown(socket.SHUT_RDWR)

    def close(self):
        self.paho.disconnect()
        self.paho.loop_stop()


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with ExitStack() as stack:
        served = Served(stack, tmp_path_factory.mktemp("serve"))
        words = {"van": "van", "board": "--dashboard", "home": "--home-assistant", "gateway": "--gateway"}
        served.logins = {name: served.enrol(word) for name, word in words.items()}
        served.logins["cloud"] = served.own_login("cellgauge+cloud")
        yield served
        assert "Traceback" not in served.output


@pytest.fixture
def unshared(stack, tmp_path):
    """For a test that lists its packs, to which other tests add, or that stops it."""
    served = Served(stack, tmp_path)
    served.logins = {"gateway": served.enrol("--gateway")}
    return served


def is_estimating(served):
    """Waits for a state that is newer than the last."""
    before = served.until(lambda: served.rest.ready() and [served.rest.read("packs/shed").get("time_s") or 0])[0]
    return served.until(lambda: (served.rest.read("packs/shed").get("time_s") or 0) > before)


def test_a_gateway_on_its_broker_is_heard_though_one_source_has_ended_and_one_fails(stack, unshared):
    served = unshared
    victron_on(stack, served.port, served.logins["gateway"])
    assert is_estimating(served)
    assert served.until(lambda: served.rest.read("packs/shed")["voltage_v"]) == pytest.approx(52.48)
    served.until(lambda: "bench: its source has ended." in served.output)
    served.until(lambda: "broken: its agent failed, and starts again in 4 s: " in served.output)
    assert is_estimating(served)
    assert sorted(pack["id"] for pack in served.rest.items("packs")) == ["bench", "shed"]
    with Rest(served.http_port, token=None) as stranger:
        assert stranger.get("/api/v1/packs").status_code == 401


def test_nobody_gets_in_without_a_login_or_by_another_protocol(stack, served):
    for login in ("", "van:", "van:wrong", f"bus:{served.logins['van'].partition(':')[2]}"):
        assert Client(stack, served.port, login).answer == "Not authorized"
    (port,) = re.findall(r"client connections on 127.0.0.1:(\d+)", (served.data / "nats/nats.log").read_text())
    with socket.create_connection((HOST, int(port))) as native, native.makefile("rwb", 0) as stream:
        stream.readline()
        login = dict(zip(("user", "pass"), served.logins["van"].split(":"), strict=True))
        stream.write(f"CONNECT {json.dumps(login)}\r\nPING\r\n".encode())
        assert b"Authorization Violation" in stream.readline()


@pytest.mark.parametrize("qos", [0, 1, 2])
def test_each_login_writes_and_retains_only_what_is_its_own(stack, served, qos):
    packs = [topic(pack, kind) for pack in ("van", "bus") for kind in KINDS]
    devices, other = [f"homeassistant/device/{pack}/config" for pack in ("van", "bus")], "homeassistant/status"
    allowed = {"van": {*(topic("van", kind) for kind in AGENT_WRITES), devices[0]}}
    allowed["cloud"] = {*(topic(pack, kind) for pack in ("van", "bus") for kind in CLOUD_WRITES), *devices}
    allowed |= {"home": {*devices, other}, "board": set(), "gateway": set()}
    clients = {name: Client(stack, served.port, served.logins[name]) for name in allowed}

    def watcher():
        client = Client(stack, served.port, served.logins["home"])
        assert all(map(client.subscribe, ("cellgauge/v1/packs/#", "homeassistant/#")))
        return client

    def heard_from(name, client):
        """Up to a mark, which comes after all that was sent or retained before it."""
        clients["home"].publish("homeassistant/mark", mark := f"{name} {qos} {id(client)}")
        until(lambda: ("homeassistant/mark", mark) in client.heard)
        return {each for each, payload in client.heard if payload == f"{name} {qos}"}

    live = watcher()
    for name, client in clients.items():
        for each in (*packs, *devices, other):
            client.publish(each, f"{name} {qos}", qos, retain=True)
        client.publish("nowhere", "")  # its acknowledgement shows that the broker has handled the rest
        assert heard_from(name, live) == allowed[name]
        until(lambda name=name: heard_from(name, watcher()) == allowed[name], 20)
    for name in ("van", "cloud"):
        for each in allowed[name]:
            clients[name].publish(each, "", retain=True)
        until(lambda name=name: not heard_from(name, watcher()), 20)


@pytest.mark.parametrize("qos", [0, 1])
def test_each_login_reads_only_what_is_its_own_whether_retained_or_live(stack, served, qos):
    cloud, van = (Client(stack, served.port, served.logins[name]) for name in ("cloud", "van"))
    writer = {topic("van", kind): van for kind in AGENT_WRITES}
    writer |= {topic(pack, kind): cloud for pack in ("van", "bus") for kind in CLOUD_WRITES}
    packs = set(writer)
    allowed = {"van": {topic("van", kind) for kind in AGENT_READS}, "board": packs, "home": packs, "gateway": set()}
    for each in packs:
        writer[each].publish(each, "retained", retain=True)

    def is_all_retained():
        """NATS acknowledges a message before a new subscriber can be given it."""
        client = Client(stack, served.port, served.logins["home"])
        assert all(map(client.subscribe, ("cellgauge/v1/packs/#", "homeassistant/mark")))
        client.publish("homeassistant/mark", mark := str(id(client)))
        until(lambda: ("homeassistant/mark", mark) in client.heard)
        return {(each, "retained") for each in packs} <= set(client.heard)

    until(is_all_retained, 20)
    clients = {name: Client(stack, served.port, served.logins[name]) for name in allowed}
    wildcards = "#", "+/#", "cellgauge/#", "cellgauge/v1/packs/#", topic("+", "cell"), topic("van", "#"), "$MQTT/#"
    for client in clients.values():
        for each in (*wildcards, *packs):
            client.subscribe(each, qos)
    for each in packs:
        writer[each].publish(each, "live")
    for name, client in clients.items():
        expected = {(each, payload) for each in allowed[name] for payload in ("retained", "live")}
        until(lambda: expected <= set(client.heard))  # noqa: B023
        assert {each for each in client.heard if each[1] in ("retained", "live")} == expected
    assert not [each for each in clients["van"].heard if "/van/" not in each[0]]
    for each in packs:
        writer[each].publish(each, "", retain=True)


def test_a_will_is_sent_only_on_a_topic_that_its_login_may_write(stack, served):
    def watcher():
        client = Client(stack, served.port, served.logins["board"])
        assert client.subscribe(topic("+", "status"))
        return client

    def wills(client):
        return [name for name, payload in client.heard if payload == "will"]

    live = watcher()
    for name, pack in (("van", "bus"), ("board", "bus"), ("gateway", "bus"), ("van", "van")):
        Client(stack, served.port, served.logins[name], will=topic(pack, "status")).drop()
    assert until(lambda: wills(live)) == until(lambda: wills(watcher())) == wills(live) == [topic("van", "status")]


def test_its_rules_for_an_agent_are_those_of_mosquitto():
    rules = re.findall(r"(?m)^pattern (\w+) cellgauge/v1/packs/%u/(\w+)", (ROOT / "deploy/mosquitto.acl").read_text())
    assert {kind for access, kind in rules if "write" in access} == AGENT_WRITES
    assert {kind for access, kind in rules if "read" in access} == AGENT_READS


def test_an_agent_elsewhere_is_enrolled_and_revoked_as_the_manual_says_with_no_restart(stack, served):
    enrol, revoke, *others = blocks("serve.md")[1].splitlines()
    before, bystander = served.children(), Client(stack, served.port, served.logins["board"])
    bystander.paho.on_disconnect = lambda *_: bystander.heard.append("disconnected")
    succeed("sh", "-ec", enrol, cwd=served.folder)
    (served.folder / "van-7.toml").write_text(
        'pack = "van-7"\nsimulate = true\n'
        + blocks("serve.md", "toml")[0].replace("pi.local:1884", f"{HOST}:{served.port}")
    )
    command = [SCRIPTS / "cellgauge", "edge", "--config", "van-7.toml", "--data-dir", "elsewhere"]
    stack.callback((agent := Process(command, served.folder / "van-7.log", cwd=served.folder)).kill)
    agent.until(lambda: served.rest.read("packs/van-7").get("soc"))
    succeed("sh", "-ec", revoke, cwd=served.folder)
    agent.until(lambda: "the broker refused the connection" in agent.output.rpartition("connected to the broker")[2])
    assert (served.children(), bystander.heard) == (before, [])

    logins = succeed("sh", "-ec", "\n".join(others), cwd=served.folder).stdout.split()
    served.logins |= dict(zip(("gateway", "home", "board"), logins, strict=True))
    until(lambda: Client(stack, served.port, served.logins["board"]).answer == "Success")
    for words, cause in (
        (["shed"], "is run by `cellgauge serve` itself"),
        (["bus", "--revoke"], "has no login for bus"),
    ):
        assert cause in run("cellgauge", "enrol", *words, cwd=served.folder).stderr


def test_no_secret_is_logged_or_can_be_read_by_another_user(served):
    files = [served.data / "nats/nats.conf", served.data / "nats/logins.json", served.data / "logins/shed"]
    assert {stat.S_IMODE(path.stat().st_mode) for path in files} == {0o600}
    shown = served.output + (served.data / "nats/nats.log").read_text()
    shown += str([child.cmdline() for child in served.children().values()])
    logins = [*served.logins.values(), served.own_login("shed"), served.own_login("cellgauge+source")]
    assert [login for login in logins if login.partition(":")[2] in shown] == []


def test_a_second_one_and_the_demo_are_refused_the_folder(served):
    ports = "--http-port", free_port(), "--mqtt-port", free_port()
    assert "is in use by another `cellgauge serve`" in run("cellgauge", "serve", *ports, cwd=served.folder).stderr
    assert "holds the real packs" in run("cellgauge", "demo", *ports, cwd=served.folder).stderr


@pytest.mark.parametrize("child", ["broker", "cloud", "agents"])
def test_a_child_that_is_killed_comes_back_alone(stack, served, child):
    victron_on(stack, served.port, served.logins["gateway"])
    before = served.children()
    before.pop(child).kill()
    served.until(lambda: re.search(rf"The {child}.* ended by signal 9. It starts again in 1 s", served.output))
    served.until(lambda: child in served.children())
    assert is_estimating(served)
    assert before.items() < served.children().items()


def test_children_do_not_outlive_it_and_it_starts_again_at_once_and_stops_cleanly(stack, unshared):
    served, board_login = unshared, unshared.enrol("--dashboard")
    victron_on(stack, served.port, served.logins["gateway"])
    children = served.children().values()
    served.stop(signal.SIGKILL)
    served.start()
    until(lambda: not any(each.is_running() and each.status() != psutil.STATUS_ZOMBIE for each in children))
    served.until(lambda: served.output.count("cellgauge is ready") == 2)
    assert is_estimating(served)

    board, children = Client(stack, served.port, board_login), served.children().values()
    board.subscribe(topic("shed", "status"))
    assert served.stop(signal.SIGTERM) == 0
    until(lambda: not board.paho.is_connected())  # it has then read all that the broker sent
    assert json.loads(board.heard[-1][1]) == {"status": "offline"}
    assert not [each for each in children if each.is_running()]
    assert not answers(served.port)
    assert "Traceback" not in served.output


@pytest.mark.parametrize("with_agents", [False, True])
def test_the_manuals_backup_brings_back_the_packs_the_tokens_and_the_logins(stack, unshared, with_agents):
    served = unshared
    victron_on(stack, served.port, served.logins["gateway"])
    assert is_estimating(served)
    served.until(lambda: "bench: its source has ended." in served.output)
    assert served.rest.post("/api/v1/packs/shed/capacity-tests", json={"capacity_ah": 250}).is_success
    _, keeping, restoring = blocks("operation.md")
    if with_agents:
        assert served.stop() == 0
        keeping = keeping.replace("logins.json", "logins.json edge")
    assert "holds no tokens, broker logins or agents' state" in succeed("sh", "-ec", keeping, cwd=served.folder).stderr
    assert with_agents or served.stop() == 0
    read_token = (served.data / "read-token").read_text().strip()
    shutil.rmtree(served.data)

    script = restoring.replace("cellgauge serve --config pack.toml", "exec cellgauge serve --config packs/shed.toml")
    ports = {"CELLGAUGE_HTTP_PORT": served.http_port, "CELLGAUGE_MQTT_PORT": served.port}
    restored = Process(["sh", "-ec", script], served.folder / "restored.log", ports, cwd=served.folder)
    stack.callback(restored.kill)
    restored.rest = served.rest  # with the old token
    restored.until(lambda: "cellgauge is ready" in restored.output)
    assert "Put their files back" in restored.output
    assert sorted(pack["id"] for pack in restored.rest.items("packs")) == ["bench", "shed"]
    assert stack.enter_context(Rest(served.http_port, read_token)).get("/api/v1/packs").status_code == 200
    assert Client(stack, served.port, served.logins["gateway"]).answer == "Success"
    victron_on(stack, served.port, served.logins["gateway"])
    assert is_estimating(restored)
    restored.until(lambda: restored.rest.read("packs/shed")["capacity_revision"])
    secrets = "secrets.tar", "restored/api-token", "restored/read-token", "restored/nats/logins.json"
    assert {stat.S_IMODE((served.folder / name).stat().st_mode) for name in secrets} == {0o600}
    assert restored.stop() == 0


def test_the_demos_folder_is_refused_untouched_and_the_cure_keeps_the_two_apart(stack, tmp_path):
    port = free_port()
    ports = "--http-port", port, "--mqtt-port", free_port()
    rest = stack.enter_context(Rest(port, token=None))

    def packs_of(*words):
        process = Process([SCRIPTS / "cellgauge", *words, *ports], tmp_path / f"{len(words)}.log", cwd=tmp_path)
        stack.callback(process.kill)
        packs = process.until(lambda: rest.ready() and rest.items("packs"))
        assert process.stop() == 0
        return [pack["id"] for pack in packs]

    def files():
        return {path: path.stat().st_mtime_ns for path in (tmp_path / "cellgauge-data").rglob("*")}

    assert packs_of("demo", "--packs", 1) == ["pack-01"]
    before, refused = files(), run("cellgauge", "serve", *ports, cwd=tmp_path)
    assert (refused.returncode, "is the demo's folder" in refused.stderr, files()) == (1, True, before)
    cure = refused.stderr.strip().rpartition(": ")[2]
    assert f"`{cure}`" in PAGES["pack.md"].read_text()
    succeed("sh", "-ec", cure, cwd=tmp_path)

    (tmp_path / "van.toml").write_text('pack = "van"\nsimulate = true')
    assert packs_of("serve", "--config", "van.toml", "--open-reads") == ["van"]
    (flags,) = re.findall(r'make demo ARGS="(.*)"', run("cellgauge", "demo", *ports, cwd=tmp_path).stderr)
    assert packs_of("demo", "--packs", 1, *flags.split()) == ["pack-01"]


def test_a_folder_with_real_packs_is_not_refused_for_what_the_demo_left_in_it(tmp_path):
    for name in ("broker", "nats"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "nats.conf").touch()
    refuse_the_demos(tmp_path)


def test_the_wait_before_a_restart_doubles_up_to_a_minute_until_a_run_is_steady():
    now_s = [0]
    backoff = Backoff(lambda: now_s[0])
    assert [backoff.next_wait_s() for _ in range(8)] == [1, 2, 4, 8, 16, 32, 60, 60]
    backoff.started()
    now_s[0] += 61
    assert backoff.next_wait_s() == 1


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('pack = "A"\nsimulate = true', "has the id A, as a.toml has. Give each pack its own."),
        ('pack = "b"\nsimulate = true\nfilter = "kalmann"', "kalmann"),
        ('pack = "b"\ncell = "samsung-30t"\nlog = "gone.csv"', "source.path: gone.csv is not there"),
        ('pack = "b"\nsimulate = true\nstandalone = true', "standalone keeps a pack from the cloud"),
    ],
)
def test_a_bad_pack_file_is_refused_before_anything_starts(tmp_path, text, cause):
    (tmp_path / "a.toml").write_text('pack = "a"\nsimulate = true')
    (tmp_path / "b.toml").write_text(text)
    done = run(
        "cellgauge",
        "serve",
        "--config",
        "a.toml",
        "--config",
        "b.toml",
        "--http-port",
        free_port(),
        "--mqtt-port",
        free_port(),
        cwd=tmp_path,
    )
    assert (done.returncode, done.stderr.startswith("b.toml: "), cause in done.stderr) == (1, True, True), done.stderr
    assert not (tmp_path / "cellgauge-data").exists()


def test_a_port_in_use_and_a_setting_that_the_cloud_refuses_end_it_with_their_cause(tmp_path):
    with socket.create_server((HOST, 0)) as server:
        done = run(
            "cellgauge", "serve", "--http-port", free_port(), "--mqtt-port", server.getsockname()[1], cwd=tmp_path
        )
    assert (done.returncode, done.stderr.endswith("Choose another with --mqtt-port.\n")) == (1, True)
    same, port = dict.fromkeys(["CELLGAUGE_API_TOKEN", "CELLGAUGE_READ_TOKEN"], "0123456789abcdef"), free_port()
    done = run("cellgauge", "serve", "--http-port", free_port(), "--mqtt-port", port, cwd=tmp_path, **same)
    assert re.search(r"must differ.*\nThe cloud did not start", done.stderr)
    assert (done.returncode, answers(port)) == (1, False)


def test_enrol_names_a_folder_in_which_serve_has_not_run(tmp_path):
    done = run("cellgauge", "enrol", "van", "--data-dir", tmp_path)
    assert (done.stdout, "has not run there" in done.stderr, list(tmp_path.iterdir())) == ("", True, [])
