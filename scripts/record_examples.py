"""Record the examples of the OpenAPI and AsyncAPI documents, from a simulated pack of two cells."""

import json
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from cellgauge.messages import TOPICS
from cellgauge_cloud.api.documents import EXAMPLES
from tests.support import servers
from tests.support.system import System

PACK = "pack-01"
QUERIES = {"limit": 1, "order": "newest", "once": True, "pack": PACK}


def record(system: Any) -> dict[str, Any]:
    system.start("cloud", history_step_s=1)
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
    version, rest = system.rest.read(f"packs/{PACK}")["model_version"], {}
    for path, operations in system.rest.get("/openapi.json").json()["paths"].items():
        for method in operations:
            body = {"capacity_ah": 40.5} if "capacity-tests" in path else None
            reply = system.rest.request(method, path.format(pack_id=PACK, version=version), params=QUERIES, json=body)
            kind = reply.raise_for_status().headers["content-type"].partition(";")[0]
            lines = [line for line in reply.text.splitlines(True) if path != "/metrics" or "cellgauge_messages" in line]
            rest[f"{method} {path}"] = {kind: reply.json() if kind == "application/json" else "".join(lines[:3])}
    mqtt = {kind: system.mqtt.last(PACK, kind) for kind in TOPICS}
    mqtt["acks"] = {"history": [], "clock": None} | next(
        each for each in system.mqtt.all(PACK, "acks") if each["committed"]
    )
    return {"rest": rest, "mqtt": mqtt}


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
