"""The networks' speed, beside eager torch in the same run. It rewrites tables of docs/speed.md."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import torch

from benchmarks.manual import publish
from benchmarks.speed import CELL, PAGE, cpu_s
from cellgauge.estimation.estimator import Estimator
from cellgauge.filters import net
from cellgauge.health.curves import Curves
from cellgauge.health.model import GENERAL, load_model
from cellgauge.numerics.onnx import Inputs, Network
from cellgauge.offline.replay import find_cycles
from cellgauge_sim.pack import SimulatedPack
from cellgauge_trainer.networks.scaled import Scaled
from cellgauge_trainer.networks.soc_soe import SocSoeNet
from cellgauge_trainer.soh.architectures import soh_network

REPEATS = 15


def ratio(peer: Callable[[], object], ours: Callable[[], object]) -> float:
    """The median speed-up of `ours` over `peer`, in CPU time."""
    pairs = [[cpu_s(lambda: [work() for _ in range(10)]) for work in (peer, ours)] for _ in range(REPEATS)]  # noqa: B023
    return float(np.median([theirs / mine for theirs, mine in pairs]))


def in_torch(core: torch.nn.Module, inputs: Inputs, outputs: int = 1) -> Scaled:
    """A torch network with fresh weights, which take as long as trained ones."""
    return Scaled(core, inputs, np.zeros((2, outputs)), [1.0] * inputs.shape[1]).eval()


def cloud(cells: int) -> float:
    """The speed-up of both SOH networks on one cycle of a pack."""
    summary = find_cycles(SimulatedPack(1, cells=cells).read(4 * 3600), None, CELL.capacity_ah)[0]
    inputs, model = Curves.of(summary).inputs(), load_model(GENERAL[False])
    ours = [Network(content, arch, *inputs.shape[1:]) for arch, content in model.files.items()]
    peers = [soh_network(arch, inputs, np.zeros(2)).eval() for arch in model.archs]
    return ratio(lambda: [each.predict(inputs) for each in peers], lambda: [each(inputs) for each in ours])


def edge(cells: int) -> float:
    """The speed-up of SOC-SOE-Net on one window of a pack."""
    inputs = np.random.default_rng(0).normal(size=(cells, len(net.CHANNELS), net.SLOTS)).astype(np.float32)
    ours = Network(CELL.networks["soc"].content, "soc", len(net.CHANNELS), net.SLOTS, len(net.OUTPUTS))
    peer = in_torch(SocSoeNet(*inputs.shape[1:]), inputs, len(net.OUTPUTS))
    return ratio(partial(peer.predict, inputs), partial(ours, inputs))


def period(cells: int) -> list[object]:
    """Wall-clock time of `Estimator.step`, with samples so far apart that the network runs in every one."""
    samples, estimator, spent_s = SimulatedPack(1, cells=cells).read(1500), Estimator(CELL, cells, "net"), []
    for row in range(0, len(samples), int(net.SLOT_S)):
        started_s = time.perf_counter()
        estimator.step(samples.time_s[row], samples.current_a[row], samples.voltage_v[row], samples.temperature_c[row])
        spent_s.append(time.perf_counter() - started_s)
    return [cells, f"{np.median(spent_s[2:]):.2%}", f"{max(spent_s[2:]):.2%}"]


def main() -> None:
    """Rewrite both tables."""
    torch.set_num_threads(1)
    timers = {"CNN-GRU-AM and SOH-Net": cloud, "SOC-SOE-Net": edge}
    rows = [{"Networks": name} | {str(n): timer(n) for n in (1, 16, 96, 512)} for name, timer in timers.items()]
    publish(PAGE, "torch", pd.DataFrame(rows), digits=1)
    publish(
        PAGE, "period", pd.DataFrame(map(period, (16, 96, 512)), columns=["Cells", "Median step", "Slowest of 300"])
    )


if __name__ == "__main__":
    main()
