"""What learning a cell costs the cloud's SOH worker, on Postgres. It rewrites one table of docs/scale.md."""

import time
from collections.abc import Sequence
from contextlib import ExitStack

import pandas as pd

from benchmarks.manual import publish
from benchmarks.scale import PAGE, Rig
from cellgauge.cell.catalogue import load_cell
from cellgauge.messages import CycleSummary
from cellgauge.offline.replay import find_cycles
from cellgauge_sim.makes import MAKES, NICKEL_RICH
from cellgauge_sim.pack import SimulatedPack
from tests.support.processes import until
from tests.support.system import Listener

DAYS, FIRST_DAYS, AT_ONCE, IDLE_S = 30, 2, 50, 20


def simulated_month() -> list[CycleSummary]:
    """Of 16 cells at 10 s, from an agent that knows only the chemistry."""
    make = MAKES[NICKEL_RICH]
    samples = SimulatedPack(1, rate_hz=0.1, make=make).read(DAYS * 86400)
    return find_cycles(samples, load_cell(make.cell_type, make.rated_ah), make.rated_ah)


def worker_cpu_s(rig: Rig, agent: Listener, pack_id: str, cycles: Sequence[CycleSummary], at_once: int) -> float:
    """Each lot is sent when the one before it has been weighed."""
    weighed = f"SELECT count(*) FROM cycles WHERE processed AND pack_id = '{pack_id}'"
    before_s, earlier = rig.costs().cpu_s["soh"], rig.number(weighed)
    for first in range(0, len(cycles), at_once):
        for cycle in (lot := cycles[first : first + at_once]):
            agent.publish(pack_id, "cycles", cycle.encode())
        sent = earlier + first + len(lot)
        until(lambda sent=sent: rig.number(weighed) == sent, 600)
    return float(rig.costs().cpu_s["soh"] - before_s)


def main() -> None:
    month = simulated_month()
    first = sum(cycle.end_s < FIRST_DAYS * 86400 for cycle in month)
    with ExitStack() as stack:
        rig = Rig(stack)
        stack.callback((agent := Listener(rig.port)).close)
        worker_cpu_s(rig, agent, "warm", month[:2], 1)
        first_s, later_s = (worker_cpu_s(rig, agent, "live", days, 1) for days in (month[:first], month[first:]))
        began_s = time.monotonic()
        backlog_s, waited_s = worker_cpu_s(rig, agent, "away", month, AT_ONCE), time.monotonic() - began_s
        idle_from_s = rig.costs().cpu_s["soh"]
        time.sleep(IDLE_S)
        idle_share = (rig.costs().cpu_s["soh"] - idle_from_s) / IDLE_S
        stored_kb = rig.number("SELECT avg(length(summary)) FROM cycles") / 1e3
        learnt_kb = rig.number("SELECT max(length(learnt)) FROM installations") / 1e3
    full_cycles = sum(cycle.moved_cycles for cycle in month)
    found = {
        "The pack's use": f"{len(month) / DAYS:.0f} cycles and {full_cycles / DAYS:.1f} equivalent full cycles a day",
        "CPU for a day's cycles, as they come": f"{(first_s + later_s) / DAYS:.2f} s",
        f"The same in the first {FIRST_DAYS} days, when the cell is fitted most often": f"{first_s / FIRST_DAYS:.2f} s",
        "CPU for a day's cycles in a backlog": f"{backlog_s / DAYS:.2f} s",
        "The process with nothing to do": f"{100 * idle_share:.1f} % of a core",
        "A month's backlog is worked in": f"{waited_s:.0f} s",
        "Sent": f"{sum(len(cycle.encode()) for cycle in month) / DAYS / 1e6:.2f} MB of cycles a day",
        "Stored": f"{stored_kb:.0f} kB a cycle, and {learnt_kb:.0f} kB for what has been learnt",
    }
    publish(PAGE, "learning", pd.DataFrame(found.items(), columns=["Figure", "Result"]))


if __name__ == "__main__":
    main()
