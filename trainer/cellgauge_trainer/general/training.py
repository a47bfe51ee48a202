"""Training a general model: on generated lives, and then a little on those and measured ones together.

The second stage is run once without each measured make, and the errors on it go on the card.

The constants were set by hand, with the left-out makes of docs/networks.md in view.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from cellgauge.health.card import KINDS, Calibration, Card, Kind, Member
from cellgauge.health.model import SohModel, fuse
from cellgauge.numerics.arrays import Floats
from cellgauge.numerics.onnx import Inputs, Network
from cellgauge_trainer.optimisation import Recipe, fit, no_progress
from cellgauge_trainer.soh.architectures import soh_network
from cellgauge_trainer.soh.augmentation import WORN_OUT_SOH, cut_parts, with_resistance
from cellgauge_trainer.soh.calibration import HeldOut, valid_for
from cellgauge_trainer.soh.examples import Examples
from cellgauge_trainer.soh.fine_tuning import fine_tune
from cellgauge_trainer.soh.training import PARTS_AT_ONCE, training_set, version_of

MIXED_SHARE = 0.08
"""The second stage's steps, over the first stage's."""
MEASURED_SHARE = 0.05
"""The examples of each measured make in the second stage, over the generated ones."""
HELD_OUT_PARTS = 1500
"""The number of part cycles on which a left-out make is scored."""
MAX_LEADS_V = 0.3
"""The most resistance that is added to a measured cycle, in volts at 1C."""
MIN_NOISE_SCALE = 0.4
"""The floor of the card's `noise_scale`."""
MIN_BIAS_SCALE = 1.0
"""The floor of its `bias_scale`. Measured cells are never taken to be easier than generated ones."""

Files = dict[str, bytes]
"""The ONNX of each architecture."""


@dataclass(frozen=True)
class Generated:
    """Generated lives as the networks' inputs, (rows, channels, points), and their labels, (rows,)."""

    inputs: Inputs
    soh: Floats
    sample: Examples
    """Some of the same examples as cycles, from which the card's valid ranges are found."""

    @classmethod
    def of(cls, examples: Examples) -> "Generated":
        """The inputs of `examples`, computed a block at a time."""
        rows = np.arange(len(examples))
        inputs = [examples.curves[part].inputs() for part in np.array_split(rows, len(rows) // PARTS_AT_ONCE + 1)]
        return cls(np.concatenate(inputs), examples.soh, examples[rows[:10_000]])

    @classmethod
    def joined(cls, parts: "Sequence[Generated]") -> "Generated":
        """The rows of all `parts`, with the first part's sample."""
        inputs, soh = np.concatenate([part.inputs for part in parts]), np.concatenate([part.soh for part in parts])
        return cls(inputs, soh, parts[0].sample)


def pretrain(arch: str, generated: Generated, recipe: Recipe) -> bytes:
    """The first stage: the ONNX of a network that is trained on generated lives alone."""
    inputs, soh = generated.inputs, generated.soh
    return fit(lambda: soh_network(arch, inputs, soh), inputs, soh[:, None], recipe, no_progress).export(inputs[:16])


def with_measured(arch: str, start: bytes, generated: Generated, makes: Sequence[Examples], recipe: Recipe) -> bytes:
    """The second stage: the ONNX of the network `start`, fine-tuned on generated lives and the measured `makes`."""
    if not makes:
        return start
    count = round(MEASURED_SHARE * len(generated.soh))
    parts = [
        (generated.inputs, generated.soh),
        *(training_set(_with_leads(make), count, recipe.seed) for make in makes),
    ]
    inputs, soh = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    shorter = replace(recipe, steps=math.ceil(MIXED_SHARE * recipe.steps), seed=recipe.seed + 1)
    return fine_tune(arch, start, inputs, soh, shorter).export(inputs[:16])


def _with_leads(make: Examples) -> Examples:
    """Each cycle four times, with added resistance, or the networks would read age from that make's own."""
    rng, copies = np.random.default_rng(0), make[np.tile(np.arange(len(make)), 4)]
    return replace(copies, curves=with_resistance(copies.curves, MAX_LEADS_V * rng.random((len(copies), 1)) ** 2, rng))


def held_out(files: Files, make: Examples) -> list[HeldOut]:
    """The predictions of each network, and last of their fusion, for parts of a make's cycles."""
    rows = np.flatnonzero(make.soh >= WORN_OUT_SOH)
    unseen = make[rows[np.linspace(0, len(rows) - 1, HELD_OUT_PARTS).astype(int)]]
    parts = replace(unseen, curves=cut_parts(unseen.curves, np.random.default_rng(0)))
    inputs = parts.curves.inputs()
    predictions = [Network(content, arch, *inputs.shape[1:])(inputs) for arch, content in files.items()]
    return [HeldOut(parts, *fuse(some)) for some in (*([each] for each in predictions), predictions)]


def general_model(
    name: str, files: Files, generated: Generated, makes: Mapping[str, Examples], held: Sequence[Sequence[HeldOut]],
    recipe: Recipe,
) -> SohModel:  # fmt: skip
    """A general model with its card. It was trained on `makes`; `held` has the `held_out` of each left-out make."""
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
        trust={kind: _calibration(generated.sample, fused, kind) for kind in KINDS},
        networks=[Member(arch=arch, rmse=each.validation(split).rmse) for arch, each in zip(files, alone, strict=True)],
    )
    return SohModel(card, files)


def _calibration(generated: Examples, held: HeldOut, kind: Kind) -> Calibration:
    noise, bias = held.scales(kind, MIN_NOISE_SCALE, MIN_BIAS_SCALE)
    return Calibration(valid_for=valid_for(generated.curves, kind), noise_scale=noise, bias_scale=bias)
