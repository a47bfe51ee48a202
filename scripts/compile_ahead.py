"""Fill numba's cache, so that the tests' processes do not each compile the same code. It needs no extra."""

from cellgauge.alerts.watch import Watch
from cellgauge.cell.catalogue import load_cell
from cellgauge.estimation.gauge import Gauge
from cellgauge.filters.catalogue import filters_of
from cellgauge.offline.replay import find_cycles
from cellgauge_sim.pack import CELL_TYPE, SimulatedPack


def main() -> None:
    cell, samples = load_cell(CELL_TYPE), SimulatedPack(0, cells=1).read(8 * 3600)
    find_cycles(samples, cell, cell.capacity_ah)
    find_cycles(samples, load_cell("nmc", cell.capacity_ah), cell.capacity_ah)
    for name in filters_of(cell):
        Watch(cell, 1).take(Gauge(cell, 1, name).run(samples[:100]))


if __name__ == "__main__":
    main()
