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

        def build_s() -> tuple[float, float]:
            """In all, and of that what the engine took to store the layers."""
            began_s, said = time.monotonic(), composed("--progress", "plain", "build")
            steps = "|".join(set(re.findall(r"(?m)^#(\d+) .*exporting to image", said)))
            storing_s = max(map(float, re.findall(rf"(?m)^#(?:{steps}) DONE ([\d.]+)s", said)))
            return time.monotonic() - began_s, storing_s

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
    columns = ["Changed", "Seconds to build all again", "Of which the engine stores layers"]
    rows = [(name, *seconds) for name, seconds in took_s.items()]
    publish("containers.md", "rebuilds", pd.DataFrame(rows, columns=columns), digits=0)


if __name__ == "__main__":
    main()
