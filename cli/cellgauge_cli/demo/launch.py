"""Starting the demo's services, in order, and saying where to look."""

import shlex
import sys
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress

from cellgauge.errors import CellgaugeError
from cellgauge_cli.agents import compile_ahead, fleet_faults
from cellgauge_cli.demo.broker import broker_command
from cellgauge_cli.demo.children import Children
from cellgauge_cli.demo.view import FleetView
from cellgauge_cli.hosting.data_folder import DEMO_BROKER, claimed, refuse_serves
from cellgauge_cli.hosting.processes import CELLGAUGE, answers, environment_with, get
from cellgauge_cli.options import has_extra
from cellgauge_service.process import listen, make_folder
from cellgauge_service.settings import DemoSettings, FleetSettings

HOST = "127.0.0.1"
"""The demo listens on loopback only, because its broker has no logins."""
START_S = 90.0
"""How long each service may take to start."""
WS_PORT = 9001
"""The default port of MQTT over WebSocket."""


def run_demo(settings: DemoSettings, stop: threading.Event) -> None:
    """Run the broker, the cloud, a simulated fleet and, if it is installed, the trainer, until `stop` is set."""
    fleet_faults(settings)
    refuse_serves(settings.data_dir)
    with claimed(settings.data_dir):
        _run(settings, stop)


def _run(settings: DemoSettings, stop: threading.Event) -> None:
    with listen(HOST, settings.http_port, "--http-port"), listen(HOST, settings.mqtt_port, "--mqtt-port"):
        ws_port = _websocket_port(settings.ws_port)
    api, mqtt_url = f"http://{HOST}:{settings.http_port}", f"mqtt://{HOST}:{settings.mqtt_port}"
    broker = broker_command(
        make_folder(settings.data_dir / DEMO_BROKER), settings.mqtt_port, ws_port, settings.ws_origins
    )
    environment = _environment(settings, mqtt_url)
    print("Starting. The first time, compiling the filters takes a little while.", flush=True)
    compiling = threading.Thread(target=compile_ahead, args=[settings], daemon=True)
    with closing(Children(make_folder(settings.data_dir / "logs"))) as children:

        def start(service: str, gently: bool = False) -> None:
            children.start(service, [*CELLGAUGE, service], environment, gently)

        def until(what: str, done: Callable[[], object], patience_s: float = START_S) -> bool:
            deadline = time.monotonic() + patience_s
            while not done() and not stop.wait(0.1):
                children.check()
                if time.monotonic() > deadline:
                    raise CellgaugeError(
                        f"The {what} did not start in time. The logs are in {settings.data_dir / 'logs'}."
                    )
            return not stop.is_set()

        children.start("broker", broker, environment)
        compiling.start()
        if not until("filter", lambda: not compiling.is_alive(), 600) or not until(
            "broker", lambda: answers(HOST, settings.mqtt_port)
        ):
            return
        start("cloud")
        start("fleet")
        if not until("cloud", lambda: get(f"{api}/readyz")):
            return
        if has_extra("trainer"):
            start("trainer", gently=True)
        print(_directions(settings, api, ws_port), flush=True)
        FleetView(api, mqtt_url).show(stop, children.check)
    print(f"Stopped. Start it again to go on from {settings.data_dir}.")


def _environment(settings: DemoSettings, mqtt_url: str) -> dict[str, str]:
    """The demo keeps to its own folder and to loopback, whatever servers the user's variables name."""
    ours = {name: getattr(settings, name) for name in FleetSettings.model_fields}
    ours |= {"mqtt_url": mqtt_url, "http_host": HOST, "http_port": settings.http_port, "open_reads": True}
    ours |= {"faults": ",".join(settings.faults), "history_step_s": 1}  # 10 simulated minutes at 600x
    ours |= dict.fromkeys(["database_url", "redis_url", "roles", "share_group", "passwords_file", "mqtt_password_file"])
    ours["tls_cert_file"] = None
    return environment_with(ours)


def _websocket_port(asked: int | None) -> int:
    """The port asked for; else `WS_PORT` if it is free, or any free port."""
    if not asked:
        with suppress(CellgaugeError), listen(HOST, WS_PORT, "--ws-port"):
            return WS_PORT
    with listen(HOST, asked or 0, "--ws-port") as probe:
        return probe.getsockname()[1]


def _directions(settings: DemoSettings, api: str, ws_port: int) -> str:
    pace = f"{settings.speed:g} times real time" if settings.speed else "full speed"
    adding = f"{shlex.quote(sys.executable)} -m pip install -c constraints.txt -e '.[trainer]'"
    trainer = "" if has_extra("trainer") else f"The trainer is not running. To add it, in the clone: {adding}\n"
    learning = "Packs 5 and 6 are known only by chemistry and rating, so their cells are learnt as they run.\n"
    return (
        f"\ncellgauge is ready: {settings.packs} simulated packs of 16 cells, at {pace}.\n\n"
        f"  {api}/\n"
        f"  curl {api}/api/v1/packs/pack-01\n"
        f"  mosquitto_sub -h {HOST} -p {settings.mqtt_port} -v -t 'cellgauge/v1/packs/+/capacity'\n\n"
        f"The first is the dashboard. Agents start by assuming 100 % health: watch the error fall when the cloud\n"
        f"sends capacity down. REST is described at {api}/docs, and MQTT is also at ws://{HOST}:{ws_port}/mqtt.\n"
        f"{learning * (settings.packs >= 6)}{trainer}"
        f"Data and logs are in {settings.data_dir}. Ctrl-C stops everything.\n"
    )
