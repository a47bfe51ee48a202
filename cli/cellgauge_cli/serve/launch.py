"""Checking the pack files, starting the services in order, and keeping them running."""

import logging
import subprocess
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from functools import partial
from ipaddress import ip_address
from pathlib import Path

from cellgauge.errors import CellgaugeError
from cellgauge_cli.hosting.data_folder import claimed, refuse_the_demos
from cellgauge_cli.hosting.pack_files import pack_files
from cellgauge_cli.hosting.processes import CELLGAUGE, answers, environment_with, get
from cellgauge_cli.serve.broker import EmbeddedBroker, check_version
from cellgauge_cli.serve.supervisor import Supervised
from cellgauge_service.logins import CLOUD, password_file
from cellgauge_service.process import Heartbeat, address, listen
from cellgauge_service.settings import ServeSettings

TICK_S = 0.5
"""The time between two checks of the children and the roster."""
START_S = 120.0
"""How long to wait for a service to start. The agents then start even if the cloud still awaits its database."""

log = logging.getLogger(__name__)


def run_serve(settings: ServeSettings, stop: threading.Event) -> None:
    """Run the broker, the cloud and the agents until `stop` is set, restarting any that ends."""
    refuse_the_demos(settings.data_dir)
    check_version()
    files = pack_files(settings.configs)
    packs = _checked_packs(files, settings)
    if stop.is_set():
        return
    with claimed(settings.data_dir), ExitStack() as stack:
        with (
            listen(settings.http_host, settings.http_port, "--http-port"),
            listen(settings.mqtt_host, settings.mqtt_port, "--mqtt-port") as probe,
        ):
            _warn_if_exposed(probe.getsockname()[0])
        # They are closed in reverse, so agents say goodbye while the broker is still there.
        broker = stack.enter_context(closing(EmbeddedBroker(settings, packs)))
        cloud = stack.enter_context(closing(_cloud(settings)))
        children, heartbeat = [broker, cloud], Heartbeat(settings.heartbeat_file)
        _start(
            broker, partial(answers, _reached(settings.mqtt_host), settings.mqtt_port), stop, f"in {broker.log_file}"
        )
        is_ready = _start(cloud, partial(get, f"{_http_url(settings)}/readyz"), stop, "above")
        if files:
            agents = Supervised("agents' process", _agents_command(files, settings), _environment())
            children.append(stack.enter_context(closing(agents)))
        if not stop.is_set():
            print(_directions(settings, packs, is_ready), flush=True)
        while not stop.is_set():
            broker.follow_roster()
            for child in children:
                child.keep_running()
            heartbeat.beat()
            stop.wait(TICK_S)
    print(f"Stopped. Start it again to go on from {settings.data_dir}.")


def _checked_packs(files: Sequence[Path], settings: ServeSettings) -> list[str]:
    """Check the pack files, and return their ids. A child does it, to keep numba out of this process."""
    if not files:
        return []
    command = [*_agents_command(files, settings), "--check"]
    checked = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL, start_new_session=True)
    if checked.returncode:
        raise CellgaugeError(checked.stderr.strip() or "The pack files could not be checked.")
    return checked.stdout.split()


def _start(child: Supervised, is_up: Callable[[], object], stop: threading.Event, log_place: str) -> bool:
    """Start a child, and return whether it came up within `START_S`.

    A child that ends at its first start has a wrong setting, so that raises an error: a retry would hide the message.
    """
    deadline_s = time.monotonic() + START_S
    if not stop.is_set():
        child.keep_running()
    while not stop.wait(0.1) and time.monotonic() < deadline_s:
        if child.ending:
            raise CellgaugeError(f"The {child.name} did not start: it {child.ending}. Its log is {log_place}.")
        if is_up():
            return True
    return False


def _cloud(settings: ServeSettings) -> Supervised:
    ours = settings.model_dump(include={"data_dir", "http_host", "http_port", "open_reads"})
    ours |= {"mqtt_url": _mqtt_url(settings), "mqtt_password_file": password_file(settings.data_dir, CLOUD)}
    ours |= dict.fromkeys(["roles", "share_group", "fleet_dir"])
    return Supervised("cloud", [*CELLGAUGE, "cloud"], _environment(**ours))


def _agents_command(files: Sequence[Path], settings: ServeSettings) -> list[str]:
    places = f"--data-dir={settings.data_dir}", f"--mqtt-url={_mqtt_url(settings)}"
    return [*CELLGAUGE, "agents", *places, *(f"--config={file}" for file in files)]


def _environment(**ours: object) -> dict[str, str]:
    """Each thread of the C library and of BLAS would take memory of its own, and the work here is small."""
    thrift = {"MALLOC_ARENA_MAX": "2", "OPENBLAS_NUM_THREADS": "1"}
    return thrift | environment_with({"passwords_file": None, "heartbeat_file": None} | ours)


def _reached(host: str) -> str:
    """Where this machine reaches a server of its own that listens on `host`."""
    return {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)


def _mqtt_url(settings: ServeSettings) -> str:
    return f"mqtt://{address(_reached(settings.mqtt_host), settings.mqtt_port)}"


def _http_url(settings: ServeSettings) -> str:
    return f"http://{address(_reached(settings.http_host), settings.http_port)}"


def _warn_if_exposed(broker_ip: str) -> None:
    if not ip_address(broker_ip).is_loopback:
        log.warning("The broker is open to the network, without TLS. Keep it to a network that you trust, or a VPN.")


def _directions(settings: ServeSettings, packs: Sequence[str], is_ready: bool) -> str:
    token = "CELLGAUGE_API_TOKEN" if settings.api_token else settings.data_dir / "api-token"
    return (
        f"\ncellgauge {'is ready' if is_ready else 'runs, but its cloud is not ready yet'}.\n\n"
        f"  Dashboard  {_http_url(settings)}/\n"
        f"  Its token  in {token}\n"
        f"  Broker     {_mqtt_url(settings)}, with logins from `cellgauge enrol`\n"
        f"  Packs      {', '.join(packs) or 'none here. Give --config, or enrol an agent that runs elsewhere.'}\n"
    )
