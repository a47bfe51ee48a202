"""A thousand packs on loopback, against Mosquitto, Postgres and Redis. It rewrites the tables of docs/scale.md."""

import multiprocessing
import re
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
import psycopg

from benchmarks.fleet_load import PACKS, bare_subscriber, pack_id, send
from benchmarks.manual import publish
from tests.support import servers
from tests.support.ports import free_port
from tests.support.processes import until
from tests.support.system import System

PAGE, LOAD_S, CYCLES_PER_S = "scale.md", 300, 10
STATES = 'cellgauge_messages_total{kind="state"}'
PATIENCE_S = 600
"""So that a machine that is too slow gives figures that say so."""
SPAWN = multiprocessing.get_context("spawn")


class Rig:
    def __init__(self, stack: ExitStack) -> None:
        folders = [Path(stack.enter_context(tempfile.TemporaryDirectory())) for _ in range(4)]
        self.parts: dict[str, Any] = {}
        for name, folder in zip(("mosquitto", "Postgres", "redis"), folders, strict=False):
            self.parts[name.capitalize()] = server = getattr(servers, name)(folder)
            stack.callback(server.stop)
        broker, url = self.parts["Mosquitto"], self.parts["Postgres"].new_database()
        system = System(stack, folders[3], broker, url, self.parts["Redis"].url)
        system.mqtt.close()
        for role in ("api", "ingest", "soh"):
            options = {"name": role, "http_port": free_port(), "share_group": "all", "requests_per_s": 10**6}
            self.parts[role] = system.start("cloud", "--role", role, **options)
        self.store_url = url
        self.port, self.database = broker.port, stack.enter_context(psycopg.connect(url, autocommit=True))

    def metric(self, role: str, name: str) -> float:
        return float(re.findall(rf"(?m)^{re.escape(name)} (.*)", self.parts[role].rest.get("/metrics").text)[0])

    def number(self, query: Any) -> float:
        return float(self.database.execute(query).fetchall()[0][0])

    def get_s(self, path: str) -> float:
        started_s = time.perf_counter()
        self.parts["api"].rest.get(f"/api/v1/{path}").raise_for_status()
        return time.perf_counter() - started_s

    def latencies_s(self, seconds: float) -> list[float]:
        found, end_s = list[float](), time.monotonic() + seconds
        while time.monotonic() < end_s:
            time.sleep(0.023)
            found.append(self.get_s(f"packs/{pack_id(37 * len(found))}"))
        return found

    def costs(self) -> pd.DataFrame:
        """CPU seconds so far, and megabytes now."""
        rows = {name: until(partial(_cost_of, part.pid)) for name, part in self.parts.items()}
        return pd.DataFrame(rows, ["cpu_s", "mb"]).T

    def sending(self, *load: object, how: Callable[..., None] = send) -> Any:
        before, sender = self.metric("ingest", STATES), SPAWN.Process(target=how, args=(self.port, *load), daemon=True)
        sender.start()
        until(lambda: self.metric("ingest", STATES) > before)
        return sender

    def settle(self) -> None:
        time.sleep(2)
        until(lambda: not self.number("SELECT count(*) FROM cycles WHERE NOT processed"), PATIENCE_S)


def _cost_of(pid: int) -> list[float] | None:
    """None if one of its children ended meanwhile, as Postgres' do."""
    family = [process := psutil.Process(pid), *process.children()]
    try:
        memory = [each.memory_full_info().pss for each in family] if len(family) > 1 else [process.memory_info().rss]
        return [sum(sum(each.cpu_times()[:4]) for each in family), sum(memory) / 1e6]
    except psutil.NoSuchProcess:
        return None


