"""The one training loop of every network."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from pytorch_optimizer import SOAP
from torch import Tensor

from cellgauge.numerics.arrays import Floats
from cellgauge.numerics.onnx import Inputs
from cellgauge_trainer.networks.scaled import Scaled
from cellgauge_trainer.rga import evolve

BATCH, RATE, DECAY, WARM_UP = 64, 6e-3, 0.05, 0.1
RGA_SHARE = 0.15

Progress = Callable[[float], None]
"""Called with the share of the work that is done."""


@dataclass(frozen=True)
class Recipe:
    steps: int
    seed: int = 0
    rga: bool = False
    """Whether r-GA chooses the initial weights. What it costs is taken from `steps`."""
    batch: int = BATCH


def unwatched(done: float) -> None:
    pass


def within(progress: Progress, start: float, share: float) -> Progress:
    """For one part of a longer piece of work."""
    return lambda done: progress(start + share * done)


def fit(
    build: Callable[[], Scaled], inputs: Inputs, labels: Floats, recipe: Recipe, progress: Progress, rate: float = RATE
) -> Scaled:
    """SOAP takes the place of the papers' Adam: on networks this small it reaches a lower loss in the same time."""
    torch.set_num_threads(1)  # they gain nothing from more, and one thread repeats exactly
    torch.manual_seed(recipe.seed)
    given, wanted = torch.from_numpy(inputs), torch.from_numpy(labels).float()

    def loss(network: Scaled, rows: Tensor) -> Tensor:
        """A Laplace likelihood: the papers' absolute error, and the network's own word on how large that is."""
        value, std = network(given[rows])
        error, std = (value - wanted[rows]).abs() / network.reach, std / network.reach
        return ((math.sqrt(2) * error / std + std.log()) * std.detach().sqrt()).mean()

    def squared_error(network: Scaled, rows: Tensor) -> Tensor:
        return ((network(given[rows])[0] - wanted[rows]) / network.reach).square().mean()

    network, spent = (build(), 0)
    if recipe.rga:
        network, spent = evolve(build, squared_error, len(given), recipe.batch, RGA_SHARE * recipe.steps)
    steps = recipe.steps - spent
    optimiser = SOAP(network.parameters(), betas=(0.95, 0.99), weight_decay=DECAY, precondition_frequency=20)
    for step in range(steps):
        done = (step + 0.5) / steps
        optimiser.param_groups[0]["lr"] = rate * min(done / WARM_UP, (1 - done) / (1 - WARM_UP))
        optimiser.zero_grad()
        loss(network, torch.randint(len(given), (recipe.batch,))).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0, foreach=True)
        optimiser.step()
        progress((spent + step + 1) / recipe.steps)
    return network.eval()
