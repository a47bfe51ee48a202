"""A made-up past, written straight into a store."""

import math
import time
from contextlib import closing, contextmanager

from cellgauge.messages import Capacity, State
from cellgauge_store import history, issued, packs
from cellgauge_store.database import Store
from tests.support.data import state_of

HOUR_S, DAY_S = 3600, 86400
WEAK = 3
"""The cell of `daily` that sags, runs warm and fades."""


@contextmanager
def writing(system):
    (system.folder / "data").mkdir(exist_ok=True)
    with closing(Store(system.store_url)) as store:
        store.migrate()
        with store.writing() as connection:
            yield connection


def this_hour():
    return int(time.time()) // HOUR_S * HOUR_S


def state_with(time_s, voltage_v, temperature_c=None, soc=None, estimated=None, **fields):
    """From a list of voltages, and lists or nothing for the rest."""
    state = state_of(0.5, len(voltage_v), time_s=time_s, **{"voltage_v": sum(filter(None, voltage_v))} | fields)
    given = {"voltage_v": voltage_v, "temperature_c": temperature_c, "soc": soc, "temperature_estimated": estimated}
    state["cells"] |= {name: each for name, each in given.items() if each}
    return State.model_validate(state | ({"soc": min(soc)} if soc else {}))


def daily(at, cells=8):
    """A house battery that is filled and emptied once a day."""
    phase = 2 * math.pi * at / DAY_S
    level, amperes = 0.55 + 0.35 * math.sin(phase), 4.6 * math.cos(phase) + math.sin(at / 700)
    soc = [round(level + 0.004 * n - 0.08 * (n == WEAK), 4) for n in range(1, cells + 1)]
    celsius = [round(22 + 3 * math.cos(phase) + 0.2 * n + 4 * (n == WEAK), 2) for n in range(1, cells + 1)]
    volts = [round(3.4 + 0.7 * each + 0.004 * amperes, 3) for each in soc]
    return state_with(at, volts, celsius, soc, current_a=round(amperes, 2), soc_std=0.01)


def add_points(connection, pack_id, states, **changes):
    """`states` are by the server's time, in order."""
    packs.register(connection, pack_id)
    times = list(states)
    points = [history.point(pack_id, at, last, states[at]) for last, at in zip([-1, *times], times, strict=False)]
    history.add(connection, [point | changes for point in points])


def add_health(connection, pack_id, sohs, first=1, **fields):
    """`sohs` has each cell's, by the pack's time. Cells are of 50 Ah."""
    packs.register(connection, pack_id)
    capacities = [
        Capacity(
            revision=revision,
            time_s=time_s,
            cells={"soh": soh, "capacity_ah": [50 * each for each in soh], "capacity_std_ah": [0.25] * len(soh)},
            **fields,
        )
        for revision, (time_s, soh) in enumerate(sohs.items(), first)
    ]
    issued.add_revisions(connection, pack_id, capacities)
