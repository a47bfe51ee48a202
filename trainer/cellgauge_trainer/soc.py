"""Training SOC-SOE-Net for a cell, and tuning the Kalman filter behind it."""

from collections.abc import Sequence

import numpy as np

from cellgauge.cell.schema import Cell
from cellgauge.cell.simulation import load_voltage_v
from cellgauge.cell.tables import SOC_GRID, Tables, stored_energy_v, tabulate
from cellgauge.filters.catalogue import method_named
from cellgauge.filters.net import CHANNELS, SLOT_S, SLOTS, channels
from cellgauge.fitting.runs import Run
from cellgauge.fitting.tuning import tuned
from cellgauge.numerics.arrays import Floats
from cellgauge.numerics.onnx import Inputs
from cellgauge.numerics.windows import Windows
from cellgauge_trainer.descent import Progress, Recipe, fit, unwatched, within
from cellgauge_trainer.networks.scaled import Scaled
from cellgauge_trainer.networks.soc_soe import SocSoeNet
from cellgauge_trainer.windowed import MOST_WINDOWS, held_out, sampled, with_network

LEAST_SPREADS = (0.1, 0.05, 10.0)
AGED_SHARE, LOWEST_SOH, RESISTANCE_PER_FADE = 0.3, 0.7, (1.5, 3.0)
"""Logs of one age teach no ageing factors. So this share is remade by the cell's model, as if of an older cell."""
OPENING_SHARE = 0.1
"""Of the windows, so many are cut short, as those of a log's first minutes are."""
TUNING_STEPS = 60_000


def add_soc_network(cell: Cell, runs: Sequence[Run], recipe: Recipe, progress: Progress = unwatched) -> Cell:
    """The Kalman filter is tuned on runs that the network has not seen, or it would trust the network too much."""
    tables, rng = tabulate(cell), np.random.default_rng(recipe.seed)
    training, held = held_out(runs, [run.lively for run in runs])
    inputs, labels = _disturbed(*_windows(cell, tables, training, MOST_WINDOWS, rng), rng)
    network = fit(
        lambda: Scaled(SocSoeNet(len(CHANNELS), SLOTS), inputs, labels, LEAST_SPREADS),
        *(inputs, labels, recipe, within(progress, 0, 0.9)),
    )
    error = None
    if held:
        unseen, truth = _windows(cell, tables, held, MOST_WINDOWS // 10, rng)
        error = network.answer(unseen[:, :-1].copy())[0][:, 0] - truth[:, 0]
    cell = with_network(cell, "soc", network, inputs, SLOT_S, [run.log for run in training], labels, error)
    tuning = tuned(method_named("net").for_cell(cell), tables, held or training, lambda: progress(0.95), TUNING_STEPS)
    progress(1)
    return cell.model_copy(update={"tuning": cell.tuning | {"net": tuning}})


def _windows(
    cell: Cell, tables: Tables, runs: Sequence[Run], count: int, rng: np.random.Generator
) -> tuple[Inputs, Floats]:
    """With a last channel for the voltage across the resistances; and their SOC, SOE and SOH."""
    energy_v, inputs, labels = stored_energy_v(tables), [], []
    for run in runs:
        steps = run.steps()
        values = np.dstack([channels(steps, cell.capacity_ah), load_voltage_v(tables, steps, run.soc)[:, None]])
        windows = Windows(1, [False] * values.shape[2], SLOTS, SLOT_S).slide(steps.pack, values)
        rows, drawn = sampled(windows, np.ones(len(run), bool), count // len(runs), rng)
        soc = run.soc[rows].clip(0, 1)
        soe = np.interp(soc, SOC_GRID, energy_v / energy_v[-1])
        inputs.append(drawn)
        labels.append(np.column_stack([soc, soe, np.full(len(soc), run.capacity_ah / cell.capacity_ah)]))
    return np.concatenate(inputs), np.concatenate(labels)


def _disturbed(windows: Inputs, labels: Floats, rng: np.random.Generator) -> tuple[Inputs, Floats]:
    """Aged, read by sensors with offsets and noise, and cut short."""
    (c_rate, voltage_v, temperature_c, load_v), each = windows.transpose(1, 0, 2), (len(windows), 1)
    left = np.where(rng.random(each) < AGED_SHARE, rng.uniform(LOWEST_SOH, 1, each), 1)
    grown = 1 + (1 - left) * rng.uniform(*RESISTANCE_PER_FADE, each) + rng.normal(0, 0.03, each)
    noise_v = 0.03 * rng.random(each) ** 6 * rng.standard_t(3, voltage_v.shape)
    inputs = np.stack(
        [
            left * c_rate + rng.normal(0, 0.02, each),
            voltage_v + (left * grown - 1) * load_v + rng.normal(0, 0.001, each) + noise_v,
            temperature_c + rng.normal(0, 1, each),
        ],
        axis=1,
        dtype=np.float32,
    )
    first = np.where(rng.random(each) < OPENING_SHARE, rng.integers(1, SLOTS + 5, each).clip(max=SLOTS - 1), 0)
    inputs = np.take_along_axis(inputs, np.maximum(np.arange(SLOTS), first)[:, None], axis=2)
    return inputs, np.column_stack([labels[:, :2], labels[:, 2:] * left])
