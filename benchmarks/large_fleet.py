"""Ten thousand packs whose cells are being learnt, beside a thousand under the same load.

It rewrites three tables of docs/scale.md. With any option it is a trial, and only prints them unless told to --write.
"""

import argparse
import math
import time
from collections import defaultdict
from contextlib import ExitStack, closing
from dataclasses import dataclass
from multiprocessing.process import BaseProcess

import numpy as np
import pandas as pd
import psutil

from benchmarks.aged_packs import AgedPacks
from benchmarks.dashboard import Dashboard
from benchmarks.fleet_load import pack_id, send_paced
from benchmarks.manual import publish
from benchmarks.scale import PAGE, PATIENCE_S, STATES, Rig
from cellgauge_store.database import Store
from tests.support.processes import until

PACKS, LOAD_S, STATE_PERIOD_S, CYCLES_PER_S = 10_000, 300, 10, 10
SMALLER, SMALLER_LOAD_S = 10, 60
"""The fleet that it is compared with has so many times fewer packs, and is watched for at most so long."""
ROUND_S, REQUESTS = 5.0, 8
WEIGHED = "SELECT count(*) FROM cycles WHERE processed"
REVISIONS = "SELECT coalesce(sum(revision), 0) FROM learnt_cells"


@dataclass
class Watch:
    """What was seen of one fleet under load."""

    packs: int
    load_s: int
    samples: dict[str, list[float]]
    costs: list[pd.DataFrame]
    watched_s: float
    busy_percent: float
    counts: dict[str, str]


def watch(rig: Rig, fleet: AgedPacks, page: Dashboard, seconds: int, states_per_s: float, cycles_per_s: float) -> Watch:
    def sending(for_s: float, cycles: list[tuple[str, bytes]]) -> BaseProcess:
        load = for_s, fleet.count, fleet.state, states_per_s, iter(cycles), cycles_per_s if cycles else 0
        return rig.sending(*load, how=send_paced)

    warm_s = math.ceil(max(fleet.count / states_per_s, 3))  # every pack is heard, and the networks are loaded
    sending(warm_s, fleet.next_cycles(math.ceil(warm_s * cycles_per_s))).join()
    until(lambda: rig.number("SELECT count(DISTINCT pack_id) FROM history") == fleet.count, PATIENCE_S)
    rig.settle()
    page.first_rows_ms()

    states, weighed, revisions = rig.metric("ingest", STATES), rig.number(WEIGHED), rig.number(REVISIONS)
    cycles, since_at = fleet.next_cycles(math.ceil(seconds * cycles_per_s)), time.time()
    sender, samples = sending(seconds, cycles), defaultdict[str, list[float]](list)
    costs, began_s, _ = [rig.costs()], time.monotonic(), psutil.cpu_percent()
    while time.monotonic() - began_s < seconds - ROUND_S:
        sample(rig, page, fleet.count, samples)
        sent = states_per_s * (time.monotonic() - began_s)
        samples["behind_s"].append((sent - (rig.metric("ingest", STATES) - states)) / states_per_s)
        costs.append(rig.costs())
        time.sleep(ROUND_S - (time.monotonic() - began_s) % ROUND_S)
    spent_s, busy_percent, costs = time.monotonic() - began_s, psutil.cpu_percent(), [*costs, rig.costs()]
    sender.join()
    rig.settle()

    minutes = range(math.ceil(since_at / 60) + 1, int((since_at + seconds) / 60))  # the whole ones, but for the first
    points = rig.number(f"SELECT count(*) FROM history WHERE at >= {60 * minutes.start} AND at < {60 * minutes.stop}")
    taken = rig.number(WEIGHED) - weighed - rig.number("SELECT count(*) FROM refusals")
    counts = {
        "States taken": f"{rig.metric('ingest', STATES) - states:,.0f} of {math.ceil(states_per_s * seconds):,}",
        "Cycles stored and weighed": f"{taken:,.0f} of {len(cycles):,}",
        "New cell models learnt from them": f"{rig.number(REVISIONS) - revisions:,.0f}",
        "Points of history, in whole minutes": f"{points:,.0f} of {len(minutes) * fleet.count:,}",
    }
    return Watch(fleet.count, seconds, samples, costs, spent_s, busy_percent, counts)


