"""Fill numba's cache, so that neither an image's services nor the tests' processes compile. It needs no extra."""

from importlib.util import find_spec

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
    for name in filters_of(cell if find_spec("onnxruntime") else cell.model_copy(update={"networks": {}})):
        Watch(cell, 1).take((gauge := Gauge(cell, 1, name)).run(samples[:100]))
        _ = gauge.pack


if __name__ == "__main__":
    main()
