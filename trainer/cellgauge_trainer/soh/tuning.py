"""Training that starts from a general model."""

import numpy as np

from cellgauge.numerics.arrays import Floats
from cellgauge.numerics.onnx import Inputs
from cellgauge_trainer.descent import Progress, Recipe, fit, unwatched
from cellgauge_trainer.networks.scaled import Scaled
from cellgauge_trainer.soh.examples import Examples
from cellgauge_trainer.soh.forms import soh_network

TUNING_SHARE, TUNING_RATE = 0.25, 1.5e-3
"""Fine-tuning takes this share of a training's steps, at a lower rate."""
HIGHEST_LFP_V = 3.7


def is_lfp(examples: Examples) -> bool:
    """By the voltage under the lighter half of the loads."""
    size, voltage_v = np.abs(examples.curves.c_rate), examples.curves.voltage_v
    return bool(np.quantile(voltage_v[size <= np.median(size)], 0.75) < HIGHEST_LFP_V)


def tune(
    arch: str, exported: bytes, inputs: Inputs, soh: Floats, recipe: Recipe, progress: Progress = unwatched
) -> Scaled:
    def build() -> Scaled:
        network = soh_network(arch, inputs[:2], soh)
        network.load(exported)
        return network

    return fit(build, inputs, soh[:, None], recipe, progress, TUNING_RATE)
