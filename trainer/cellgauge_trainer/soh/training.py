"""Training an SOH model: first without some cells, to measure its errors on them, and then on all."""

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
from cellgauge_trainer.descent import BATCH, Progress, Recipe, fit, unwatched, within
from cellgauge_trainer.networks.scaled import Scaled
from cellgauge_trainer.soh.calibration import HeldOut, trust
from cellgauge_trainer.soh.examples import Examples
from cellgauge_trainer.soh.forms import FUSION, soh_network
from cellgauge_trainer.soh.tuning import TUNING_SHARE, tune
from cellgauge_trainer.soh.varying import cut_parts, has_many_loads, made_up

MIN_EXAMPLES = 12
FOLDS, FOLD_SHARE = 3, 0.3
"""So many trainings leave cells out, each with this share of the steps."""
TIMES_SEEN, MOST_PARTS, PARTS_AT_ONCE = 5, 60_000, 1000
MOST_HELD = 4000


def train_model(
    examples: Examples,
    cell_type: str,
    rated_ah: float,
    recipe: Recipe,
    archs: Sequence[str] = FUSION,
    progress: Progress = unwatched,
    start: SohModel | None = None,
) -> SohModel:
    """With a general model as its `start`, it is fine-tuned, in a share of the steps."""
    if len(examples) < MIN_EXAMPLES:
        raise CellgaugeError(f"Only {len(examples)} cycles have a capacity, and training needs {MIN_EXAMPLES}.")
    if start:
        recipe = replace(recipe, steps=math.ceil(TUNING_SHARE * recipe.steps), rga=False)
    (folds, split), rng = _folds(examples), np.random.default_rng(recipe.seed)
    share, shorter = (
        FOLD_SHARE / (1 + FOLD_SHARE * len(folds)),
        replace(recipe, steps=math.ceil(FOLD_SHARE * recipe.steps)),
    )
    parts, answers = [], []
    for number, held in enumerate(folds):
        networks = fit_networks(examples[~held], archs, shorter, within(progress, number * share, share), start)
        rows = np.flatnonzero(held)
        unseen = examples[rows[np.linspace(0, len(rows) - 1, min(4 * len(rows), MOST_HELD)).astype(int)]]
        parts.append(replace(unseen, curves=cut_parts(unseen.curves, rng)))
        answers.append([network.answer(parts[-1].curves.inputs()) for network in networks])
    unseen, each = Examples.joined(parts), [(soh, std) for soh, std in np.concatenate(answers, axis=2)]
    fused = HeldOut(unseen, *fuse(each))

    rest = within(progress, len(folds) * share, 1 - len(folds) * share)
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
        trust=trust(examples, fused),
        networks=[
            Member(arch=arch, rmse=HeldOut(unseen, *fuse([answer])).validation(split).rmse)
            for arch, answer in zip(archs, each, strict=True)
        ],
    )
    return SohModel(card, files)


def version_of(cell_type: str, files: Mapping[str, bytes]) -> str:
    return f"{cell_type}-{hashlib.sha256(b''.join(files.values())).hexdigest()[:10]}"


def fit_networks(
    examples: Examples, archs: Sequence[str], recipe: Recipe, progress: Progress, start: SohModel | None = None
) -> list[Scaled]:
    count, many_loads = min(BATCH * recipe.steps // TIMES_SEEN + 1, MOST_PARTS), has_many_loads(examples)
    inputs, soh = training_set(examples, count, recipe.seed, progress, other_loads=many_loads)
    parts = {arch: within(progress, number / len(archs), 1 / len(archs)) for number, arch in enumerate(archs)}
    if start:
        return [tune(arch, start.files[arch], inputs, soh, recipe, part) for arch, part in parts.items()]
    return [fit_network(arch, inputs, soh, recipe, part, many_loads=many_loads) for arch, part in parts.items()]


def fit_network(
    arch: str, inputs: Inputs, soh: Floats, recipe: Recipe, progress: Progress = unwatched, *, many_loads: bool = False
) -> Scaled:
    return fit(lambda: soh_network(arch, inputs, soh, many_loads=many_loads), inputs, soh[:, None], recipe, progress)


def training_set(
    examples: Examples, count: int, seed: int, progress: Progress = unwatched, *, other_loads: bool = False
) -> tuple[Inputs, Floats]:
    rng, inputs, soh = np.random.default_rng(seed), [], []
    for first in range(0, count, PARTS_AT_ONCE):
        parts = made_up(examples, min(PARTS_AT_ONCE, count - first), rng, other_loads=other_loads)
        inputs.append(parts.curves.inputs())
        soh.append(parts.soh)
        progress(0.0)  # a large set takes a minute to make, and its trainer must still beat and be stoppable
    return np.concatenate(inputs), np.concatenate(soh)


def _folds(examples: Examples) -> tuple[list[Flags], str]:
    """The rows that each of the first trainings leaves out, and that in words."""
    groups = examples.groups
    if len(groups) == 1:
        return [np.arange(len(examples)) >= 0.7 * len(examples)], f"the last 30 % of {groups[0]}"
    count = min(FOLDS, len(groups))
    folds = [np.isin(examples.group, groups[first::count]) for first in range(count)]
    return folds, f"each of {count} shares of the {len(groups)} logs or packs in turn"
