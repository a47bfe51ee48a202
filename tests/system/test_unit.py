"""The agent's systemd unit. systemd only reads it here: the agent is started with what the unit would give it."""

import re

import pytest

from cellgauge_service.settings import variables
from tests.support import servers
from tests.support.processes import ROOT, SCRIPTS, Process, run, succeed
from tests.support.system import System, stop_cleanly

UNIT = (ROOT / "deploy/cellgauge-edge@.service").read_text()


def values(key):
    return re.findall(rf"(?m)^{key}=(.*)", UNIT)


def test_systemd_accepts_it(tmp_path):
    assert set(re.findall(r"CELLGAUGE_\w+", UNIT)) <= variables()
    (tmp_path / "cellgauge-edge@van.service").write_text(UNIT.replace("/opt/cellgauge/bin", str(SCRIPTS)))
    done = run(servers.program("systemd-analyze"), "verify", tmp_path / "cellgauge-edge@van.service")
    assert (done.returncode, [line for line in done.stderr.splitlines() if "cellgauge" in line]) == (0, [])


@pytest.mark.parametrize("login_in", ["credential", "environment", None])
def test_field_fault_40_it_starts_with_no_password_file_and_before_systemd_251(stack, serve, tmp_path, login_in):
    broker = serve(servers.secured_mosquitto, tmp_path / "passwords") if login_in else serve(servers.mosquitto)
    login = succeed("cellgauge", "enrol", "van", "--passwords-file", tmp_path / "passwords").stdout
    (tmp_path / "van.toml").write_text(f'simulate = true\nmqtt_url = "{broker.url}"')

    def expanded(text):
        """With the specifiers of systemd 236. Any other fails."""
        text = re.sub(
            "%(.)", lambda found: {"i": "van", "S": f"{tmp_path}/lib", "C": f"{tmp_path}/cache"}[found[1]], text
        )
        return text.replace("/opt/cellgauge/bin", str(SCRIPTS)).replace("/etc/cellgauge", str(tmp_path))

    given = dict(expanded(line).split("=") for line in values("Environment")) | {"NUMBA_CACHE_DIR": ""}
    ((name, _),), (default,) = [line.split(":") for line in values("LoadCredential")], values("SetCredential")
    assert (default, values("EnvironmentFile")[0][0]) == (rf"{name}:\n", "-"), "a missing file would stop the start"
    if login_in == "environment":
        given["CELLGAUGE_MQTT_URL"] = broker.url.replace("//", f"//{login.strip()}@")
    else:
        (tmp_path / name).write_text(login if login_in else "\n")
        given["CREDENTIALS_DIRECTORY"] = tmp_path
    system = System(stack, tmp_path, broker)
    agent = Process(expanded(*values("ExecStart")).split(), tmp_path / "agent.log", given)
    stack.callback(stop_cleanly, agent)
    assert agent.until(lambda: system.mqtt.last("van", "state"))
