"""Record the examples of the OpenAPI and AsyncAPI documents, from a simulated pack of two cells."""

import json
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from cellgauge.messages import TOPICS
from cellgauge_cloud.api.documents import EXAMPLES
from tests.support import servers
from tests.support.ports import free_port
from tests.support.processes import HOST, until
from tests.support.system import System

PACK = "pack-01"
QUERIES = {"limit": 1, "order": "newest", "once": True, "pack": PACK}
BODIES = {
    "{pack_id}": {"name": "Van 7", "tags": ["north"], "spec": {"max_charge_a": 50}},
    "capacity-tests": {"capacity_ah": 40.5},
    "replacements": {"cells": [2]},
}
"""By the last part of the route."""
REPLACING, RETIRING = ("post", "/api/v1/packs/{pack_id}/replacements"), ("delete", "/api/v1/packs/{pack_id}")
SAMPLE_LOG, IMPORTING = Path(__file__).parents[1] / "examples/logs/pack.csv", {"cell": "nmc", "capacity_ah": 75}


def record(system: Any) -> dict[str, Any]:
    system.start("cloud", history_step_s=1, notify_urls=f"json://{HOST}:{free_port()}/", notify_group_s=3600)
    trainer = system.start("trainer")
    agent = system.start(
        "edge",
        "--pack",
        PACK,
        "--simulate",
        "--cells",
        2,
        "--speed",
        20_000,
        "--fault",
        "imbalance@100",
        learn=True,
        history_step_s=1,
    )
    system.mqtt.publish(PACK, "cycles", {"key": "k1"})
    agent.until(lambda: "imbalance" in [each["name"] for each in system.rest.items("alerts")])
    agent.until(lambda: system.mqtt.last(PACK, "history"))
    trainer.until(lambda: system.rest.read("trainer")["running"])
    system.weighed()
    names = {"pack_id": PACK, "version": system.rest.read(f"packs/{PACK}")["model_version"], "cell": 1}
    names |= {"alert_id": system.rest.items("alerts")[0]["id"], "test_id": 1, "replacement_id": 2, "import_id": 1}
    mqtt = {kind: system.mqtt.last(PACK, kind) for kind in TOPICS}
    mqtt["acks"] = {"history": [], "clock": None} | next(
        each for each in system.mqtt.all(PACK, "acks") if each["committed"]
    )
    paths = system.rest.get("/openapi.json").json()["paths"]
    routes = [(method, path) for path, operations in paths.items() for method in operations]
    # A change goes before the lists that show it, but whatever takes something away goes last.
    routes.sort(key=lambda route: (route == RETIRING, route[0] == "delete", route[0] == "get", route == REPLACING))
    rest = {f"{method} {path}": example(system, method, path, names) for method, path in routes}
    mqtt["amendments"] = until(lambda: system.mqtt.last(PACK, "amendments"))
    return {"rest": rest, "mqtt": mqtt}


def example(system: Any, method: str, path: str, names: dict[str, Any]) -> dict[str, Any]:
    """One route's reply, by its media type. Text is cut to three lines."""
    last, request = path.rpartition("/")[2], dict[str, Any](params=QUERIES)
    if method == "post" and last in ("imports", "import-checks"):
        names, request = names | {"pack_id": "old-van"}, {"params": IMPORTING}
        if last == "imports":
            request = {"params": IMPORTING | {"name": SAMPLE_LOG.name}, "content": SAMPLE_LOG.read_bytes()}
    elif method == "post" and last == "acknowledge":
        request["json"] = {"until": round(time.time()) + 86400}
    elif method in ("post", "patch"):
        request["json"] = BODIES.get(last)
    elif last == "imports":
        request["params"] = {}
    reply = system.rest.request(method, path.format(**names), **request).raise_for_status()
    if method == "post" and last == "imports":
        until(lambda: system.rest.read("imports/1")["state"] == "done")
    if method == "post":
        system.weighed()
    if (kind := reply.headers["content-type"].partition(";")[0]) == "application/json":
        return {kind: reply.json()}
    if not kind.startswith("text/"):
        return {}
    lines = [line for line in reply.text.splitlines(True) if path != "/metrics" or "cellgauge_messages" in line]
    return {kind: "".join(lines[:3])}


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        broker = servers.nats(Path(folder))
        stack.callback(broker.stop)
        examples = record(System(stack, Path(folder), broker))
    parts = (
        f' "{part}": {{\n' + ",\n".join(f'  "{name}": {json.dumps(each)}' for name, each in found.items()) + "\n }"
        for part, found in examples.items()
    )
    EXAMPLES.write_text("{\n" + ",\n".join(parts) + "\n}\n")


if __name__ == "__main__":
    main()
