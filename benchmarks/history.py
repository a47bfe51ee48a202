"""What history costs to keep, to thin and to read, on made-up readings. It rewrites the table of docs/history.md."""

import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pandas as pd
import psutil

from benchmarks.manual import publish
from cellgauge_store import history
from cellgauge_store.tables.readings import RANGED
from tests.support import servers
from tests.support.past import DAY_S, HOUR_S, add_points, daily, this_hour, writing
from tests.support.system import System

CELLS, YEARS, PACKS = 16, 10, 1000


def stored_bytes(system: Any) -> int:
    with writing(system) as connection:
        if connection.dialect.name == "postgresql":
            return connection.exec_driver_sql("SELECT pg_total_relation_size('history')").scalar_one()
        pages = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
        return connection.exec_driver_sql(pages).scalar_one()


def keeping(system: Any) -> dict[str, str]:
    """A fleet's hour, written a minute at a time as it comes, and thinned."""
    start_at, before, making_s = this_hour() - 3 * DAY_S, stored_bytes(system), 0.0
    for at in range(start_at, start_at + HOUR_S, 60):
        state, began_s = daily(at, CELLS), time.process_time()
        points = [history.point(f"pack-{n:04}", at, at - 60, state) for n in range(PACKS)]
        making_s += time.process_time() - began_s
        with writing(system) as connection:
            history.add(connection, points)
    point_bytes, thinning_s, done = (stored_bytes(system) - before) / (60 * PACKS), 0.0, False
    while not done:
        with writing(system) as connection:
            began_s = time.perf_counter()
            done = history.prune(connection, time.time(), 36500)
            thinning_s += time.perf_counter() - began_s
    return {
        "Making a point": f"{1e6 * making_s / (60 * PACKS):.0f} µs",
        "A point, with its indexes": f"{point_bytes:.0f} bytes",
        "A pack's day, at one a minute": f"{1440 * point_bytes / 1000:.0f} kB",
        f"Thinning an hour of {PACKS:,} packs": f"{thinning_s:.1f} s",
    }


def reading(system: Any) -> dict[str, str]:
    times, before = range(this_hour() - YEARS * 365 * DAY_S, this_hour(), HOUR_S), stored_bytes(system)
    extremes = {f"{end}_{name}": 1.0 for name in RANGED for end in ("min", "max")}
    for first in range(0, len(times), 8760):
        with writing(system) as connection:
            add_points(connection, "old", {at: daily(at, CELLS) for at in times[first : first + 8760]}, **extremes)
    found = {"A pack's day, once thinned": f"{24 * (stored_bytes(system) - before) / len(times) / 1000:.1f} kB"}
    cloud = system.start("cloud", history_days=36500)
    idle_bytes = psutil.Process(cloud.pid).memory_info().rss

    def fetch_s(path: str) -> float:
        began_s = time.perf_counter()
        system.rest.get(f"/api/v1/packs/old/{path}", timeout=300).raise_for_status()
        return time.perf_counter() - began_s

    for name, path in (("The pack's chart", "history"), ("A cell's chart", "cells/3/history")):
        for span, days in (("90 days", 90), (f"{YEARS} years", YEARS * 365)):
            query = f"{path}?since={this_hour() - days * DAY_S}&step_s={days * DAY_S // 900}&limit=1000"
            found[f"{name} of {span}"] = f"{min(fetch_s(query) for _ in range(3)):.2f} s"
    for name in ("CSV", "Parquet"):
        took_s = fetch_s(f"history.{name.lower()}?cells=true")
        peak_kb = int(Path(f"/proc/{cloud.pid}/status").read_text().partition("VmHWM:")[2].split()[0])
        grown_mb = (1024 * peak_kb - idle_bytes) / 1e6
        found[f"{YEARS} years with cells as {name}"] = f"{took_s:.0f} s, and {grown_mb:.0f} MB more memory"
    cloud.stop()
    return found


def main() -> None:
    columns = {}
    for name in ("SQLite", "Postgres"):
        with tempfile.TemporaryDirectory() as place, ExitStack() as stack:
            folder, url = Path(place), ""
            if name == "Postgres":
                postgres = servers.Postgres(Path(stack.enter_context(tempfile.TemporaryDirectory())))
                stack.callback(postgres.stop)
                url = postgres.new_database()
            broker = servers.nats(folder)
            stack.callback(broker.stop)
            system = System(stack, folder, broker, url)
            read = reading(system)  # first, for it would fill the room that thinning frees
            columns[name] = keeping(system) | read
    publish("history.md", "history", pd.DataFrame(columns).reset_index(names="Figure"))


if __name__ == "__main__":
    main()
