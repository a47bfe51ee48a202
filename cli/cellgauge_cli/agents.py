"""Putting a source, a gauge and an agent together. It is done here because the edge and the simulator never meet."""

import zlib
from typing import Any

from cellgauge.errors import CellgaugeError
from cellgauge.gauge import Gauge
from cellgauge_cli.options import read
from cellgauge_edge.agent import Agent
from cellgauge_edge.log_source import LogSource
from cellgauge_edge.state import describe
from cellgauge_service.settings import AgentSettings, EdgeSettings, FleetSettings
from cellgauge_sim.pack import CELL_TYPE, SimulatedPack


def edge_agent(settings: EdgeSettings) -> Agent:
    if bool(settings.log) == settings.simulate:
        raise CellgaugeError("Give the agent one source: --log FILE or --simulate.")
    start = {"initial_soc": settings.initial_soc, "capacity_ah": settings.capacity_ah}
    if not settings.log:
        pack = SimulatedPack(zlib.crc32(settings.pack.encode()), settings.cells, settings.rate_hz)
        return _simulated(
            settings.pack, pack, _gauge(settings.cell or CELL_TYPE, pack.cells, settings, **start), settings
        )
    if not settings.cell:
        raise CellgaugeError("Give --cell, or set CELLGAUGE_CELL: a cell file, or a name from `cellgauge cells`.")
    source = LogSource(read(settings.log, settings.discharge_positive).samples, settings.gap_s)
    return Agent(settings.pack, _gauge(settings.cell, source.cells, settings, **start), source, settings)


def fleet_agents(settings: FleetSettings) -> list[Agent]:
    compile_ahead(settings)
    agents = []
    for number in range(1, settings.packs + 1):
        pack = SimulatedPack(settings.seed * 100_000 + number, rate_hz=settings.rate_hz)
        agents.append(_simulated(f"pack-{number:02}", pack, _gauge(CELL_TYPE, pack.cells, settings), settings))
    return agents


def compile_ahead(settings: AgentSettings) -> None:
    """Run a pack through a few cycles, so that no agent stalls later while numba compiles."""
    pack = SimulatedPack(0, cells=2)
    gauge, samples = _gauge(CELL_TYPE, pack.cells, settings), pack.read(6 * 3600)
    gauge.run(samples, lambda summary: None)
    describe(gauge, samples, 0, [])


def _gauge(cell: str, cells: int, settings: AgentSettings, **start: Any) -> Gauge:
    return Gauge(cell, cells, settings.filter, gap_s=settings.gap_s, dead_band_a=settings.dead_band_a, **start)


def _simulated(pack_id: str, pack: SimulatedPack, gauge: Gauge, settings: AgentSettings) -> Agent:
    return Agent(pack_id, gauge, pack, settings, lambda: {"truth": pack.truth()})
