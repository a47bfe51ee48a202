"""What `cellgauge serve` takes in memory and writes to its disk. It rewrites the table of docs/serve.md."""

import os
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import psutil

from benchmarks.manual import publish
from cellgauge_cli.hosting.processes import CELLGAUGE, get
from cellgauge_service.settings import PREFIX
from tests.support.ports import free_port

PACKS, WATCH_S = (1, 4), 120


@contextmanager
def serving(folder: Path, packs: int, speed: float) -> Iterator[psutil.Process]:
    """From when every agent has a learnt cell."""
    for number in range(packs):
        lines = f'pack = "p{number}"', 'cell = "lfp"', "capacity_ah = 100", "simulate = true", f"speed = {speed}"
        (folder / f"{number}.toml").write_text("\n".join(lines))
    flags = {
        "config": folder,
        "data-dir": folder / "data",
        "http-port": (port := free_port()),
        "mqtt-port": free_port(),
    }
    command = [*CELLGAUGE, "serve", "--open-reads", *(f"--{name}={value}" for name, value in flags.items())]
    variables = {name: value for name, value in os.environ.items() if not name.startswith(PREFIX)}
    process = psutil.Popen(command, env=variables | {f"{PREFIX}LOG_LEVEL": "error"})

    def learnt() -> int:
        listed = (get(f"http://127.0.0.1:{port}/api/v1/packs") or {"items": []})["items"]
        return sum(pack["status"] == "live" and bool(pack["cell_revision"]) for pack in listed)

    try:
        while learnt() < packs:
            if process.poll() is not None:
                sys.exit("`cellgauge serve` stopped.")
            time.sleep(1)
        yield process
    finally:
        process.terminate()
        process.wait()


def measure(folder: Path, packs: int) -> dict[str, float]:
    with serving(folder, packs, speed=2000):  # to compile everything, which takes memory once
        pass
    with serving(folder, packs, speed=2000) as process:
        time.sleep(60)
        memory_mb = sum(each.memory_full_info().pss for each in (process, *process.children())) / 1e6
    with serving(folder, packs, speed=1) as process:
        time.sleep(20)
        children = sorted(process.children(), key=lambda child: child.name() != "nats-server")
        before = [child.io_counters().write_bytes for child in children]
        time.sleep(WATCH_S)
        written = [child.io_counters().write_bytes - then for child, then in zip(children, before, strict=True)]
    broker_mb, *others_mb = (each / 1e6 * 86400 / WATCH_S for each in written)
    return {
        "Memory, MB": memory_mb,
        "Cloud and agents write, MB a day": sum(others_mb),
        "The broker writes, MB a day": broker_mb,
    }


def main() -> None:
    rows = []
    for packs in PACKS:
        with tempfile.TemporaryDirectory() as folder:
            rows.append({"Packs": packs, **measure(Path(folder), packs)})
    publish("serve.md", "cost", pd.DataFrame(rows), digits=0)


if __name__ == "__main__":
    main()
