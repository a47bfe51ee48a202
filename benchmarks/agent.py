"""What an agent of 96 cells at 10 Hz costs, with a real broker on loopback. It rewrites a table of docs/speed.md."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import pandas as pd
import psutil

from benchmarks.manual import publish
from cellgauge.messages import State, topic
from cellgauge_cli.demo.broker import broker_command
from cellgauge_service.link import Broker, Link
from cellgauge_service.process import listen, make_folder
from cellgauge_service.settings import PREFIX

CELLS, RATE_HZ, WATCH_S, SAMPLES = 96, 10, 120, 1_000_000
CHEMISTRY = ("--cell=nmc", "--capacity-ah=75")
AGENTS = {
    "With a cell file": (),
    "With a chemistry, recording for a cloud": CHEMISTRY,
    "With a chemistry, learning alone": (*CHEMISTRY, "--standalone"),
}


class Watched:
    """An agent with a simulated pack, which its figures therefore include."""

    def __init__(self, stack: ExitStack, folder: Path, speed: float, options: tuple[str, ...]) -> None:
        with listen("127.0.0.1", 0, "") as probe:
            url, broker = f"mqtt://127.0.0.1:{probe.getsockname()[1]}", broker_command(folder, probe.getsockname()[1])
        flags = {"pack": "a", "cells": CELLS, "rate-hz": RATE_HZ, "speed": speed, "mqtt-url": url, "data-dir": folder}
        agent = [sys.executable, "-m", "cellgauge_cli", "edge", "--simulate", *(f"--{k}={v}" for k, v in flags.items())]
        agent += options
        variables = {name: value for name, value in os.environ.items() if not name.startswith(PREFIX)}
        for command in (broker, agent):
            self.process = psutil.Popen(command, env=variables, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            stack.callback(self.process.wait)
            stack.callback(self.process.terminate)
        self.time_s = 0.0
        link = Link(
            Broker(url), "benchmark", {topic("a", "state"): 0}, lambda heard: self._note(State.decode(heard.payload))
        )
        link.start()
        stack.callback(link.close)

    def _note(self, state: State) -> None:
        self.time_s = state.time_s

    def cpu_s(self) -> float:
        return sum(self.process.cpu_times()[:2])

    def megabytes_at(self, time_s: float) -> float:
        while self.time_s < time_s:
            if self.process.poll() is not None:
                raise SystemExit("The agent stopped.")
            time.sleep(0.05)
        return self.process.memory_info().rss / 1e6


def measure(folder: Path, options: tuple[str, ...]) -> dict[str, float]:
    """In real time it goes on from its long run, so it has a learnt cell and the learner's memory, if any."""
    with ExitStack() as stack:
        Watched(stack, make_folder(folder / "first"), 2000, options).megabytes_at(8 * 3600)  # to compile everything
    with ExitStack() as stack:
        agent = Watched(stack, folder, 1000, options)
        early_mb, early_s, early_cpu_s = agent.megabytes_at(SAMPLES / 5 / RATE_HZ), agent.time_s, agent.cpu_s()
        late_mb = agent.megabytes_at(SAMPLES / RATE_HZ)
        work = 100 * (agent.cpu_s() - early_cpu_s) / (agent.time_s - early_s)
    with ExitStack() as stack:
        agent = Watched(stack, folder, 1, options)
        agent.megabytes_at(SAMPLES / RATE_HZ)
        time.sleep(5)
        agent.process.cpu_percent()
        time.sleep(WATCH_S)
        share = agent.process.cpu_percent()
    memory = {f"After {SAMPLES // 5:,} samples, MB": early_mb, f"After {SAMPLES:,}, MB": late_mb}
    return {"Share of a core, %": share, "Over a day's cycles, %": work} | memory


def main() -> None:
    rows = []
    for name, options in AGENTS.items():
        with tempfile.TemporaryDirectory() as folder:
            rows.append({"Agent": name, **measure(Path(folder), options)})
    publish("speed.md", "agent", pd.DataFrame(rows), digits=1)


if __name__ == "__main__":
    main()
