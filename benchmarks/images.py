"""The images' sizes, and how long they take to build again. It rewrites two tables of docs/containers.md."""

import re
import secrets
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import pandas as pd

from benchmarks.manual import publish
from tests.support.composed import Composed, checkout

TARGETS = {"edge": "fleet", "cloud": "cloud", "trainer": "trainer"}
CHANGES = {"A line of source": "shared/cellgauge/errors.py", "A line of a filter": "shared/cellgauge/filters/ekf.py"}


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        clone = checkout(Path(folder))
        composed = Composed(stack, clone)

        def build_s() -> float:
            began_s = time.monotonic()
            composed("build")
            return time.monotonic() - began_s

        build_s()
        base = composed.engine.images.get(
            re.findall(r"FROM (python:\S+)", (clone / "deploy/Dockerfile").read_text())[0]
        )
        images = [composed.engine.images.get(f"{composed.name}-{service}") for service in TARGETS.values()]
        sizes = {"Target": [f"`{name}`" for name in TARGETS]}
        sizes["MB above the base"] = [(image.attrs["Size"] - base.attrs["Size"]) / 1e6 for image in images]
        publish("containers.md", "sizes", pd.DataFrame(sizes), digits=0)

        took_s = {"Nothing": build_s()}
        for name, path in CHANGES.items():
            with (clone / path).open("a") as source:
                source.write(f"# {secrets.token_hex()}\n")
            took_s[name] = build_s()
    rows = {"Changed": list(took_s), "Seconds to build all again, on two cores": list(took_s.values())}
    publish("containers.md", "rebuilds", pd.DataFrame(rows), digits=0)


if __name__ == "__main__":
    main()
