"""Training PINE-Bi-GRU for a cell, on logs that have both its surface temperature and the ambient."""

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
from cellgauge_trainer.descent import Progress, Recipe, fit, unwatched
from cellgauge_trainer.networks.pine import PineBiGru, partial_correlations
from cellgauge_trainer.networks.scaled import Scaled
from cellgauge_trainer.windowed import MOST_WINDOWS, held_out, sampled, with_network

LEAST_SPREADS = (0.1, 10.0, 0.05, 0.1, 0.1, 0.02, 0.5)
LEAST_WINDOWS = 50
DRIFTING_COUNTS = 4
"""Tests seldom let the ambient drift, and service does. Where such windows are few, each counts so many times."""
AMBIENT_STD_K = 2.0
"""Chambers have a few set-points, and a sensor that reads a little off at each. Blurred, they cannot be told apart."""


def add_temperature_network(
    cell: Cell, logs: Sequence[Log], recipe: Recipe, gap_s: float = GAP_S, progress: Progress = unwatched
) -> Cell:
    rng = np.random.default_rng(recipe.seed)
    training, held = held_out(logs, [True] * len(logs))
    inputs, rise_k = _windows(cell, training, gap_s, rng)
    if len(inputs) < LEAST_WINDOWS:
        raise CellgaugeError(
            "The logs hold too few samples that have a voltage and a temperature_c. Add a drive cycle."
        )
    drifting = np.abs(inputs[:, DRIFT]).max(axis=1) > 0.5
    rows = np.repeat(np.arange(len(inputs)), np.where(drifting & (drifting.mean() < 0.2), DRIFTING_COUNTS, 1))
    inputs, rise_k = inputs[rows], rise_k[rows]
    inputs[:, AMBIENT] += rng.normal(0, AMBIENT_STD_K, (len(inputs), 1))
    correlations = partial_correlations(inputs.mean(axis=2), rise_k[:, 0])
    network = fit(
        lambda: Scaled(PineBiGru(correlations), inputs, rise_k, LEAST_SPREADS), inputs, rise_k, recipe, progress
    )
    error = None
    if held:
        unseen, truth_k = _windows(cell, held, gap_s, rng)
        error = network.answer(unseen)[0] - truth_k if len(unseen) else None
    return with_network(cell, "temperature", network, inputs, SLOT_S, [log.name for log in training], rise_k, error)


def without_sensor(cell: Cell, log: Log, gap_s: float = GAP_S) -> tuple[Steps, Floats]:
    """The first cell's steps as they would be with the ambient alone, and what its sensor read above that."""
    samples = log.samples.of_cell(0)
    if np.isnan(samples.temperature_c).all():
        raise CellgaugeError(f"{log.name}: has no column temperature_c, which is what the network is to learn.")
    if samples.ambient_c is None:
        raise CellgaugeError(f"{log.name}: has no column ambient_c. Add one; a chamber's set-point will do.")
    steps = Screen(1, cell.capacity_ah, gap_s)(replace(samples, temperature_c=np.full((len(samples), 1), np.nan)))
    rise_k = (samples.temperature_c - steps.temperature_c)[:, 0]
    return steps, np.where(np.abs(rise_k) < 60, rise_k, np.nan)


def _windows(cell: Cell, logs: Sequence[Log], gap_s: float, rng: np.random.Generator) -> tuple[Inputs, Floats]:
    """An answer stands until the next, so its label is the rise half a slot on."""
    inputs, labels = [], []
    for log in logs:
        steps, rise_k = without_sensor(cell, log, gap_s)
        known, clock_s = np.isfinite(rise_k), (steps.pack["step_s"] + steps.pack["gap_s"]).cumsum()
        rows, drawn = sampled(Features(cell, 1).slide(steps), known, MOST_WINDOWS // 3 // len(logs), rng)
        inputs.append(drawn)
        labels.append(np.interp(clock_s[rows] + SLOT_S / 2, clock_s[known], rise_k[known]) if len(rows) else [])
    return np.concatenate(inputs), np.concatenate(labels)[:, None]
