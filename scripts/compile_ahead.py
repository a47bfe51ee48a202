"""Fill numba's cache, so that neither an image's services nor the tests' processes compile. It needs the edge extra."""

from cellgauge.cell.catalogue import load_cell
from cellgauge.estimation.gauge import Gauge
from cellgauge.filters.catalogue import filters_of
from cellgauge.offline.replay import find_cycles
from cellgauge_cli.agents import compile_ahead
from cellgauge_service.settings import AgentSettings
from cellgauge_sim.pack import CELL_TYPE, SimulatedPack


def main() -> None:
    cell = load_cell(CELL_TYPE)
    find_cycles(SimulatedPack(0, cells=1).read(3 * 86400), cell, cell.capacity_ah)
    compile_ahead(AgentSettings(filter="default"))
    for name in filters_of(cell):
        Gauge(cell, 1, name).run(SimulatedPack(0, cells=1).read(100))


if __name__ == "__main__":
    main()
