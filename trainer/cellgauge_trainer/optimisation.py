"""The training loop that every network uses. Its constants were set by hand, and are not the papers'."""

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

BATCH = 64
"""The default number of examples in a step."""
LEARNING_RATE = 6e-3
"""The peak of the learning rate, which rises and then falls linearly."""
WEIGHT_DECAY = 0.05
"""The optimiser's weight decay."""
WARM_UP_SHARE = 0.1
"""The share of the steps over which the learning rate rises."""
RGA_SHARE = 0.15
"""The largest share of the steps that r-GA may spend."""

Progress = Callable[[float], None]
"""Called with the share of the work that is done."""


@dataclass(frozen=True)
class Recipe:
    """How a network is trained. The field names are stored on a model's card."""

    steps: int
    seed: int = 0
    rga: bool = False
    """Whether r-GA chooses the initial weights. Its cost is taken from `steps`."""
    batch: int = BATCH


def no_progress(done: float) -> None:
    """The `Progress` that reports to nobody."""


def sub_progress(progress: Progress, start: float, share: float) -> Progress:
    """The `Progress` of a part of some work, which begins at `start` and makes up `share` of the whole."""
    return lambda done: progress(start + share * done)


def fit(
    build: Callable[[], Scaled],
    inputs: Inputs,
    labels: Floats,
    recipe: Recipe,
    progress: Progress,
    learning_rate: float = LEARNING_RATE,
) -> Scaled:
    """Train the network that `build` gives on `inputs`, (rows, channels, points), and `labels`, (rows, outputs).

    SOAP takes the place of the papers' Adam: on networks this small it reaches a lower loss in the same time.
    """
    torch.set_num_threads(1)  # small networks gain nothing from more, and one thread repeats exactly
    torch.manual_seed(recipe.seed)
    input_tensor, label_tensor = torch.from_numpy(inputs), torch.from_numpy(labels).float()

    def loss(network: Scaled, rows: Tensor) -> Tensor:
        """A Laplace likelihood: the papers' absolute error, which here also trains the standard deviation."""
        value, std = network(input_tensor[rows])
        error, std = (value - label_tensor[rows]).abs() / network.reach, std / network.reach
        return ((math.sqrt(2) * error / std + std.log()) * std.detach().sqrt()).mean()

    def squared_error(network: Scaled, rows: Tensor) -> Tensor:
        return ((network(input_tensor[rows])[0] - label_tensor[rows]) / network.reach).square().mean()

    network, spent = (build(), 0)
    if recipe.rga:
        network, spent = evolve(build, squared_error, len(input_tensor), recipe.batch, RGA_SHARE * recipe.steps)
    steps = recipe.steps - spent
    optimiser = SOAP(network.parameters(), betas=(0.95, 0.99), weight_decay=WEIGHT_DECAY, precondition_frequency=20)
    for step in range(steps):
        done = (step + 0.5) / steps
        optimiser.param_groups[0]["lr"] = learning_rate * min(done / WARM_UP_SHARE, (1 - done) / (1 - WARM_UP_SHARE))
        optimiser.zero_grad()
        loss(network, torch.randint(len(input_tensor), (recipe.batch,))).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0, foreach=True)
        optimiser.step()
        progress((spent + step + 1) / recipe.steps)
    return network.eval()
