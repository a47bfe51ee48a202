"""Putting simulated packs behind agents. It is done here because the edge and the simulator never meet."""

import zlib

from cellgauge.gauge import Gauge
from cellgauge.messages import simulated_id
from cellgauge_edge.agent import Agent
from cellgauge_edge.state import describe
from cellgauge_service.settings import AgentSettings, EdgeSettings, FleetSettings
from cellgauge_sim.pack import CELL_TYPE, SimulatedPack


def simulated_pack(settings: EdgeSettings) -> SimulatedPack:
    return SimulatedPack(zlib.crc32(settings.pack.encode()), settings.cells, settings.rate_hz)


def fleet_agents(settings: FleetSettings) -> list[Agent]:
    compile_ahead(settings)

    def agent(number: int) -> Agent:
        pack = SimulatedPack(settings.seed * 100_000 + number, rate_hz=settings.rate_hz)
        return Agent(simulated_id(number), _gauge(pack, settings), pack, settings, lambda: {"truth": pack.truth()})

    return [agent(number) for number in range(1, settings.packs + 1)]


def compile_ahead(settings: AgentSettings) -> None:
    """Run a pack through a few cycles, so that no agent stalls later while numba compiles."""
    pack = SimulatedPack(0, cells=2)
    gauge, samples = _gauge(pack, settings), pack.read(6 * 3600)
    gauge.run(samples, lambda summary: None)
    describe(gauge, samples, 0, [], [])


def _gauge(pack: SimulatedPack, settings: AgentSettings) -> Gauge:
    return Gauge(CELL_TYPE, pack.cells, settings.filter, gap_s=settings.gap_s, dead_band_a=settings.dead_band_a)
