"""Training a network, and measuring its errors on data that it has not seen so that its card can state them."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch

from cellgauge.arrays import Flags, Floats
from cellgauge.errors import CellgaugeError
from cellgauge.health.card import Card, Network, Validation
from cellgauge.health.curves import TRAITS, Curves
from cellgauge.health.model import SohModel
from cellgauge_trainer.examples import Examples, cut_parts
from cellgauge_trainer.networks import CnnGruAm, to_onnx

ARCH = "cnn-gru-am"
MIN_EXAMPLES = 12
BATCH = 64
MIN_BIAS_STD = 0.005
BIAS_STD_OF_ONE_CELL = 0.03
"""Taken as the least bias where all data is of one cell, so that nothing shows how cells differ."""
_MARGINS = {
    "current": (0.1, 0.2),
    "depth": (0.02, 0.1),
    "temperature": (5, 0),
    "voltage": (0.05, 0),
    "unsteadiness": (0.03, 0.3),
}
"""How far beyond its training range a network is still believed: an amount, plus a share of the limit."""


@dataclass(frozen=True)
class Recipe:
    steps: int = 4000
    seed: int = 0


def train_model(
    examples: Examples,
    cell_type: str,
    rated_ah: float,
    recipe: Recipe,
    on_step: Callable[[float], None] = lambda done: None,
) -> SohModel:
    """Train twice: without some groups, to measure the error on them, then on everything."""
    if len(examples) < MIN_EXAMPLES:
        raise CellgaugeError(f"Only {len(examples)} cycles have a capacity, and training needs {MIN_EXAMPLES}.")
    held, split = _hold_out(examples)
    first = _fit(examples[~held], recipe, lambda done: on_step(done / 2))
    unseen = examples[held]
    soh, std = _predict(first, unseen.curves)
    error = soh - unseen.soh
    # The errors are split into the part that one group's cycles share and the rest.
    weights = {name: (unseen.group == name) / std**2 for name in unseen.groups}
    shared = {name: np.average(error, weights=weight) for name, weight in weights.items()}
    own = error - np.array([shared[name] for name in unseen.group])
    least = MIN_BIAS_STD if len(examples.groups) > 1 else BIAS_STD_OF_ONE_CELL
    bias_std = math.sqrt(np.mean(np.square(list(shared.values()))) + np.average(own**2, weights=std**-2) / 2 + least**2)
    network = _fit(examples, recipe, lambda done: on_step((1 + done) / 2))
    onnx = to_onnx(network, examples.curves[np.arange(1)].inputs())
    card = Card(
        version=f"{cell_type}-{hashlib.sha256(onnx).hexdigest()[:10]}",
        cell_type=cell_type,
        rated_ah=rated_ah,
        trained_on=examples.groups,
        examples=len(examples),
        soh_range=(round(examples.soh.min(), 3), round(examples.soh.max(), 3)),
        validation=Validation(
            split=split, examples=len(unseen), rmse=round(_rms(error), 5), mae=round(np.abs(error).mean(), 5)
        ),
        valid_for=_valid_ranges(examples.curves),
        networks=[Network(arch=ARCH, std_scale=round(max(_rms(own / std), 1), 3), bias_std=round(bias_std, 5))],
    )
    model = SohModel(card, {ARCH: onnx})
    sample = examples.curves[np.arange(MIN_EXAMPLES)]
    if not np.allclose(model.predict(sample)[0].soh, _predict(network, sample)[0], atol=1e-4):
        raise CellgaugeError("The exported network does not agree with torch. Install the torch in constraints.txt.")
    return model


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _hold_out(examples: Examples) -> tuple[Flags, str]:
    groups = examples.groups
    if len(groups) == 1:
        return np.arange(len(examples)) >= 0.7 * len(examples), f"the last 30 % of {groups[0]}"
    held = groups[1::4]
    return np.isin(examples.group, held), f"all of {', '.join(held[:8])}" + (" and more" if len(held) > 8 else "")


def _fit(examples: Examples, recipe: Recipe, on_step: Callable[[float], None]) -> CnnGruAm:
    torch.set_num_threads(1)  # the network is too small to gain from more, and one thread repeats exactly
    torch.manual_seed(recipe.seed)
    rng = np.random.default_rng(recipe.seed)
    network = CnnGruAm(examples.curves.inputs(), examples.soh)
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.01)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 6e-3, total_steps=recipe.steps, pct_start=0.15)
    for step in range(recipe.steps):
        batch = examples[rng.integers(len(examples), size=BATCH)]
        soh, std = network(torch.from_numpy(_as_another_cell(cut_parts(batch.curves, rng), rng).inputs()))
        error = (soh - torch.from_numpy(batch.soh).float()).abs()
        # The paper's mean absolute error (Eq. 28) trains SOH; a Laplace likelihood trains its spread alone.
        loss = error.mean() / network.soh_spread + 0.1 * (math.sqrt(2) * error.detach() / std + std.log()).mean()
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
        schedule.step()
        on_step((step + 1) / recipe.steps)
    return network.eval()


def _as_another_cell(curves: Curves, rng: np.random.Generator) -> Curves:
    """Cells of one health differ in resistance and in their sensors. Without this, a network tells cells by those."""
    shape = (len(curves), 1)
    voltage_v = curves.voltage_v + rng.normal(0, 0.003, shape) + rng.normal(0, 0.015, shape) * curves.c_rate
    return replace(curves, voltage_v=voltage_v, temperature_c=curves.temperature_c + rng.normal(0, 1.5, shape))


def _predict(network: CnnGruAm, curves: Curves) -> tuple[Floats, Floats]:
    with torch.no_grad():
        outputs = [network(batch) for batch in torch.from_numpy(curves.inputs()).split(1024)]
    soh, std = (torch.cat(parts).double().numpy() for parts in zip(*outputs, strict=True))
    return soh, std


def _valid_ranges(curves: Curves) -> dict[Literal["charge", "discharge"], dict[str, tuple[float, float]]]:
    seen = Curves.joined([curves, cut_parts(curves, np.random.default_rng(0), whole_share=0)])
    ranges: dict[Literal["charge", "discharge"], dict[str, tuple[float, float]]] = {}
    for charging in (True, False):
        if (curves.charging == charging).sum() >= MIN_EXAMPLES / 2:
            limits = np.percentile(seen.traits()[seen.charging == charging], [0.2, 99.8], axis=0).T
            ranges["charge" if charging else "discharge"] = {
                name: (round(low - amount - share * abs(low), 3), round(high + amount + share * abs(high), 3))
                for name, (low, high) in zip(TRAITS, limits, strict=True)
                for amount, share in [_MARGINS[name]]
            }
    return ranges
