"""r-GA (Li 2025, section II-D): a genetic search for a network's initial weights."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

Net = TypeVar("Net", bound=nn.Module)

OFFSPRING, SURVIVORS, MICRO_STEPS, MICRO_RATE = 24, 4, 5, 6e-3
MUTATED_SHARE, MUTATION = 0.1, 0.02
FITNESS_BATCHES = 3
FORWARD_COST = 1 / 3
"""Of a pass with no gradient, in training steps."""
GENERATION_COST = FORWARD_COST * (OFFSPRING + SURVIVORS * FITNESS_BATCHES) + SURVIVORS * MICRO_STEPS


def evolve(
    build: Callable[[], Net], error: Callable[[Net, Tensor], Tensor], rows: int, batch: int, most_steps: float
) -> tuple[Net, int]:
    """The fittest network that `most_steps` training steps can buy, and how many it cost."""
    network, generations = build(), int(most_steps / GENERATION_COST)
    screening, validation = torch.randint(rows, (batch,)), torch.randint(rows, (FITNESS_BATCHES * batch,))

    def scored(genes: Tensor, on: Tensor) -> float:
        _give(network, genes)
        with torch.no_grad():
            return float(error(network, on))

    def microevolved(genes: Tensor) -> Tensor:
        """Eq. 14, on fresh rows, so that fitness is judged on rows that it has not been fitted to."""
        _give(network, genes)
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
    _give(network, best)
    return network, round(generations * GENERATION_COST)


def _child(mother: Tensor, father: Tensor) -> Tensor:
    """Eq. 16 and 17. One cut keeps most layers whole."""
    cut = int(torch.randint(len(mother), ()))
    mutation = MUTATION * torch.randn(len(mother)) * (torch.rand(len(mother)) < MUTATED_SHARE)
    return torch.cat([mother[:cut], father[cut:]]) + mutation


def _genes(network: nn.Module) -> Tensor:
    return parameters_to_vector(network.parameters()).detach()


def _give(network: nn.Module, genes: Tensor) -> None:
    vector_to_parameters(genes.clone(), network.parameters())
