"""Training PINE-Bi-GRU for a cell, on logs that have both its surface temperature and the ambient.

The constants were set by hand, with the Panasonic runs of docs/temperature.md in view.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cellgauge.cell.schema import Cell
from cellgauge.errors import CellgaugeError
from cellgauge.estimation.thermometer import AMBIENT, DRIFT, SLOT_S, Features
from cellgauge.logs.log import Log
from cellgauge.numerics.arrays import Floats
from cellgauge.numerics.onnx import Inputs
from cellgauge.signals.samples import GAP_S
from cellgauge.signals.screening import Screen, Steps
from cellgauge_trainer.networks.pine import PineBiGru, partial_correlations
from cellgauge_trainer.networks.scaled import Scaled
from cellgauge_trainer.optimisation import Progress, Recipe, fit, no_progress
from cellgauge_trainer.windowed import MAX_WINDOWS, held_out, sampled, with_network

MIN_INPUT_SCALES = (0.1, 10.0, 0.05, 0.1, 0.1, 0.02, 0.5)
"""The least scale of each of the thermometer's `CHANNELS`, in that channel's unit."""
MIN_WINDOWS = 50
"""The fewest windows that are trained on."""
DRIFTING_REPEATS = 4
"""How often a window with a drifting ambient is repeated, if such are few. Tests seldom drift, and service does."""
AMBIENT_STD_K = 2.0
"""The noise added to the ambient, so that a chamber's few set-points, each with its own sensor error, are not learnt.
"""


def add_temperature_network(
    cell: Cell, logs: Sequence[Log], recipe: Recipe, gap_s: float = GAP_S, progress: Progress = no_progress
) -> Cell:
    """The cell with a PINE-Bi-GRU that predicts how far its surface is above the ambient, in kelvin."""
    rng = np.random.default_rng(recipe.seed)
    training, held = held_out(logs, [True] * len(logs))
    inputs, rise_k = _windows(cell, training, gap_s, rng)
    if len(inputs) < MIN_WINDOWS:
        raise CellgaugeError(
            "The logs hold too few samples that have a voltage and a temperature_c. Add a drive cycle."
        )
    drifting = np.abs(inputs[:, DRIFT]).max(axis=1) > 0.5
    rows = np.repeat(np.arange(len(inputs)), np.where(drifting & (drifting.mean() < 0.2), DRIFTING_REPEATS, 1))
    inputs, rise_k = inputs[rows], rise_k[rows]
    inputs[:, AMBIENT] += rng.normal(0, AMBIENT_STD_K, (len(inputs), 1))
    correlations = partial_correlations(inputs.mean(axis=2), rise_k[:, 0])
    network = fit(
        lambda: Scaled(PineBiGru(correlations), inputs, rise_k, MIN_INPUT_SCALES), inputs, rise_k, recipe, progress
    )
    error = None
    if held:
        unseen, truth_k = _windows(cell, held, gap_s, rng)
        error = network.predict(unseen)[0] - truth_k if len(unseen) else None
    return with_network(cell, "temperature", network, inputs, SLOT_S, [log.name for log in training], rise_k, error)


def without_sensor(cell: Cell, log: Log, gap_s: float = GAP_S) -> tuple[Steps, Floats]:
    """The first cell's steps as if it had no sensor, and its measured rise over the ambient, (samples,) in K."""
    samples = log.samples.of_cell(0)
    if np.isnan(samples.temperature_c).all():
        raise CellgaugeError(f"{log.name}: has no column temperature_c, which is what the network is to learn.")
    if samples.ambient_c is None:
        raise CellgaugeError(f"{log.name}: has no column ambient_c. Add one; a chamber's set-point will do.")
    steps = Screen(1, cell.capacity_ah, gap_s)(replace(samples, temperature_c=np.full((len(samples), 1), np.nan)))
    rise_k = (samples.temperature_c - steps.temperature_c)[:, 0]
    return steps, np.where(np.abs(rise_k) < 60, rise_k, np.nan)


def _windows(cell: Cell, logs: Sequence[Log], gap_s: float, rng: np.random.Generator) -> tuple[Inputs, Floats]:
    """Windows and their labels, (rows, 1). A prediction stands for a slot, so its label is half a slot later."""
    inputs, labels = [], []
    for log in logs:
        steps, rise_k = without_sensor(cell, log, gap_s)
        known, clock_s = np.isfinite(rise_k), (steps.string["step_s"] + steps.string["gap_s"]).cumsum()
        rows, drawn = sampled(Features(cell, 1).slide(steps), known, MAX_WINDOWS // 3 // len(logs), rng)
        inputs.append(drawn)
        labels.append(np.interp(clock_s[rows] + SLOT_S / 2, clock_s[known], rise_k[known]) if len(rows) else [])
    return np.concatenate(inputs), np.concatenate(labels)[:, None]
