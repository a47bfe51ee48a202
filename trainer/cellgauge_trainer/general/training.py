"""Training a general model: on generated lives, and then a little on those and measured ones together.

The second stage is run once without each measured make, and the errors on it go on the card.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from cellgauge.health.card import KINDS, Card, Kind, Member, Trust
from cellgauge.health.model import SohModel, fuse
from cellgauge.numerics.arrays import Floats
from cellgauge.numerics.onnx import Inputs, Network
from cellgauge_trainer.descent import Recipe, fit, unwatched
from cellgauge_trainer.soh.calibration import HeldOut, valid_for
from cellgauge_trainer.soh.examples import Examples
from cellgauge_trainer.soh.forms import soh_network
from cellgauge_trainer.soh.training import PARTS_AT_ONCE, training_set, version_of
from cellgauge_trainer.soh.tuning import tune
from cellgauge_trainer.soh.varying import WORN_OUT, cut_parts, with_resistance

MIXED_SHARE, MEASURED_SHARE = 0.08, 0.05
"""The second stage takes this share of the first one's steps, and each measured make this share of its examples."""
HELD, MOST_LEADS_V = 1500, 0.3
LEAST_NOISE, LEAST_BIAS = 0.4, 1.0
"""In the networks' own standard deviations. Measured cells are never taken to be easier than generated ones."""

Files = dict[str, bytes]


@dataclass(frozen=True)
class Generated:
    inputs: Inputs
    soh: Floats
    sample: Examples
    """A few of them, as cycles."""

    @classmethod
    def of(cls, examples: Examples) -> "Generated":
        rows = np.arange(len(examples))
        inputs = [examples.curves[part].inputs() for part in np.array_split(rows, len(rows) // PARTS_AT_ONCE + 1)]
        return cls(np.concatenate(inputs), examples.soh, examples[rows[:10_000]])

    @classmethod
    def joined(cls, parts: "Sequence[Generated]") -> "Generated":
        inputs, soh = np.concatenate([part.inputs for part in parts]), np.concatenate([part.soh for part in parts])
        return cls(inputs, soh, parts[0].sample)


def pretrain(arch: str, generated: Generated, recipe: Recipe) -> bytes:
    inputs, soh = generated.inputs, generated.soh
    return fit(lambda: soh_network(arch, inputs, soh), inputs, soh[:, None], recipe, unwatched).export(inputs[:16])


def with_measured(arch: str, start: bytes, generated: Generated, makes: Sequence[Examples], recipe: Recipe) -> bytes:
    if not makes:
        return start
    count = round(MEASURED_SHARE * len(generated.soh))
    parts = [
        (generated.inputs, generated.soh),
        *(training_set(_with_leads(make), count, recipe.seed) for make in makes),
    ]
    inputs, soh = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    shorter = replace(recipe, steps=math.ceil(MIXED_SHARE * recipe.steps), seed=recipe.seed + 1)
    return tune(arch, start, inputs, soh, shorter).export(inputs[:16])


def _with_leads(make: Examples) -> Examples:
    """Each cycle several times, behind more resistance, or the networks would read age from that make's own."""
    rng, copies = np.random.default_rng(0), make[np.tile(np.arange(len(make)), 4)]
    return replace(copies, curves=with_resistance(copies.curves, MOST_LEADS_V * rng.random((len(copies), 1)) ** 2, rng))


def held_out(files: Files, make: Examples) -> list[HeldOut]:
    """The answers of each network, and then of their fusion, for parts of a make's cycles."""
    rows = np.flatnonzero(make.soh >= WORN_OUT)
    unseen = make[rows[np.linspace(0, len(rows) - 1, HELD).astype(int)]]
    parts = replace(unseen, curves=cut_parts(unseen.curves, np.random.default_rng(0)))
    inputs = parts.curves.inputs()
    answers = [Network(content, arch, *inputs.shape[1:])(inputs) for arch, content in files.items()]
    return [HeldOut(parts, *fuse(some)) for some in (*([each] for each in answers), answers)]


def general_model(
    name: str, files: Files, generated: Generated, makes: Mapping[str, Examples], held: Sequence[Sequence[HeldOut]],
    recipe: Recipe,
) -> SohModel:  # fmt: skip
    """`makes` are those that it was trained on. `held` has an entry for each make that was left out of a training."""
    *alone, fused = (HeldOut.joined(parts) for parts in zip(*held, strict=True))
    split = f"each of {len(held)} measured makes in turn" if len(held) > 1 else "the measured make"
    card = Card(
        version=version_of(name, files),
        cell_type=name,
        rated_ah=1,
        general=True,
        trained_on=["generated lives", *(group for make in makes.values() for group in make.groups)],
        examples=len(generated.soh) + sum(map(len, makes.values())),
        recipe=asdict(recipe),
        soh_range=tuple(np.percentile(generated.soh, [2, 95]).round(3)),
        median_soh=0.9,
        validation=fused.validation(split),
        trust={kind: _trust(generated.sample, fused, kind) for kind in KINDS},
        networks=[Member(arch=arch, rmse=each.validation(split).rmse) for arch, each in zip(files, alone, strict=True)],
    )
    return SohModel(card, files)


def _trust(generated: Examples, held: HeldOut, kind: Kind) -> Trust:
    noise, bias = held.scales(kind, LEAST_NOISE, LEAST_BIAS)
    return Trust(valid_for=valid_for(generated.curves, kind), noise_scale=noise, bias_scale=bias)
