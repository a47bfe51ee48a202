"""Agents for simulated packs. They are built here because the edge and the simulator do not import each other."""

import zlib
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any

from cellgauge.alerts.monitor import AlertMonitor
from cellgauge.cell.catalogue import load_cell
from cellgauge.errors import CellgaugeError
from cellgauge.estimation.gauge import Gauge
from cellgauge.messages import LearntCell, simulated_id
from cellgauge.numerics.arrays import part_of
from cellgauge_edge.agent import Agent, state_file
from cellgauge_edge.state import describe
from cellgauge_edge.store import AgentStore
from cellgauge_service.settings import AgentSettings, EdgeSettings, FleetSettings
from cellgauge_sim.faults import Fault
from cellgauge_sim.makes import FITTED, IRON_PHOSPHATE, MAKES, NICKEL_RICH, UNTRAINED, Make
from cellgauge_sim.pack import SimulatedPack, make_saved_in

MAKE_OF_PACK = [MAKES[number] for number in (*[FITTED] * 4, NICKEL_RICH, IRON_PHOSPHATE, *[UNTRAINED] * 3)]
"""The make of each pack in a fleet, repeating every nine.

Packs 1 to 4 have a fitted cell, 5 and 6 a cell to be learnt, and 7 to 9 an SOH model to be trained.
"""


def simulated_pack(settings: EdgeSettings) -> SimulatedPack:
    """The pack of `edge --simulate`. With `nmc` or `lfp` and a rating, it is of a make unknown to the agent."""
    faults, make = list(map(Fault.parse, settings.faults)), MAKES[FITTED]
    for each in MAKES[NICKEL_RICH], MAKES[IRON_PHOSPHATE]:
        if each.cell_type == (settings.cell or "").lower() and settings.capacity_ah:
            make = replace(each, rated_ah=settings.parallel * settings.capacity_ah)
    if settings.cell == MAKES[UNTRAINED].cell_type:
        make = MAKES[UNTRAINED]
    return SimulatedPack(zlib.crc32(settings.pack.encode()), settings.cells, settings.rate_hz, faults=faults, make=make)


def fleet_faults(settings: FleetSettings) -> list[Fault]:
    """The parsed `--fault` options. Raises `CellgaugeError` if one names a pack outside the fleet."""
    faults = list(map(Fault.parse, settings.faults))
    for fault in (fault for fault in faults if not 1 <= fault.pack <= settings.packs):
        raise CellgaugeError(f"--fault: there is no pack {fault.pack}. They count from 1 to {settings.packs}.")
    return faults


def fleet_agents(settings: FleetSettings) -> list[Agent]:
    """An agent for each simulated pack of the fleet, not yet running."""
    faults = fleet_faults(settings)
    compile_ahead(settings)

    def agent(number: int) -> Agent:
        own = [fault for fault in faults if fault.pack == number]
        make = _saved_make(settings, simulated_id(number)) or MAKE_OF_PACK[(number - 1) % len(MAKE_OF_PACK)]
        pack = SimulatedPack(settings.seed * 100_000 + number, rate_hz=settings.rate_hz, faults=own, make=make)
        return Agent(
            simulated_id(number), _gauge(pack.cells, make, settings), pack, settings, **simulated_options(pack)
        )

    return [agent(number) for number in range(1, settings.packs + 1)]


def simulated_options(pack: SimulatedPack) -> Mapping[str, Any]:
    """The `Agent` arguments that publish a simulated pack's true state and apply its `offline` fault."""
    return {"beside_state": lambda: {"truth": pack.truth()}, "in_reach": lambda: not pack.is_offline()}


def compile_ahead(settings: AgentSettings) -> None:
    """Run a pack through a few cycles, so that no agent stalls later while numba compiles."""
    for make in MAKES[FITTED], MAKES[NICKEL_RICH]:
        gauge, samples = _gauge(2, make, settings), SimulatedPack(0, cells=2, make=make).read(6 * 3600)
        if gauge.spec.learn:
            gauge.adopt(LearntCell(revision=1, cell=gauge.cell))
        AlertMonitor(gauge.cell, 2).update(gauge.run(samples, lambda summary: None))
        describe(gauge, samples)


def _gauge(cells: int, make: Make, settings: AgentSettings) -> Gauge:
    cell = load_cell(make.cell_type, make.rated_ah)
    return Gauge(cell, cells, settings.filter, gap_s=settings.gap_s, dead_band_a=settings.dead_band_a)


def _saved_make(settings: AgentSettings, pack_id: str) -> Make | None:
    """A pack keeps the make with which it was first started."""
    with closing(AgentStore(state_file(settings, pack_id))) as store:
        return make_saved_in(part_of(store.load() or {}, "source."))
