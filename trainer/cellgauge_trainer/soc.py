"""Training SOC-SOE-Net for a cell, and tuning the Kalman filter behind it. The constants were set by hand."""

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
from cellgauge_trainer.networks.scaled import Scaled
from cellgauge_trainer.networks.soc_soe import SocSoeNet
from cellgauge_trainer.optimisation import Progress, Recipe, fit, no_progress, sub_progress
from cellgauge_trainer.windowed import MAX_WINDOWS, held_out, sampled, with_network

MIN_INPUT_SCALES = (0.1, 0.05, 10.0)
"""The least scale of each input: C-rate, volts and kelvin."""
AGED_SHARE = 0.3
"""The share of the windows that the cell model remakes as an older cell's. Logs of one age teach no ageing."""
LOWEST_SOH = 0.7
"""The least share of its capacity that such a cell keeps."""
RESISTANCE_PER_FADE = (1.5, 3.0)
"""The range of its relative growth of resistance, over its relative loss of capacity."""
OPENING_SHARE = 0.1
"""The share of the windows that are cut short, as those of a log's first minutes are."""
TUNING_STEPS = 60_000
"""The budget of samples for the trials on which the Kalman filter is tuned."""


def add_soc_network(cell: Cell, runs: Sequence[Run], recipe: Recipe, progress: Progress = no_progress) -> Cell:
    """The cell with a trained SOC-SOE-Net, and a tuning for the filter `net`.

    The filter is tuned on runs that the network has not seen, if there are any, or it would trust the network too much.
    """
    tables, rng = tabulate(cell), np.random.default_rng(recipe.seed)
    training, held = held_out(runs, [run.is_dynamic for run in runs])
    inputs, labels = _augmented(*_windows(cell, tables, training, MAX_WINDOWS, rng), rng)
    network = fit(
        lambda: Scaled(SocSoeNet(len(CHANNELS), SLOTS), inputs, labels, MIN_INPUT_SCALES),
        *(inputs, labels, recipe, sub_progress(progress, 0, 0.9)),
    )
    error = None
    if held:
        unseen, truth = _windows(cell, tables, held, MAX_WINDOWS // 10, rng)
        error = network.predict(unseen[:, :-1].copy())[0][:, 0] - truth[:, 0]
    cell = with_network(cell, "soc", network, inputs, SLOT_S, [run.log for run in training], labels, error)
    tuning = tuned(method_named("net").for_cell(cell), tables, held or training, lambda: progress(0.95), TUNING_STEPS)
    progress(1)
    return cell.model_copy(update={"tuning": cell.tuning | {"net": tuning}})


def _windows(
    cell: Cell, tables: Tables, runs: Sequence[Run], count: int, rng: np.random.Generator
) -> tuple[Inputs, Floats]:
    """Windows of the inputs, with a last channel for the overpotential; and their SOC, SOE and SOH, (rows, 3)."""
    energy_v, inputs, labels = stored_energy_v(tables), [], []
    for run in runs:
        steps = run.steps()
        values = np.dstack([channels(steps, cell.capacity_ah), load_voltage_v(tables, steps, run.soc)[:, None]])
        windows = Windows(1, [False] * values.shape[2], SLOTS, SLOT_S).slide(steps.string, values)
        rows, drawn = sampled(windows, np.ones(len(run), bool), count // len(runs), rng)
        soc = run.soc[rows].clip(0, 1)
        soe = np.interp(soc, SOC_GRID, energy_v / energy_v[-1])
        inputs.append(drawn)
        labels.append(np.column_stack([soc, soe, np.full(len(soc), run.capacity_ah / cell.capacity_ah)]))
    return np.concatenate(inputs), np.concatenate(labels)


def _augmented(windows: Inputs, labels: Floats, rng: np.random.Generator) -> tuple[Inputs, Floats]:
    """Augment the windows: age some, add sensors' offsets and noise, and cut some short."""
    (c_rate, voltage_v, temperature_c, load_v), column = windows.transpose(1, 0, 2), (len(windows), 1)
    capacity_factor = np.where(rng.random(column) < AGED_SHARE, rng.uniform(LOWEST_SOH, 1, column), 1)
    resistance_factor = (
        1 + (1 - capacity_factor) * rng.uniform(*RESISTANCE_PER_FADE, column) + rng.normal(0, 0.03, column)
    )
    noise_v = 0.03 * rng.random(column) ** 6 * rng.standard_t(3, voltage_v.shape)
    inputs = np.stack(
        [
            capacity_factor * c_rate + rng.normal(0, 0.02, column),
            voltage_v + (capacity_factor * resistance_factor - 1) * load_v + rng.normal(0, 0.001, column) + noise_v,
            temperature_c + rng.normal(0, 1, column),
        ],
        axis=1,
        dtype=np.float32,
    )
    first = np.where(rng.random(column) < OPENING_SHARE, rng.integers(1, SLOTS + 5, column).clip(max=SLOTS - 1), 0)
    inputs = np.take_along_axis(inputs, np.maximum(np.arange(SLOTS), first)[:, None], axis=2)
    return inputs, np.column_stack([labels[:, :2], labels[:, 2:] * capacity_factor])
