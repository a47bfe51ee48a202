"""The broker as compose runs it, and a broker behind TLS."""

import json
import time

import paho.mqtt.client as paho
import pytest
import trustme

from cellgauge.messages import topic
from tests.support import servers
from tests.support.ports import free_port
from tests.support.processes import HOST, run, succeed, until
from tests.support.system import Rest, System

KINDS = ("state", "status", "presence", "cycles", "alerts", "truth", "acks", "capacity", "cell")
DISCOVERY = [f"homeassistant/device/{pack}/config" for pack in ("van", "bus")]


class Client:
    def __init__(self, stack, port, login=""):
        self.heard, self.refused, self._subscribed = set(), False, False
        self.paho = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.username_pw_set(*login.split(":") if login else [None])
        client.on_connect, client.on_subscribe = self._connected, lambda *_: setattr(self, "_subscribed", True)
        client.on_message = lambda _, __, message: self.heard.add((message.payload.decode(), message.topic))
        client.reconnect_delay_set(1, 1)
        client.connect(HOST, port)
        client.loop_start()
        stack.callback(client.loop_stop)
        stack.callback(client.disconnect)

    def _connected(self, client, _, flags, reason, properties):
        self.refused = reason.is_failure
        client.subscribe("#")

    def admitted(self):
        until(lambda: self._subscribed)
        return self


@pytest.fixture
def broker(serve, tmp_path):
    def enrol(*words):
        return succeed("cellgauge", "enrol", *words, "--passwords-file", tmp_path / "passwords").stdout.strip()

    broker = serve(servers.secured_mosquitto, tmp_path / "passwords")
    broker.enrol = enrol
    return broker


def test_each_login_writes_and_reads_only_what_is_its_own(stack, broker):
    logins = {
        name: broker.enrol(word) for name, word in {"van": "van", "cloud": "--cloud", "board": "--dashboard"}.items()
    }
    clients = {name: Client(stack, broker.port, login).admitted() for name, login in (logins | {"nobody": ""}).items()}
    for name, client in clients.items():
        for each in (*(topic(pack, kind) for pack in ("van", "bus") for kind in KINDS), "elsewhere", *DISCOVERY):
            client.paho.publish(each, name, qos=1).wait_for_publish()
    clients["cloud"].paho.publish(topic("van", "acks"), "last", qos=1)
    until(lambda: all(("last", topic("van", "acks")) in client.heard for client in clients.values()))

    written = {("van", topic("van", kind)) for kind in KINDS[:6]} | {("last", topic("van", "acks"))}
    written |= {("cloud", topic(pack, kind)) for pack in ("van", "bus") for kind in (*KINDS[6:], "alerts")}
    assert clients["cloud"].heard == written
    assert clients["board"].heard == clients["nobody"].heard == written | {("van", DISCOVERY[0])}
    assert {each for _, each in clients["van"].heard} == {topic("van", k) for k in ("status", "presence", *KINDS[6:])}


def test_revoking_ends_a_connection_and_a_wrong_password_never_gets_one(stack, broker, tmp_path):
    login, other = broker.enrol("van"), Client(stack, broker.port, broker.enrol("bus")).admitted()
    van = Client(stack, broker.port, login).admitted()
    for wrong in ("van:guess", f"bus:{login.partition(':')[2]}", "stranger:"):
        stranger = Client(stack, broker.port, wrong)
        until(lambda stranger=stranger: stranger.refused)
    broker.enrol("van", "--revoke")
    until(lambda: van.refused)
    assert other.paho.is_connected()
    assert login.partition(":")[2] not in (tmp_path / "passwords").read_text() + broker.output


@pytest.mark.parametrize("pack", ["+", "a/b", "../a", "cellgauge+cloud", "a:b\nc"])
def test_no_pack_is_enrolled_with_a_wildcard_a_path_or_a_services_name(tmp_path, pack):
    assert "must be 1 to 64 letters" in run("cellgauge", "enrol", pack, "--passwords-file", tmp_path / "a").stderr


def test_secrets_are_made_at_the_first_start_and_never_logged_and_a_cloud_that_may_not_write_is_not_ready(
    stack, broker, tmp_path
):
    system = System(stack, tmp_path, broker)
    (tmp_path / "van.password").write_text(broker.enrol("van"))
    system.variables |= {"CELLGAUGE_API_TOKEN": "", "CELLGAUGE_LOG_LEVEL": "debug", "CELLGAUGE_LOG_FORMAT": "json"}
    cloud = system.start("cloud", passwords_file=tmp_path / "passwords")
    agent = system.start(
        "edge", "--pack", "van", "--simulate", "--speed", 5000, mqtt_password_file=tmp_path / "van.password"
    )
    agent.until(lambda: system.mqtt.last("van", "state").get("capacity_revision"))

    files = [tmp_path / "data/api-token", *(tmp_path / "data/logins").iterdir()]
    assert [path.stat().st_mode & 0o777 for path in files] == [0o600] * 2
    with Rest(system.rest.base_url.port, files[0].read_text().strip()) as rest:
        assert (rest.read("packs/van")["online"], system.rest.get("/metrics").status_code) == (True, 401)
    logs = cloud.output + agent.output
    assert {json.loads(line)["level"] for line in logs.splitlines()} <= {"debug", "info", "warning"}
    assert not any(path.read_text().strip().rpartition(":")[2] in logs for path in (*files, tmp_path / "van.password"))

    assert cloud.stop() == 0
    files[1].unlink()
    anonymous = system.start("cloud", name="anonymous", waited_for=False)
    anonymous.until(lambda: "connected to the broker" in anonymous.output)
    time.sleep(1)
    assert system.rest.get("/readyz").json() == {"database": True, "broker": False, "live_state": True}


@pytest.mark.parametrize(
    ("name", "trusted", "said"),
    [(HOST, True, "connected to the broker"), (HOST, False, "is not trusted"), ("other.invalid", True, "mismatch")],
)
def test_tls_verifies_the_brokers_certificate(stack, serve, tmp_path, name, trusted, said):
    authority, port = trustme.CA(), free_port()
    authority.issue_cert(name).private_key_and_cert_chain_pem.write_to_path(pem := tmp_path / "broker.pem")
    (authority if trusted else trustme.CA()).cert_pem.write_to_path(tmp_path / "ca.pem")
    system = System(
        stack, tmp_path, serve(servers.mosquitto, f"listener {port} {HOST}\ncertfile {pem}\nkeyfile {pem}\n")
    )
    agent = system.start(
        "edge", "--pack", "van", "--simulate", mqtt_url=f"mqtts://{HOST}:{port}", mqtt_ca_file=tmp_path / "ca.pem"
    )
    agent.until(lambda: said in agent.output)
    if "connected" in said:
        assert until(lambda: system.mqtt.last("van", "state"))
    else:
        assert not system.mqtt.last("van", "status")
