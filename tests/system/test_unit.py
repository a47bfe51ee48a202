"""The systemd units. systemd only reads them here: each command is started with what its unit would give it."""

import re
import signal

import pytest

from cellgauge_service.settings import variables
from tests.support import servers
from tests.support.manual import blocks
from tests.support.ports import free_port
from tests.support.processes import ROOT, SCRIPTS, Process, run, succeed
from tests.support.system import Rest, System, stop_cleanly

UNIT = (ROOT / "deploy/cellgauge-edge@.service").read_text()
SERVE = (ROOT / "deploy/cellgauge.service").read_text()


def values(key, unit=UNIT):
    return re.findall(rf"(?m)^{key}=(.*)", unit)


@pytest.mark.parametrize(
    ("name", "unit"), {"cellgauge-edge@van": UNIT, "cellgauge": SERVE}.items(), ids=["edge", "serve"]
)
def test_systemd_accepts_it(tmp_path, name, unit):
    assert set(re.findall(r"CELLGAUGE_\w+", unit)) <= variables()
    (tmp_path / f"{name}.service").write_text(unit.replace("/opt/cellgauge/bin", str(SCRIPTS)))
    done = run(servers.program("systemd-analyze"), "verify", tmp_path / f"{name}.service")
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


def test_serve_runs_from_the_files_that_the_manual_installs_and_writes_only_where_its_unit_may(stack, tmp_path):
    """All of it is moved below a folder of the test's own, with no new user."""

    def moved(text):
        text = re.sub("%(.)", lambda found: {"S": f"{tmp_path}/lib", "C": f"{tmp_path}/cache"}[found[1]], text)
        return text.replace("/etc/", f"{tmp_path}/etc/").replace("/opt/cellgauge/bin", str(SCRIPTS))

    adding, *installing, enabling = blocks("serve.md")[0].splitlines()
    assert [adding.split()[-1]] == values("User", SERVE) == [enabling.split()[-1]]
    (tmp_path / "etc/systemd/system").mkdir(parents=True)
    (tmp_path / "deploy").symlink_to(ROOT / "deploy")
    (tmp_path / "pack.toml").write_text('pack = "van"\nsimulate = true')
    succeed("sh", "-ec", moved("\n".join(installing)).replace(" -g cellgauge", ""), cwd=tmp_path)

    unit, port = (tmp_path / "etc/systemd/system/cellgauge.service").read_text(), free_port()
    given = dict(moved(line).split("=") for line in values("Environment", unit)) | {"NUMBA_CACHE_DIR": ""}
    given |= {"CELLGAUGE_HTTP_PORT": port, "CELLGAUGE_MQTT_PORT": free_port(), "CELLGAUGE_OPEN_READS": True}
    (start := tmp_path / "root").mkdir()
    given["RUNTIME_DIRECTORY"] = tmp_path / "run"
    served = Process(moved(*values("ExecStart", unit)).split(), tmp_path / "serve.log", given, cwd=start)
    stack.callback(served.kill)
    rest = stack.enter_context(Rest(port, token=None))
    assert served.until(lambda: rest.ready() and rest.read("packs/van").get("soc"))
    assert served.stop(signal.SIGTERM) == 0
    assert (tmp_path / "lib" / values("StateDirectory", unit)[0] / "cloud.sqlite").exists()
    assert [path.relative_to(tmp_path).parts[0] for path in tmp_path.glob("[lr]*/**/jetstream")] == ["run"]
    assert list(start.iterdir()) == []
