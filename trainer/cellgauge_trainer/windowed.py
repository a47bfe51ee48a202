"""What the networks of a cell file share in training: choosing runs and windows, and storing the result."""

import base64
from collections.abc import Iterable, Sequence
from typing import Literal, TypeVar

import numpy as np

from cellgauge.cell.schema import Cell, CellNetwork
from cellgauge.numerics.arrays import Flags, Floats, Ints
from cellgauge.numerics.onnx import Inputs
from cellgauge_trainer.networks.scaled import Scaled

MAX_WINDOWS = 100_000
"""The most windows that a training holds, which bounds its memory."""
HELD_EVERY = 6
"""One run in this many is held out."""

Item = TypeVar("Item")


def held_out(runs: Sequence[Item], like_service: Sequence[bool]) -> tuple[list[Item], list[Item]]:
    """The runs to train on, and those to hold out. Runs `like_service` are the ones held out, if there are three."""
    candidates = np.flatnonzero(like_service) if sum(like_service) >= 3 else np.arange(len(runs))
    held = set(candidates[1::HELD_EVERY].tolist()) if len(candidates) >= 3 else set()
    return [run for n, run in enumerate(runs) if n not in held], [run for n, run in enumerate(runs) if n in held]


def sampled(
    windows: Iterable[tuple[Ints, Inputs]], labelled: Flags, count: int, rng: np.random.Generator
) -> tuple[Ints, Inputs]:
    """Up to `count` random windows of one cell that end at `labelled` rows: those rows, and the windows.

    A long run is thinned as it is read, and a short one is repeated up to four times.
    """
    rows, keys = np.empty(0, np.int64), np.empty(0)
    kept: list[Inputs] = []
    for new_rows, new in windows:
        usable = labelled[new_rows] & np.isfinite(new[:, 0]).all(axis=(1, 2))
        rows, keys = np.append(rows, new_rows[usable]), np.append(keys, rng.random(usable.sum()))
        chosen = np.argsort(keys)[:count]
        rows, keys, kept = rows[chosen], keys[chosen], [np.concatenate([*kept, new[usable, 0]])[chosen]]
    again = np.resize(np.arange(len(rows)), min(count, 4 * len(rows)))
    return rows[again], kept[0][again]


def with_network(
    cell: Cell,
    role: Literal["soc", "temperature"],
    network: Scaled,
    inputs: Inputs,
    slot_s: float,
    trained_on: list[str],
    labels: Floats,
    held_error: Floats | None,
) -> Cell:
    """The cell with `network` stored in its `role`. `held_error` is the errors on held-out runs, if there were any."""
    stored = CellNetwork(
        slots=inputs.shape[2],
        slot_s=slot_s,
        trained_on=list(dict.fromkeys(trained_on)),
        label_range=(round(labels[:, 0].min(), 3), round(labels[:, 0].max(), 3)),
        held_out_rmse=None if held_error is None else round(float(np.sqrt(np.mean(held_error**2))), 4),
        onnx=base64.b64encode(network.export(inputs[:16])).decode(),
    )
    return cell.model_copy(update={"networks": cell.networks | {role: stored}})