def under_load(rig: Rig, load_s: int) -> None:
    rig.sending(25, PACKS / 5, PACKS / 25).join()  # every pack gets a state, a cycle and a capacity
    rig.settle()
    idle_s, heard = rig.latencies_s(load_s / 10), rig.metric("ingest", STATES)
    sender = rig.sending(load_s, PACKS, CYCLES_PER_S, PACKS)
    loaded_s, lags, costs, began_s = [], [], [rig.costs()], time.monotonic()
    while time.monotonic() - began_s < load_s - 3:
        loaded_s += rig.latencies_s(2)
        lags.append([rig.metric("ingest", "cellgauge_ingest_backlog"), rig.metric("soh", "cellgauge_soh_lag_seconds")])
        costs += [rig.costs()] if len(lags) % 10 == 0 else []
    spent_s, costs = time.monotonic() - began_s, [*costs, rig.costs()]
    sender.join()
    rig.settle()
    (idle_ms, loaded_ms), (backlog, lag_s) = (1000 * np.percentile(x, 99) for x in (idle_s, loaded_s)), np.max(lags, 0)
    weighed = rig.number("SELECT count(*) FROM cycles WHERE processed") - PACKS
    stored_kb = rig.number("SELECT pg_total_relation_size('cycles') + pg_total_relation_size('health')") / 1000
    point_bytes = rig.number("SELECT pg_total_relation_size('history') / count(*) FROM history")
    found = {
        "States taken": f"{rig.metric('ingest', STATES) - heard:,.0f} of {PACKS * load_s:,}",
        "Cycles stored and weighed": f"{weighed:,.0f} of {CYCLES_PER_S * load_s:,}",
        "Most summaries waiting for the database": f"{backlog:.0f}",
        "Longest wait for SOH": f"{lag_s:.1f} s",
        "`GET /packs/{id}`, 99th percentile": f"{loaded_ms:.1f} ms, {loaded_ms / idle_ms:.1f} times its idle figure",
        "Stored": f"{stored_kb / (weighed + PACKS):.0f} kB a cycle, and {point_bytes:.0f} bytes a point of history",
    }
    publish(PAGE, "load", pd.DataFrame(found.items(), columns=["Figure", "Result"]))
    table = pd.DataFrame({"Share of a core, %": 100 * (costs[-1].cpu_s - costs[0].cpu_s) / spent_s})
    table["MB, after a fifth"], table["MB, at the end"] = costs[len(costs) // 5].mb, costs[-1].mb
    publish(PAGE, "costs", table.rename_axis("Process").reset_index(), digits=0)


def ingest_rate(rig: Rig) -> None:
    """States for each second of CPU time, while both hear the same 3,000 a second."""
    count = SPAWN.Value("q", 0)
    (peer := SPAWN.Process(target=bare_subscriber, args=(rig.port, count), daemon=True)).start()
    until(lambda: count.value)  # the retained ones
    sender = rig.sending(25, 3 * PACKS, 0)

    def so_far() -> Any:
        spent_s = [sum(psutil.Process(each.pid).cpu_times()[:2]) for each in (rig.parts["ingest"], peer)]
        return np.array([[rig.metric("ingest", STATES), count.value], spent_s])

    before = so_far()
    time.sleep(20)
    ours, theirs = np.divide(*(so_far() - before))
    sender.join()
    peer.terminate()
    row = {"Ingest, states a second": ours, "Bare subscriber": theirs, "Ratio": f"{ours / theirs:.2f}"}
    publish(PAGE, "rate", pd.DataFrame([row]), digits=0)


def with_more_stored(rig: Rig) -> None:
    """The copies have no traces, which no query reads."""
    paths = [
        "packs/{id}",
        "packs/{id}/cycles?order=newest&limit=10",
        "packs/{id}/soh?order=newest&limit=10",
        "packs",
    ]
    table = pd.DataFrame({"Query": [f"`/{path.partition('?')[0]}`" for path in paths]})
    for step in (1, 2):
        rig.database.execute(
            "INSERT INTO cycles (pack_id, key, cell_type, received_at, measured, processed, figures, summary)"
            " SELECT pack_id, id || '-' || n || '-' || %s::text, cell_type, received_at, measured, true, figures, ''"
            " FROM cycles, generate_series(1, 9) n",
            [step],
        )
        rig.database.execute(
            "INSERT INTO health SELECT pack_id, revision + n * %s, issued_at, capacity"
            " FROM health, generate_series(1, 9) n",
            [100**step],
        )
        rig.database.execute("ANALYZE")
        rig.database.execute("CHECKPOINT")
        times_s = [[rig.get_s(path.format(id=pack_id(37 * n))) for path in paths] for n in range(30)]
        table[f"{rig.number('SELECT count(*) FROM cycles'):,.0f} cycles, ms"] = 1000 * np.median(times_s, axis=0)
    publish(PAGE, "queries", table.assign(Ratio=table.iloc[:, 2] / table.iloc[:, 1]), digits=1)


if __name__ == "__main__":
    with ExitStack() as exits:
        running = Rig(exits)
        under_load(running, int(sys.argv[1]) if sys.argv[1:] else LOAD_S)
        ingest_rate(running)
        with_more_stored(running)
