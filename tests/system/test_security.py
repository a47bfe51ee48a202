"""The broker as compose runs it, and a broker behind TLS."""

import json
import ssl
import time

import httpx
import paho.mqtt.client as paho
import pytest
import trustme

from cellgauge.messages import topic
from tests.support import servers
from tests.support.ports import free_port
from tests.support.processes import HOST, run, succeed, until
from tests.support.system import Rest, System

KINDS = ("state", "status", "presence", "cycles", "alerts", "truth", "history", "acks", "capacity", "cell")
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

    written = {("van", topic("van", kind)) for kind in KINDS[:7]} | {("last", topic("van", "acks"))}
    written |= {("cloud", topic(pack, kind)) for pack in ("van", "bus") for kind in (*KINDS[7:], "alerts")}
    written |= {("cloud", topic(pack, kind)) for pack in ("van", "bus") for kind in ("state", "status")}  # to erase
    assert clients["cloud"].heard == written
    discovered = {("van", DISCOVERY[0])} | {("cloud", each) for each in DISCOVERY[:2]}
    assert clients["board"].heard == clients["nobody"].heard == written | discovered
    assert {each for _, each in clients["van"].heard} == {topic("van", k) for k in ("status", "presence", *KINDS[7:])}


def test_field_fault_39_home_assistant_can_delete_a_device_and_write_nothing_of_ours(stack, broker):
    logins = [broker.enrol(word) for word in ("van", "--home-assistant")]
    van, home = (Client(stack, broker.port, login).admitted() for login in logins)
    for name in (DISCOVERY[0], topic("van", "state")):
        van.paho.publish(name, "kept", qos=1, retain=True).wait_for_publish()
        until(lambda name=name: ("kept", name) in home.heard)
        home.paho.publish(name, "", qos=1, retain=True).wait_for_publish()
    later = Client(stack, broker.port).admitted()
    van.paho.publish(topic("van", "alerts"), "last", qos=1)
    until(lambda: ("last", topic("van", "alerts")) in later.heard)
    assert later.heard == {("kept", topic("van", "state")), ("last", topic("van", "alerts"))}


@pytest.mark.parametrize(("login", "cause"), [(None, "It has no login"), ("bus", "must be named as the pack is")])
def test_field_fault_39_an_agent_that_the_broker_lets_in_and_never_passes_on_says_so(
    stack, broker, tmp_path, login, cause
):
    system, own = System(stack, tmp_path, broker), broker.enrol("car")
    url = broker.url.replace("//", f"//{broker.enrol(login)}@") if login else broker.url
    heard = system.start(
        "edge", "--pack", "car", "--simulate", name="car", mqtt_url=broker.url.replace("//", f"//{own}@")
    )
    heard.until(lambda: system.mqtt.last("car", "state"))
    unheard = system.start("edge", "--pack", "van", "--simulate", mqtt_url=url)
    unheard.until(lambda: "does not pass on what this agent publishes" in unheard.output)
    assert cause in unheard.output
    assert "`cellgauge enrol van`" in unheard.output
    assert "does not pass on" not in heard.output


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

    files = [tmp_path / "data/api-token", tmp_path / "data/logins/cellgauge+cloud"]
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


def test_a_provisioned_certificate_serves_https_and_outlasts_a_change_of_name(embedded):
    def provision(hosts):
        return run("cellgauge", "provision", embedded.folder / "secrets", "--public-host", hosts)

    tls, port = embedded.folder / "secrets/tls", free_port()
    assert "with no port" in provision("cells.example.org:8883").stderr
    provision("cells.example.org")
    trusting = ssl.create_default_context(cadata=(tls / "ca.crt").read_text())
    trusting.verify_flags |= ssl.VERIFY_X509_STRICT
    passwords = [path.read_text() for path in embedded.folder.glob("secrets/*/password")]
    provision(f"cells.example.org, {HOST}")
    assert [path.read_text() for path in embedded.folder.glob("secrets/*/password")] == passwords
    assert len(set(passwords)) == 3

    embedded.start("cloud", tls_cert_file=tls / "server.pem", https_port=port)
    with httpx.Client(base_url=f"https://{HOST}:{port}", verify=trusting, trust_env=False) as secure:
        assert secure.get("/api/v1/fleet").status_code == 401
        assert secure.get("/api/v1/fleet", headers=embedded.rest.headers).json()["packs"] == 0
    refused = embedded.start(
        "cloud",
        name="bad",
        waited_for=False,
        tls_cert_file=tls / "ca.crt",
        http_port=free_port(),
        https_port=free_port(),
    )
    assert (refused.wait(), "ca.crt: cannot be used with its key" in refused.output) == (1, True)
