"""What each login may do on the embedded broker. deploy/mosquitto.acl gives Mosquitto the same rules."""

from collections.abc import Mapping, Sequence
from typing import Any

from cellgauge_service.logins import CLOUD, DASHBOARD, GATEWAY, HOME_ASSISTANT, SOURCE

_PACKS = "cellgauge/v1/packs"
"""The prefix of every pack's topics."""
_PROBES = "cellgauge/v1/cloud/+"
"""The topics that only the cloud reads and writes."""
_AGENT_WRITES = ("state", "cycles", "history", "alerts", "truth", "status", "presence")
_AGENT_READS = ("status", "presence", "acks", "capacity", "cell", "amendments")
_CLOUD_WRITES = ("acks", "capacity", "cell", "amendments", "alerts", "state", "status")
"""The last two only to clear them, when a pack is erased."""
_INTERNAL = ["$JS.>", "$JSC.>", "$MQTT.>", "$NRG.>", "$SYS.>", "_INBOX.>"]
"""The subjects through which NATS keeps sessions and retained messages."""


def accounts(passwords: Mapping[str, str], discovery_prefix: str) -> dict[str, Any]:
    """The `accounts` of the NATS settings. Gateways choose their own topics, so they get a separate account."""
    users: dict[str, list[dict[str, Any]]] = {"cellgauge": [], "gateways": []}
    for user, password in passwords.items():
        login = {"user": user, "password": password, "allowed_connection_types": ["MQTT"]}
        account = "gateways" if user in (GATEWAY, SOURCE) else "cellgauge"
        users[account].append(login | {"permissions": _permissions(user, discovery_prefix)})
    return {account: {"jetstream": "enabled", "users": logins} for account, logins in users.items()}


def _permissions(user: str, discovery_prefix: str) -> dict[str, Any]:
    if user == GATEWAY:
        return {"publish": {"deny": _INTERNAL}}
    if user == SOURCE:
        return {"publish": {"allow": _subjects(["R/+/keepalive"])}}
    devices = f"{discovery_prefix}/device/+/config"
    if user == CLOUD:
        reads, writes = [f"{_PACKS}/#", _PROBES], [*(f"{_PACKS}/+/{kind}" for kind in _CLOUD_WRITES), _PROBES, devices]
    elif user == DASHBOARD:
        reads, writes = [f"{_PACKS}/#", devices], []
    elif user == HOME_ASSISTANT:
        reads, writes = [f"{_PACKS}/#", f"{discovery_prefix}/#"], [f"{discovery_prefix}/#"]
    else:
        reads = [f"{_PACKS}/{user}/{kind}" for kind in _AGENT_READS]
        writes = [*(f"{_PACKS}/{user}/{kind}" for kind in _AGENT_WRITES), devices.replace("+", user)]
    # To NATS, an empty list allows everything.
    publish = {"allow": _subjects(writes)} if writes else {"deny": [">"]}
    return {"publish": publish, "subscribe": {"allow": _subjects(reads)}}


def _subjects(filters: Sequence[str]) -> list[str]:
    """MQTT's `a/#` includes `a`, and NATS's `a.>` does not."""
    subjects = [each.translate(str.maketrans("/+#", ".*>")) for each in filters]
    return subjects + [each.removesuffix(".>") for each in subjects if each.endswith(".>")]
