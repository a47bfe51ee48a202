"""Putting simulated packs behind agents. It is done here because the edge and the simulator never meet."""

import zlib
from collections.abc import Mapping
from typing import Any

from cellgauge.alerts.watch import Watch
from cellgauge.errors import CellgaugeError
from cellgauge.estimation.gauge import Gauge
from cellgauge.messages import simulated_id
from cellgauge_edge.agent import Agent
from cellgauge_edge.state import describe
from cellgauge_service.settings import AgentSettings, EdgeSettings, FleetSettings
from cellgauge_sim.faults import Fault
from cellgauge_sim.pack import CELL_TYPE, SimulatedPack


def simulated_pack(settings: EdgeSettings) -> SimulatedPack:
    faults = list(map(Fault.parse, settings.faults))
    return SimulatedPack(zlib.crc32(settings.pack.encode()), settings.cells, settings.rate_hz, faults=faults)


def fleet_faults(settings: FleetSettings) -> list[Fault]:
    faults = list(map(Fault.parse, settings.faults))
    for fault in (fault for fault in faults if not 1 <= fault.pack <= settings.packs):
        raise CellgaugeError(f"--fault: there is no pack {fault.pack}. They count from 1 to {settings.packs}.")
    return faults


def fleet_agents(settings: FleetSettings) -> list[Agent]:
    faults = fleet_faults(settings)
    compile_ahead(settings)

    def agent(number: int) -> Agent:
        own = [fault for fault in faults if fault.pack == number]
        pack = SimulatedPack(settings.seed * 100_000 + number, rate_hz=settings.rate_hz, faults=own)
        return Agent(simulated_id(number), _gauge(pack, settings), pack, settings, **simulated_options(pack))

    return [agent(number) for number in range(1, settings.packs + 1)]


def simulated_options(pack: SimulatedPack) -> Mapping[str, Any]:
    """For the `Agent` of a simulated pack."""
    return {"beside_state": lambda: {"truth": pack.truth()}, "in_reach": lambda: not pack.is_offline()}


def compile_ahead(settings: AgentSettings) -> None:
    """Run a pack through a few cycles, so that no agent stalls later while numba compiles."""
    pack = SimulatedPack(0, cells=2)
    gauge, samples = _gauge(pack, settings), pack.read(6 * 3600)
    Watch(gauge.cell, 2).take(gauge.run(samples, lambda summary: None))
    describe(gauge, samples)


def _gauge(pack: SimulatedPack, settings: AgentSettings) -> Gauge:
    return Gauge(CELL_TYPE, pack.cells, settings.filter, gap_s=settings.gap_s, dead_band_a=settings.dead_band_a)