def sample(rig: Rig, page: Dashboard, packs: int, samples: dict[str, list[float]]) -> None:
    for _ in range(REQUESTS):
        cursor = pack_id(37 * len(samples["packs"]), max(packs - 100, 1))
        for name, path in (("fleet", "fleet"), ("packs", f"packs?cursor={cursor}")):
            time.sleep(0.08)
            samples[name].append(1000 * rig.get_s(path))
    samples["age_s"].append(rig.parts["api"].rest.read("fleet")["age_s"])
    samples["backlog"].append(rig.metric("ingest", "cellgauge_ingest_backlog"))
    samples["soh_lag_s"].append(rig.metric("soh", "cellgauge_soh_lag_seconds"))
    if len(samples["age_s"]) % 2:  # no oftener, because Chromium shares the cores
        samples["rows"].append(page.first_rows_ms())
        time.sleep(0.5)
        samples["sort"].append(page.sort_ms())


def load_table(seen: Watch) -> pd.DataFrame:
    def most(name: str, unit: str = " s", digits: int = 1) -> str:
        values = np.maximum(seen.samples[name], 0)
        return f"{values.max():.{digits}f}{unit} at most, and {values[-1]:.{digits}f}{unit} at the end"

    found = {"Run": f"{seen.packs:,} packs for {seen.load_s} s"} | seen.counts
    found |= {
        "States are behind by": most("behind_s"),
        "Summaries waiting for the database": most("backlog", "", 0),
        "Wait for SOH": most("soh_lag_s"),
        "Age of `/fleet`'s figures": most("age_s"),
        "The machine is busy": f"{seen.busy_percent:.0f} % of {psutil.cpu_count()} cores, with the sender and Chromium",
    }
    return pd.DataFrame(found.items(), columns=["Figure", "Result"])


def cost_table(seen: Watch) -> pd.DataFrame:
    first, last = seen.costs[0], seen.costs[-1]
    table = pd.DataFrame({"Share of a core, %": 100 * (last.cpu_s - first.cpu_s) / seen.watched_s})
    for title, share in (("after a fifth", 0.2), ("after three fifths", 0.6), ("at the end", 1)):
        table[f"MB, {title}"] = seen.costs[round(share * (len(seen.costs) - 1))].mb
    return table.rename_axis("Process").reset_index()


def time_table(*fleets: Watch) -> pd.DataFrame:
    rows = {
        "`/fleet`": ("fleet", 50),
        "`/fleet`, 90th percentile": ("fleet", 90),
        "A page of 100 of `/packs`": ("packs", 50),
        "The dashboard's first rows": ("rows", 50),
        "Sorting them": ("sort", 50),
    }
    table = pd.DataFrame({"Median time, ms": list(rows)})
    for seen in fleets:
        table[f"{seen.packs:,} packs"] = [np.percentile(seen.samples[name], share) for name, share in rows.values()]
    return table.assign(Ratio=table.iloc[:, 2] / table.iloc[:, 1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--packs", type=int, default=PACKS, help="They send a state every 10 s each.")
    parser.add_argument("--seconds", type=int, default=LOAD_S, help="Of load. At least 10.")
    parser.add_argument("--cycles-per-s", type=float, default=CYCLES_PER_S, help="From all packs together.")
    parser.add_argument("--write", action="store_true", help="Write the tables of a trial too.")
    given, fleets = parser.parse_args(), []
    with ExitStack() as stack:
        rig = Rig(stack)
        fleet = AgedPacks(stack.enter_context(closing(Store(rig.store_url))))
        page = Dashboard(stack, str(rig.parts["api"].rest.base_url))
        for packs, seconds in (
            (given.packs // SMALLER, min(given.seconds, SMALLER_LOAD_S)),
            (given.packs, given.seconds),
        ):
            fleet.grow_to(packs)
            rig.database.execute("VACUUM ANALYZE")  # as for a fleet that grew over days
            rig.database.execute("CHECKPOINT")
            print(f"{packs:,} packs, for {seconds} s.", flush=True)
            fleets.append(watch(rig, fleet, page, seconds, given.packs / STATE_PERIOD_S, given.cycles_per_s))
    is_whole = (given.packs, given.seconds, given.cycles_per_s) == (PACKS, LOAD_S, CYCLES_PER_S)
    for name, table, digits in (
        ("large-load", load_table(fleets[-1]), 1),
        ("large-costs", cost_table(fleets[-1]), 0),
        ("large-times", time_table(*fleets), 1),
    ):
        if is_whole or given.write:
            publish(PAGE, name, table, digits)
        else:
            print(table.round(digits).to_string(index=False), end="\n\n")


if __name__ == "__main__":
    main()
