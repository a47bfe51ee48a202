"""Real brokers and databases on loopback, each in a folder of the test's own."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import psycopg
import pytest

from cellgauge_cli.demo.broker import broker_command
from tests.support.ports import free_port
from tests.support.processes import HOST, ROOT, Process, answers, run

AS_ROOT = os.geteuid() == 0
OFF_PATH = ("/usr/sbin", "/usr/local/sbin", "/opt/homebrew/sbin", *Path("/usr/lib/postgresql").glob("*/bin"))


def _missing(name):
    return (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")


def program(name):
    if path := shutil.which(name) or shutil.which(name, path=os.pathsep.join(map(str, OFF_PATH))):
        return path
    return _missing(name)


def compose():
    """The command, as Docker's plugin or as a program of its own. Reading the compose file needs no engine."""
    for command in (["docker", "compose"], ["docker-compose"]):
        if shutil.which(command[0]) and "--format" in run(*command, "config", "--help").stdout:
            return command
    return _missing("Docker Compose 2 or newer")


class Server(Process):
    def __init__(self, command, folder, port, url, **options):
        self.folder, self.port, self.url = folder, port, url
        super().__init__(command, folder / f"{Path(command[0]).name}.log", **options)

    def start(self):
        super().start()
        self.until(self.ready)

    def ready(self):
        return answers(self.port)


class Broker(Server):
    def __init__(self, command, folder, port, ws_port, **options):
        self.ws_port = ws_port
        super().__init__(command, folder, port, f"mqtt://{HOST}:{port}", **options)


def nats(folder, origins=()):
    port, ws_port = free_port(), free_port()
    return Broker(broker_command(folder, port, ws_port, origins), folder, port, ws_port)


def _mosquitto_settings(folder, port, ws_port):
    """Those in deploy/, but for the addresses and the folders."""
    settings = (ROOT / "deploy/mosquitto.conf").read_text().replace("/mosquitto/data/", f"{folder}/")
    ports = {"1883": port, "9001": ws_port}
    settings, listeners = re.subn(r"(?m)^listener (\d+)$", lambda at: f"listener {ports[at[1]]} {HOST}", settings)
    assert listeners == settings.count("\nlistener ") == 2
    return settings.replace("/mosquitto/config/", f"{ROOT}/deploy/") + "user root\n" * AS_ROOT


def mosquitto(folder, more=""):
    """With no logins, so that a test can play any part."""
    ports = free_port(), free_port()
    settings = re.sub(r"(?m)^(password|acl)_file .*", "", _mosquitto_settings(folder, *ports))
    (folder / "mosquitto.conf").write_text(settings + more)
    return Broker([program("mosquitto"), "-c", folder / "mosquitto.conf"], folder, *ports)


def secured_mosquitto(folder, passwords):
    """As compose runs it."""
    ports, path = (free_port(), free_port()), f"{Path(program('mosquitto')).parent}{os.pathsep}{os.environ['PATH']}"
    (folder / "mosquitto.conf").write_text(_mosquitto_settings(folder, *ports))
    command = ["sh", ROOT / "deploy/broker.sh", folder / "mosquitto.conf", passwords, folder / "passwords"]
    return Broker(command, folder, *ports, variables={"PATH": path})


def chromium(playwright):
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
    return playwright.chromium.launch(executable_path=program("chromium"), args=quiet)


def pages(folder):
    """A web site of its own."""
    port = free_port()
    return Server(
        [sys.executable, "-m", "http.server", "-b", HOST, port], folder, port, f"http://{HOST}:{port}", cwd=folder
    )


def redis(folder, arguments=("--save", "")):
    port = free_port()
    command = [program("redis-server"), *arguments, "--bind", HOST, "--port", port]
    return Server(command, folder, port, f"redis://{HOST}:{port}", cwd=folder)


class Postgres(Server):
    """Postgres refuses to run as root. So root runs it as nobody, and `folder` must be in nobody's reach."""

    def __init__(self, folder, *flags):
        programs, data, port = Path(program("initdb")).resolve().parent, folder / "data", free_port()
        user = {"user": "nobody", "cwd": folder} if AS_ROOT else {}
        if AS_ROOT:
            shutil.chown(folder, "nobody")
        initdb = [programs / "initdb", "-D", data, "-U", "cellgauge", "-A", "trust", "-E", "UTF8", "--no-locale", "-N"]
        subprocess.run(initdb, check=True, capture_output=True, **user)
        command = [programs / "postgres", "-D", data, "-h", HOST, "-p", port, "-k", "", *flags]
        self._databases = 0
        super().__init__(command, folder, port, f"postgresql://cellgauge@{HOST}:{port}", **user)

    def ready(self):
        try:
            psycopg.connect(f"{self.url}/postgres").close()
        except psycopg.OperationalError:
            return False
        return True

    def new_database(self):
        self._databases += 1
        with psycopg.connect(f"{self.url}/postgres", autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE test{self._databases}")
        return f"{self.url}/test{self._databases}"

    def pause(self):
        self.stop(signal.SIGQUIT)
