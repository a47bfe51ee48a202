"""An agent's bytes a day, on its link and to its disk. It rewrites a table of docs/links.md. Linux only."""

import json
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

from benchmarks.manual import publish
from cellgauge_sim.makes import MAKES, NICKEL_RICH
from cellgauge_sim.pack import SimulatedPack
from tests.support import servers
from tests.support.processes import SCRIPTS, environment
from tests.support.system import System
from tests.support.wire import Wire

DAY_S, WATCH_S, SETTLE_S = 86400, 900, 40
"""The watch is long enough to hold one batch of history."""
AGENTS = {
    "16 cells": (16, ()),
    "16 cells, `--metered`": (16, ("--metered",)),
    "96 cells": (96, ()),
    "96 cells, `--metered`": (96, ("--metered",)),
    "16 cells, `--standalone`": (16, ("--standalone",)),
}


def frames(cells: int, seconds: float, rate_hz: float) -> Iterator[str]:
    """The same simulated days for every agent, at four full cycles a day."""
    samples = SimulatedPack(1, cells, rate_hz, make=MAKES[NICKEL_RICH]).read(seconds)
    columns = samples.time_s, samples.current_a, samples.voltage_v.round(3), samples.temperature_c.round(1)
    for row in zip(*(np.nan_to_num(column).tolist() for column in columns), strict=True):
        yield json.dumps(dict(zip(("time_s", "current_a", "voltage_v", "temperature_c"), row, strict=True)))


class Counted:
    """An agent that reads a live source on its standard input, behind a link that counts."""

    def __init__(self, stack: ExitStack, system: Any, pack: str, flags: tuple[str, ...]) -> None:
        self.wire = stack.enter_context(closing(Wire(system.broker.port)))
        command = [str(SCRIPTS / "cellgauge"), "edge", f"--pack={pack}", "--stdin", "--cell=nmc", "--capacity-ah=75"]
        variables = environment(CELLGAUGE_MQTT_URL=self.wire.url, CELLGAUGE_DATA_DIR=system.folder / "data")
        self.process = psutil.Popen(
            [*command, *flags], env=variables, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
        )
        stack.callback(self.process.wait)
        stack.callback(self.process.terminate)

    def feed(self, lines: Iterator[str], each_s: float) -> None:
        began_s = time.monotonic()
        with suppress(BrokenPipeError):
            for number, line in enumerate(lines):
                time.sleep(max(began_s + number * each_s - time.monotonic(), 0))
                print(line, file=self.process.stdin, flush=True)

    def totals(self) -> np.ndarray:
        return np.array([self.wire.bytes, self.process.io_counters().write_bytes])


def by_the_clock(stack: ExitStack, system: Any) -> dict[str, np.ndarray]:
    """States, history and the journal, in real time and while the pack is being driven."""
    agents = {name: Counted(stack, system, f"slow{n}", flags) for n, (name, (_, flags)) in enumerate(AGENTS.items())}
    for name, agent in agents.items():
        lines = frames(AGENTS[name][0], WATCH_S + 2 * SETTLE_S, 1)
        threading.Thread(target=agent.feed, args=(lines, 1), daemon=True).start()
    time.sleep(SETTLE_S)
    before = {name: agent.totals() for name, agent in agents.items()}
    time.sleep(WATCH_S)
    return {name: (agent.totals() - before[name]) * DAY_S / WATCH_S for name, agent in agents.items()}


def by_the_cycle(stack: ExitStack, system: Any, pack: str, cells: int, flags: tuple[str, ...]) -> np.ndarray:
    """Summaries, what the cloud sends back, and the saves of the whole state: the second of two days, played fast."""
    agent, lines = Counted(stack, system, pack, tuple({*flags, "--metered"})), list(frames(cells, 2 * DAY_S, 0.1))
    totals = []
    for day in (lines[: len(lines) // 2], lines[len(lines) // 2 :]):
        agent.feed(iter(day), 60 / len(day))
        time.sleep(5)
        totals.append(agent.totals())
    return totals[1] - totals[0]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        broker = servers.mosquitto(Path(folder))
        stack.callback(broker.stop)
        system = System(stack, Path(folder), broker)
        system.start("cloud")
        with ExitStack() as agents:
            steady = by_the_clock(agents, system)
        rows = []
        for number, (name, (cells, flags)) in enumerate(AGENTS.items()):
            with ExitStack() as agents:
                link_mb, disk_mb = (steady[name] + by_the_cycle(agents, system, f"fast{number}", cells, flags)) / 1e6
            rows.append({"Agent": name, "Link, MB a day": link_mb, "Disk, MB a day": disk_mb})
    publish("links.md", "traffic", pd.DataFrame(rows), digits=1)


if __name__ == "__main__":
    main()
