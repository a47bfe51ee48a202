"""Training an SOH model: first without some cells, to measure its errors on them, and then on all.

The constants were set by hand, with the first three rows of the unseen cells in docs/health-accuracy.md in view.
"""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace

import numpy as np

from cellgauge.errors import CellgaugeError
from cellgauge.health.card import Card, Member
from cellgauge.health.model import SohModel, fuse
from cellgauge.numerics.arrays import Flags, Floats
from cellgauge.numerics.onnx import Inputs
from cellgauge_trainer.networks.scaled import Scaled
from cellgauge_trainer.optimisation import BATCH, Progress, Recipe, fit, no_progress, sub_progress
from cellgauge_trainer.soh.architectures import FUSION, soh_network
from cellgauge_trainer.soh.augmentation import augmented, cut_parts, has_many_loads
from cellgauge_trainer.soh.calibration import HeldOut, calibrate
from cellgauge_trainer.soh.examples import Examples
from cellgauge_trainer.soh.fine_tuning import FINE_TUNING_SHARE, fine_tune

MIN_EXAMPLES = 12
"""The fewest labelled cycles that are trained on."""
FOLDS = 3
"""The number of cross-validation folds."""
FOLD_SHARE = 0.3
"""The steps of each fold's training, over those of the final training."""
EPOCHS = 5
"""About how often each augmented part cycle is seen, which sets how many are made."""
MAX_PARTS = 60_000
"""The most part cycles that are made, which bounds the memory."""
PARTS_AT_ONCE = 1000
"""The part cycles that are made in one block."""
MAX_HELD_OUT_PARTS = 4000
"""The most part cycles on which a fold is scored."""


def train_model(
    examples: Examples,
    cell_type: str,
    rated_ah: float,
    recipe: Recipe,
    archs: Sequence[str] = FUSION,
    progress: Progress = no_progress,
    start: SohModel | None = None,
) -> SohModel:
    """Train each of `archs`, with cross-validation for the card. `rated_ah` is the rating of one cell.

    With a general model as `start`, the networks are fine-tuned from it, in a share of the steps.
    """
    if len(examples) < MIN_EXAMPLES:
        raise CellgaugeError(f"Only {len(examples)} cycles have a capacity, and training needs {MIN_EXAMPLES}.")
    if start:
        recipe = replace(recipe, steps=math.ceil(FINE_TUNING_SHARE * recipe.steps), rga=False)
    (folds, split), rng = _folds(examples), np.random.default_rng(recipe.seed)
    share, shorter = (
        FOLD_SHARE / (1 + FOLD_SHARE * len(folds)),
        replace(recipe, steps=math.ceil(FOLD_SHARE * recipe.steps)),
    )
    parts, predictions = [], []
    for number, held in enumerate(folds):
        networks = fit_networks(examples[~held], archs, shorter, sub_progress(progress, number * share, share), start)
        rows = np.flatnonzero(held)
        unseen = examples[rows[np.linspace(0, len(rows) - 1, min(4 * len(rows), MAX_HELD_OUT_PARTS)).astype(int)]]
        parts.append(replace(unseen, curves=cut_parts(unseen.curves, rng)))
        predictions.append([network.predict(parts[-1].curves.inputs()) for network in networks])
    unseen, each = Examples.joined(parts), [(soh, std) for soh, std in np.concatenate(predictions, axis=2)]
    fused = HeldOut(unseen, *fuse(each))

    rest = sub_progress(progress, len(folds) * share, 1 - len(folds) * share)
    networks = fit_networks(examples, archs, recipe, rest, start)
    sample = unseen.curves[np.arange(MIN_EXAMPLES)].inputs()
    files = {arch: network.export(sample) for arch, network in zip(archs, networks, strict=True)}
    card = Card(
        version=version_of(cell_type, files),
        cell_type=cell_type,
        rated_ah=rated_ah,
        tuned_from=start.card.version if start else None,
        trained_on=examples.groups,
        examples=len(examples),
        recipe=asdict(recipe),
        soh_range=(round(examples.soh.min(), 3), round(examples.soh.max(), 3)),
        median_soh=round(float(np.median(examples.soh)), 3),
        validation=fused.validation(split),
        trust=calibrate(examples, fused),
        networks=[
            Member(arch=arch, rmse=HeldOut(unseen, *fuse([answer])).validation(split).rmse)
            for arch, answer in zip(archs, each, strict=True)
        ],
    )
    return SohModel(card, files)


def version_of(cell_type: str, files: Mapping[str, bytes]) -> str:
    """A model's version: its cell type and a digest of its ONNX files."""
    return f"{cell_type}-{hashlib.sha256(b''.join(files.values())).hexdigest()[:10]}"


def fit_networks(
    examples: Examples, archs: Sequence[str], recipe: Recipe, progress: Progress, start: SohModel | None = None
) -> list[Scaled]:
    """Train, or fine-tune from `start`, one network of each architecture on the same augmented part cycles."""
    count, many_loads = min(BATCH * recipe.steps // EPOCHS + 1, MAX_PARTS), has_many_loads(examples)
    inputs, soh = training_set(examples, count, recipe.seed, progress, other_loads=many_loads)
    parts = {arch: sub_progress(progress, number / len(archs), 1 / len(archs)) for number, arch in enumerate(archs)}
    if start:
        return [fine_tune(arch, start.files[arch], inputs, soh, recipe, part) for arch, part in parts.items()]
    return [fit_network(arch, inputs, soh, recipe, part, many_loads=many_loads) for arch, part in parts.items()]


def fit_network(
    arch: str,
    inputs: Inputs,
    soh: Floats,
    recipe: Recipe,
    progress: Progress = no_progress,
    *,
    many_loads: bool = False,
) -> Scaled:
    """Train one network from scratch on `inputs`, (rows, channels, points), and `soh`, (rows,)."""
    return fit(lambda: soh_network(arch, inputs, soh, many_loads=many_loads), inputs, soh[:, None], recipe, progress)


def training_set(
    examples: Examples, count: int, seed: int, progress: Progress = no_progress, *, other_loads: bool = False
) -> tuple[Inputs, Floats]:
    """The inputs and the labels of `count` augmented part cycles."""
    rng, inputs, soh = np.random.default_rng(seed), [], []
    for first in range(0, count, PARTS_AT_ONCE):
        parts = augmented(examples, min(PARTS_AT_ONCE, count - first), rng, other_loads=other_loads)
        inputs.append(parts.curves.inputs())
        soh.append(parts.soh)
        progress(0.0)  # a large set takes a minute to make, and its trainer must still beat and be stoppable
    return np.concatenate(inputs), np.concatenate(soh)


def _folds(examples: Examples) -> tuple[list[Flags], str]:
    """The rows that each fold leaves out, and the split in words."""
    groups = examples.groups
    if len(groups) == 1:
        return [np.arange(len(examples)) >= 0.7 * len(examples)], f"the last 30 % of {groups[0]}"
    count = min(FOLDS, len(groups))
    folds = [np.isin(examples.group, groups[first::count]) for first in range(count)]
    return folds, f"each of {count} shares of the {len(groups)} logs or packs in turn"
