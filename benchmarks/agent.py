"""What an agent of 96 cells at 10 Hz costs, with a real broker on loopback. It rewrites that table of docs/speed.md."""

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
from cellgauge_service.process import listen
from cellgauge_service.settings import PREFIX

CELLS, RATE_HZ, WATCH_S, SAMPLES = 96, 10, 40, 1_000_000


class Watched:
    """An agent with a simulated pack, which its figures therefore include."""

    def __init__(self, stack: ExitStack, speed: float) -> None:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        with listen("127.0.0.1", 0, "") as probe:
            url, broker = f"mqtt://127.0.0.1:{probe.getsockname()[1]}", broker_command(folder, probe.getsockname()[1])
        flags = {"pack": "a", "cells": CELLS, "rate-hz": RATE_HZ, "speed": speed, "mqtt-url": url, "data-dir": folder}
        agent = [sys.executable, "-m", "cellgauge_cli", "edge", "--simulate", *(f"--{k}={v}" for k, v in flags.items())]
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

    def megabytes_at(self, time_s: float) -> float:
        while self.time_s < time_s:
            if self.process.poll() is not None:
                raise SystemExit("The agent stopped.")
            time.sleep(0.05)
        return self.process.memory_info().rss / 1e6


def main() -> None:
    with ExitStack() as stack:
        Watched(stack, 2000).megabytes_at(4 * 3600)  # so that the next two find everything compiled
    with ExitStack() as stack:
        agent = Watched(stack, 1)
        agent.megabytes_at(5)
        agent.process.cpu_percent()
        megabytes = agent.megabytes_at(5 + WATCH_S)
        row = {"Share of a core, %": agent.process.cpu_percent(), "Memory, MB": megabytes}
    with ExitStack() as stack:
        agent = Watched(stack, 1000)
        row |= {f"After {n:,} samples, MB": agent.megabytes_at(n / RATE_HZ) for n in (SAMPLES // 5, SAMPLES)}
    publish("speed.md", "agent", pd.DataFrame([row]), digits=1)


if __name__ == "__main__":
    main()
