"""r-GA (Li 2025, section II-D): a genetic search for a network's initial weights.

The sizes and rates below were set by hand, to fit a small share of a training's steps.
"""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

Net = TypeVar("Net", bound=nn.Module)

OFFSPRING = 24
"""The size of the population."""
SURVIVORS = 4
"""The number that pass the screening in each generation."""
MICRO_STEPS = 5
"""The gradient steps of each survivor's micro-evolution."""
MICRO_RATE = 6e-3
"""The learning rate of those steps."""
MUTATED_SHARE = 0.1
"""The share of a child's weights that mutate."""
MUTATION_STD = 0.02
"""The standard deviation of a mutation."""
FITNESS_BATCHES = 3
"""The number of batches on which a survivor's fitness is measured."""
FORWARD_COST = 1 / 3
"""The assumed cost of a pass with no gradient, in training steps."""
GENERATION_COST = FORWARD_COST * (OFFSPRING + SURVIVORS * FITNESS_BATCHES) + SURVIVORS * MICRO_STEPS
"""The cost of one generation, in training steps."""


def evolve(
    build: Callable[[], Net], error: Callable[[Net, Tensor], Tensor], rows: int, batch: int, max_steps: float
) -> tuple[Net, int]:
    """The fittest network that `max_steps` training steps can buy, and the steps that it cost.

    `error` scores a network on some row numbers, which are drawn from `range(rows)`, `batch` at a time.
    """
    network, generations = build(), int(max_steps / GENERATION_COST)
    screening, validation = torch.randint(rows, (batch,)), torch.randint(rows, (FITNESS_BATCHES * batch,))

    def scored(genes: Tensor, on: Tensor) -> float:
        _set_genes(network, genes)
        with torch.no_grad():
            return float(error(network, on))

    def microevolved(genes: Tensor) -> Tensor:
        """Eq. 14, on fresh rows, so that fitness is judged on rows that it has not been fitted to."""
        _set_genes(network, genes)
        optimiser = torch.optim.Adam(network.parameters(), MICRO_RATE, fused=True)
        for _ in range(MICRO_STEPS):
            optimiser.zero_grad()
            error(network, torch.randint(rows, (batch,))).backward()
            optimiser.step()
        return _genes(network)

    best, population = _genes(network), [_genes(build()) for _ in range(OFFSPRING if generations else 0)]
    for _ in range(generations):
        screened = sorted(population, key=lambda genes: scored(genes, screening))[:SURVIVORS]  # Eq. 11 and 12
        survivors = torch.stack([microevolved(genes) for genes in screened])
        errors = torch.tensor([scored(genes, validation) for genes in survivors])  # Eq. 13
        best = survivors[errors.argmin()]
        parents = torch.multinomial(1 / (errors + 1e-12), 2 * (OFFSPRING - 1), replacement=True)  # Eq. 15
        population = [best, *(_child(*survivors[pair]) for pair in parents.reshape(-1, 2))]
    _set_genes(network, best)
    return network, round(generations * GENERATION_COST)


def _child(mother: Tensor, father: Tensor) -> Tensor:
    """Eq. 16 and 17. One cut keeps most layers whole."""
    cut = int(torch.randint(len(mother), ()))
    mutation = MUTATION_STD * torch.randn(len(mother)) * (torch.rand(len(mother)) < MUTATED_SHARE)
    return torch.cat([mother[:cut], father[cut:]]) + mutation


def _genes(network: nn.Module) -> Tensor:
    return parameters_to_vector(network.parameters()).detach()


def _set_genes(network: nn.Module, genes: Tensor) -> None:
    vector_to_parameters(genes.clone(), network.parameters())
