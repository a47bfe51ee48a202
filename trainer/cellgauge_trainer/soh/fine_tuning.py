"""Fine-tuning: training that starts from a general model. The constants were set by hand."""

import numpy as np

from cellgauge.numerics.arrays import Floats
from cellgauge.numerics.onnx import Inputs
from cellgauge_trainer.networks.scaled import Scaled
from cellgauge_trainer.optimisation import Progress, Recipe, fit, no_progress
from cellgauge_trainer.soh.architectures import soh_network
from cellgauge_trainer.soh.examples import Examples

FINE_TUNING_SHARE = 0.25
"""The steps of fine-tuning, over those of a training from scratch."""
FINE_TUNING_RATE = 1.5e-3
"""Its peak learning rate, which is a quarter of the usual one."""
HIGHEST_LFP_V = 3.7
"""LFP's voltage is nearly always below this, and an oxide's is mostly above."""


def is_lfp(examples: Examples) -> bool:
    """Whether the examples are of LFP cells, by the voltage under the lighter half of the loads."""
    size, voltage_v = np.abs(examples.curves.c_rate), examples.curves.voltage_v
    return bool(np.quantile(voltage_v[size <= np.median(size)], 0.75) < HIGHEST_LFP_V)


def fine_tune(
    arch: str, exported: bytes, inputs: Inputs, soh: Floats, recipe: Recipe, progress: Progress = no_progress
) -> Scaled:
    """Fine-tune the network whose ONNX is `exported`. It keeps that network's scaling."""

    def build() -> Scaled:
        network = soh_network(arch, inputs[:2], soh)
        network.load(exported)
        return network

    return fit(build, inputs, soh[:, None], recipe, progress, FINE_TUNING_RATE)
