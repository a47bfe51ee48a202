"""The demo's broker: on loopback, with no logins."""

from collections.abc import Sequence
from pathlib import Path

from cellgauge_cli.hosting.nats import nats_command, nats_settings


def broker_command(folder: Path, mqtt_port: int, ws_port: int = 0, origins: Sequence[str] = ()) -> list[str]:
    """Writes the broker's settings into `folder`, and returns the command that starts it."""
    settings = nats_settings(folder, f"127.0.0.1:{mqtt_port}")
    if ws_port:  # it has no logins, so not every site that the browser has open may use it
        own = [f"http://{host}:{ws_port}" for host in ("127.0.0.1", "localhost")]
        settings["websocket"] = {"listen": f"127.0.0.1:{ws_port}", "no_tls": True, "allowed_origins": [*own, *origins]}
    return nats_command(folder, settings)
