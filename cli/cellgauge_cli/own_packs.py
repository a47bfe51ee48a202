"""An agent for each pack file, as threads of one process, so that they share the filters' memory."""

import gc
import logging
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote, urlsplit

from cellgauge.errors import CellgaugeError
from cellgauge.logs.hints import Hints
from cellgauge_cli.edge.checking import check_settings
from cellgauge_cli.edge.running import run_edge
from cellgauge_cli.edge.settings import settle
from cellgauge_edge.sources.settings import MqttSettings, SourceSettings
from cellgauge_service.logins import SOURCE, enrol, password_file, secret_in
from cellgauge_service.process import Backoff, Heartbeat, reclaim_ctrl_c
from cellgauge_service.settings import EdgeSettings, ServeSettings

_LOOPBACK = {"127.0.0.1", "::1", "localhost"}

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class OwnPack:
    """One pack file's settings for its agent and its source. `source` is None for a simulated pack."""

    settings: EdgeSettings
    source: SourceSettings | None


def read_packs(files: Sequence[Path], common: ServeSettings) -> list[OwnPack]:
    """Read and check every pack file, and raise if any could not run. Nothing is written, and no source is opened."""
    packs: dict[str, OwnPack] = {}
    for file in files:
        try:
            pack = _read_pack(file, common)
        except CellgaugeError as error:
            raise CellgaugeError(f"{file}: {str(error).removeprefix(f'{file}: ')}") from None
        # Its id names its files, and some disks ignore case.
        if (first := packs.setdefault(pack.settings.pack.lower(), pack)) is not pack:
            raise CellgaugeError(
                f"{file}: has the id {pack.settings.pack}, as {first.settings.config} has. Give each pack its own."
            )
    return list(packs.values())


def run_packs(packs: Sequence[OwnPack], common: ServeSettings, stop: threading.Event) -> None:
    """Run an agent for each pack until `stop` is set. An agent that fails is restarted."""
    if common.passwords_file:
        ids = [pack.settings.pack for pack in packs]
        enrol(common.passwords_file, [(each, secret_in(password_file(common.data_dir, each))) for each in ids])
    heartbeat = Heartbeat(common.heartbeat_file)
    agents = [threading.Thread(target=_keep_running, args=(pack, stop)) for pack in packs]
    for agent in agents:
        agent.start()
    while not stop.wait(0.5):
        reclaim_ctrl_c()
        heartbeat.beat()
    for agent in agents:
        agent.join()


def _read_pack(file: Path, common: ServeSettings) -> OwnPack:
    settings, source = settle({"config": file}, Hints())
    if settings.standalone:
        raise CellgaugeError(
            "standalone keeps a pack from the cloud. Remove it, or run this file with `cellgauge edge`."
        )
    if source and source.kind == "stdin":
        raise CellgaugeError("its source is standard input, which only `cellgauge edge` reads.")
    check_settings(settings, source)
    if isinstance(source, MqttSettings):  # with no url, the BMS is at the file's own mqtt_url, as for `edge`
        source = source.model_copy(update={"url": _with_login(source.url or settings.mqtt_url, common)})
    ours = common.model_dump(include={"data_dir", "mqtt_url", "mqtt_ca_file"})
    ours |= {"mqtt_password_file": None, "heartbeat_file": None, "print": False}
    return OwnPack(settings.model_copy(update=ours), source)


def _with_login(bms_url: str, common: ServeSettings) -> str:
    """The BMS's broker URL, with the `SOURCE` login added if that broker is the one that `serve` runs."""
    bms, own = urlsplit(bms_url), urlsplit(common.mqtt_url)
    is_own_host = bms.hostname == own.hostname or {bms.hostname, own.hostname} <= _LOOPBACK
    is_own = is_own_host and bms.scheme == own.scheme and (bms.port or 1883) == (own.port or 1883)
    if not is_own or bms.username or not (secret := password_file(common.data_dir, SOURCE)).exists():
        return bms_url
    return f"mqtt://{quote(SOURCE)}:{secret_in(secret)}@{own.netloc.rpartition('@')[2]}"


def _keep_running(pack: OwnPack, stop: threading.Event) -> None:
    backoff, pack_id = Backoff(), pack.settings.pack
    while not stop.is_set():
        backoff.started()
        try:
            run_edge(pack.settings, pack.source, stop)
        except Exception as error:  # one pack's fault must not stop the others
            wait_s, is_bug = backoff.next_wait_s(), not isinstance(error, CellgaugeError)
            log.error("%s: its agent failed, and starts again in %g s: %s", pack_id, wait_s, error, exc_info=is_bug)
        else:
            if not stop.is_set():
                log.info("%s: its source has ended.", pack_id)
            return
        gc.collect()  # an agent that was half made still holds its file
        stop.wait(wait_s)
