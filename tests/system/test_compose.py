"""As near to `docker compose up` as a machine without an engine gets, and the real thing on one with an engine."""

import json
import re
import secrets

import docker
import pytest

from tests.support import servers
from tests.support.ports import free_port
from tests.support.processes import HOST, ROOT, SCRIPTS, Process, run, succeed, until
from tests.support.system import Rest, stop_cleanly

OURS = ("cloud", "trainer", "fleet")


@pytest.fixture(scope="module")
def services():
    return json.loads(succeed(*servers.compose(), "config", "--format", "json", cwd=ROOT, PACKS=2).stdout)["services"]


def test_the_dockerfile_passes_hadolint():
    assert succeed("hadolint", ROOT / "deploy/Dockerfile").stdout == ""


def test_every_service_is_pinned_checked_unprivileged_and_on_loopback(services):
    assert set(services) == {"mosquitto", "postgres", "redis", *OURS}
    dockerfile = (ROOT / "deploy/Dockerfile").read_text()
    stages = {stage.split()[2]: stage for stage in dockerfile.split("\nFROM ")[1:]}
    assert re.match(r"python:\d+\.\d+\.\d+", stages["base"])
    for name, service in services.items():
        if name in OURS:
            assert "\nUSER 10001\n" in stages[service["build"]["target"]]
        else:
            assert re.search(r":\d+\.\d+", service["image"])
            assert service["user"].partition(":")[0] not in ("0", "root")
        assert service["healthcheck"]["test"]
        assert {port["host_ip"] for port in service.get("ports", [])} <= {HOST}
        assert name == "redis" or "volume" in [each["type"] for each in service["volumes"]]


def test_our_services_close_the_loop_with_the_commands_and_settings_of_the_compose_file(
    services, serve, postgres, stack, tmp_path
):
    broker, redis = (
        serve(servers.secured_mosquitto, tmp_path / "logins/passwords"),
        serve(servers.redis, services["redis"]["command"][1:]),
    )
    http_port = free_port()
    here = {
        "mosquitto:1883": f"{HOST}:{broker.port}",
        "postgresql://cellgauge@postgres:5432/cellgauge": postgres.new_database(),
        "redis:6379": f"{HOST}:{redis.port}",
        "0.0.0.0": HOST,
        "8000": str(http_port),
        "/logins": str(tmp_path / "logins"),
        "/fleet": str(tmp_path / "fleet"),
    }

    def localised(text, name):
        places = here | {"/data": str(tmp_path / name)}
        return re.sub("|".join(map(re.escape, places)), lambda found: places[found[0]], text)

    def variables(name):
        given = {"CELLGAUGE_DATA_DIR": "/data"} | services[name]["environment"]
        ours = {key: localised(value, name) for key, value in given.items()}
        assert all(HOST in value for key, value in ours.items() if key.endswith(("_URL", "_HOST")))
        return ours

    def healthy(name):
        command = [localised(word, name) for word in services[name]["healthcheck"]["test"][1:]]
        return run(*command, **variables(name)).returncode == 0

    assert not any(map(healthy, OURS))
    running = {}
    for name in OURS:
        (tmp_path / name).mkdir(exist_ok=True)
        command = [SCRIPTS / "cellgauge", *services[name]["command"]]
        running[name] = Process(command, tmp_path / f"{name}.log", variables(name))
        stack.callback(stop_cleanly, running[name])
        running[name].until(lambda name=name: healthy(name))
    succeed(*(word.replace("1883", str(broker.port)) for word in services["mosquitto"]["healthcheck"]["test"][1:]))
    assert_the_loop_closes(http_port)
    assert not any("is not a setting" in process.output for process in running.values())


@pytest.mark.containers
@pytest.mark.timeout(1800)
def test_docker_compose_up_closes_the_loop(stack):
    try:
        engine = docker.from_env()
        engine.ping()
    except (docker.errors.DockerException, OSError):
        pytest.skip("no Docker engine is running")
    project, ports = (
        f"cellgauge-test-{secrets.token_hex(4)}",
        {"HTTP_PORT": free_port(), "MQTT_PORT": free_port(), "WS_PORT": free_port()},
    )
    stack.callback(succeed, *servers.compose(), "-p", project, "down", "--volumes", "--rmi", "local", cwd=ROOT)
    succeed(*servers.compose(), "-p", project, "up", "--build", "--wait", cwd=ROOT, PACKS=2, **ports)
    containers = engine.containers.list(filters={"label": f"com.docker.compose.project={project}"})
    assert [container.health for container in containers] == ["healthy"] * 6
    assert all(container.exec_run(["id", "-u"]).output.strip() != b"0" for container in containers)
    assert_the_loop_closes(ports["HTTP_PORT"])


def assert_the_loop_closes(http_port):
    with Rest(http_port, token=None) as rest:
        until(lambda: sum(bool(pack["capacity_revision"]) for pack in rest.items("packs")) == 2)
        assert all(pack["online"] and 0.7 < pack["soh"] < 1 for pack in rest.items("packs"))
