"""The OpenAPI document's examples, and the AsyncAPI document. scripts/record_examples.py records the examples."""

import json
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from fastapi import APIRouter, FastAPI
from pydantic.json_schema import models_json_schema

from cellgauge.messages import PACK_ID_PATTERN, TOPICS, topic

EXAMPLES = Path(__file__).with_name("examples.json")
_SUMMARY = "State of charge, energy and health for every cell of a battery fleet."
CONVENTIONS = (
    f"{_SUMMARY} Current is positive when charging. SOC, SOE and SOH are fractions. `time_s` is in the pack's clock,"
    " and a name that ends in `_at` is the server's Unix time. Null means not known. The examples are simulated."
)

router = APIRouter(include_in_schema=False)


@cache
def _examples() -> dict[str, Any]:
    return json.loads(EXAMPLES.read_text("utf-8"))


def add_examples(app: FastAPI) -> None:
    """Make the application's OpenAPI document include the recorded example replies."""
    plain = app.openapi

    def with_examples() -> dict[str, Any]:
        document = plain()
        for path, operations in document["paths"].items():
            for method, operation in operations.items():
                status = min(operation["responses"])
                for kind, example in _examples()["rest"].get(f"{method} {path}", {}).items():
                    operation["responses"][status].setdefault("content", {}).setdefault(kind, {})["example"] = example
        return document

    app.openapi = with_examples  # type: ignore[method-assign]


@router.get("/asyncapi.json")
@cache
def get_asyncapi() -> dict[str, Any]:
    """The AsyncAPI document of the MQTT topics."""
    models = [(each.payload, "validation") for each in TOPICS.values()]
    schemas = models_json_schema(models, ref_template="#/components/schemas/{model}")[1]["$defs"]  # type: ignore[arg-type]
    channels, operations = {}, {}
    for kind, each in TOPICS.items():
        message = {
            "name": each.payload.__name__,
            "payload": {"$ref": f"#/components/schemas/{each.payload.__name__}"},
            "examples": [{"payload": _examples()["mqtt"][kind]}],
        }
        channels[kind] = {
            "address": topic("{pack}", kind),
            "description": each.payload.__doc__,
            "parameters": {"pack": {"description": f"The pack's id, which matches `{PACK_ID_PATTERN}`."}},
            "messages": {kind: message},
        }
        operations[kind] = {
            "action": "send",
            "summary": f"From {each.sender}.",
            "channel": {"$ref": f"#/channels/{kind}"},
            "bindings": {"mqtt": {"qos": each.qos, "retain": each.retained}},
        }
    servers = {
        name: {"host": f"127.0.0.1:{port}", "protocol": protocol, "description": "Of the demo and compose."} | more
        for name, port, protocol, more in (
            ("mqtt", 1883, "mqtt", {"protocolVersion": "3.1.1"}),
            ("websocket", 9001, "ws", {"pathname": "/mqtt"}),
        )
    }
    return {
        "asyncapi": "3.0.0",
        "info": {"title": "cellgauge", "version": version("cellgauge"), "description": CONVENTIONS},
        "defaultContentType": "application/json",
        "servers": servers,
        "channels": channels,
        "operations": operations,
        "components": {"schemas": schemas},
    }
