"""The compose file on a real engine, each time as a project of its own on free ports."""

import json
import secrets
import shutil

import docker
import pytest

from tests.support import servers
from tests.support.ports import free_port
from tests.support.processes import HOST, ROOT, run, succeed
from tests.support.system import Rest

_READYZ = """
import http.client
asking = http.client.HTTPConnection("127.0.0.1:8000", timeout=20)
asking.request("GET", "/readyz")
print((reply := asking.getresponse()).status, reply.read().decode())
"""


def engine():
    try:
        client = docker.from_env(timeout=300)
        client.ping()
    except (docker.errors.DockerException, OSError) as error:
        pytest.skip(f"no Docker engine answers: {error}")
    return client


def checkout(folder):
    """A copy of the files that git would check out, with any changes that are not committed."""
    listed = run("git", "ls-files", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    if listed.returncode:
        pytest.skip("this is not a git checkout")
    for name in filter(lambda name: (ROOT / name).exists(), listed.stdout.splitlines()):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, folder / name)
    return folder


class Composed:
    def __init__(self, stack, folder=ROOT, **variables):
        """Its containers, volumes and images are removed when `stack` closes."""
        self.engine, self.folder, self._stack = engine(), folder, stack
        self.name = f"cellgauge-test-{secrets.token_hex(4)}"
        ports = {name: free_port() for name in ("HTTP_PORT", "MQTT_PORT", "WS_PORT")}
        self.variables = ports | {"COMPOSE_PROJECT_NAME": self.name, "no_proxy": HOST} | variables
        if "PUBLIC_BIND" not in variables:  # whatever the developer has set, no test opens a port to their network
            self.variables["PUBLIC_HOST"] = ""
        stack.callback(self.engine.close)
        own = {"label": f"com.docker.compose.project={self.name}", "dangling": False}
        stack.callback(self.engine.images.prune, own)
        stack.callback(self, "down", "--volumes", "--timeout", 1)

    def __call__(self, *words):
        return succeed(*servers.compose(), *words, cwd=self.folder, **self.variables).stdout

    def as_printed(self, script, cwd=None):
        """Lines of the manual, with this project's ports."""
        script = script.replace(":8000", f":{self.variables['HTTP_PORT']}")
        script = script.replace(" 1883", f" {self.variables['MQTT_PORT']}")
        script = script.replace(
            "docker compose", " ".join([*servers.compose(), "--project-directory", str(self.folder)])
        )
        return succeed("sh", "-ec", script, cwd=cwd or self.folder, **self.variables).stdout

    def containers(self, service=None):
        """Those that run."""
        labels = [f"com.docker.compose.project={self.name}", *[f"com.docker.compose.service={service}"] * bool(service)]
        return self.engine.containers.list(filters={"label": labels})

    def network(self, name):
        return self.engine.networks.get(f"{self.name}_{name}")

    def rest(self, token=None):
        port = self.containers("cloud")[0].ports["8000/tcp"][0]["HostPort"]
        return self._stack.enter_context(Rest(port, token))

    def sql(self, query):
        (postgres,) = self.containers("postgres")
        return said_by(postgres, "psql", "-U", "cellgauge", "-Atc", query).splitlines()


def said_by(container, *command):
    done = container.exec_run(list(command))
    assert done.exit_code == 0, done.output.decode()
    return done.output.decode()


def readiness(container):
    """The checks that fail. It is asked from inside, so a container that is cut off answers too."""
    status, body = said_by(container, "python", "-c", _READYZ).split(" ", 1)
    failing = {name for name, works in json.loads(body).items() if works is False}
    assert status == ("503" if failing else "200")
    return failing
