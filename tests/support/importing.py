"""Logs with dates, and uploading them."""

import os
import time
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import pandas as pd
import psutil

from cellgauge_sim.pack import SimulatedPack
from tests.support import servers
from tests.support.data import write_log
from tests.support.processes import until
from tests.support.system import System

DAY_S = 86400
TODAY_S = time.time() // DAY_S * DAY_S
SIMULATED = {"cell": "sim-nmc"}


@contextmanager
def running_cloud(folder, **settings):
    with ExitStack() as stack:
        broker = servers.nats(folder)
        stack.callback(broker.stop)
        system = System(stack, folder, broker)
        system.cloud = system.start("cloud", **settings)
        yield system


def use(seed, soh, days_ago=None, hours=16, cells=2):
    """Of a simulated pack of 50 Ah, every 5 s. Its times are Unix time, or without `days_ago` count from 0."""
    samples = SimulatedPack(seed, cells=cells, health=(soh, soh)).read(3600 * hours)
    means_a = samples.current_a[: len(samples) // 5 * 5].reshape(-1, 5).mean(axis=1)
    samples = replace(samples[4::5], current_a=means_a)
    return samples if days_ago is None else replace(samples, time_s=samples.time_s + TODAY_S - days_ago * DAY_S)


def write_dated(path, samples, form="%Y-%m-%d %H:%M:%S"):
    """As a logger writes it: with dates that name no time zone."""
    table = pd.read_csv(write_log(path, samples))
    table.insert(0, "timestamp", pd.to_datetime(table.pop("time_s"), unit="s").dt.strftime(form))
    table.to_csv(path, index=False)
    return path


def send(rest, pack, path, **options):
    return rest.post(f"/api/v1/packs/{pack}/imports", params={"name": path.name} | options, content=path.read_bytes())


def ended(rest, number):
    states = ("done", "failed", "withdrawn")
    return until(lambda: (job := rest.read(f"imports/{number}"))["state"] in states and job, 180)


def imported(rest, pack, path, **options):
    reply = send(rest, pack, path, **options)
    assert reply.status_code == 202, reply.text
    return ended(rest, reply.json()["id"])


def spooled(system):
    """The uploads' files. `os.walk` passes over a folder that is deleted meanwhile, where `rglob` raises."""
    paths = (Path(folder, name) for folder, _, names in os.walk(system.folder / "data/imports") for name in names)
    return [path for path in paths if path.parent.parent.name != "imports"]


def reader_of(process):
    def found():
        children = psutil.Process(process.pid).children()
        return next((each for each in children if "cellgauge_cloud.importing.reader" in each.cmdline()), None)

    return until(found)
