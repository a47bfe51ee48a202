"""TSGA: the tree seed algorithm with genetic crossover and mutation (Zhao, section 3.2 and Algorithm 1)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cellgauge.numerics.arrays import Floats

SEARCH_TENDENCY = 0.6
"""The paper's ST: how often a seed's coordinate follows the best tree, and not the genetic operators."""
INERTIA = (0.9, 0.3)
"""In the first round and in the last."""
MUTATED = 0.2
"""The probability that a coordinate mutates."""
MUTATION_STD = 0.15
"""The standard deviation of a mutation, as a share of the range."""


@dataclass(frozen=True)
class Found:
    """The best point, its cost, and the number of points that were tried."""

    point: Floats
    cost: float
    tries: int


def tsga(
    costs: Callable[[Floats], Floats],
    start: Floats,
    trees: int,
    rounds: int,
    rng: np.random.Generator,
    on_round: Callable[[float], None] = lambda done: None,
) -> Found:
    """The least cost in the unit cube. `costs` takes a point in each row. One tree stands at `start`."""
    forest = np.vstack([start, rng.random((trees - 1, len(start)))])  # Eq. 35
    heights, tries = costs(forest), trees
    for number, inertia in enumerate(np.linspace(*INERTIA, rounds)):
        best = forest[heights.argmin()]  # Eq. 36
        parents = np.repeat(np.arange(trees), rng.integers(-(-trees // 10), -(-trees // 4) + 1, trees))
        own, peer = forest[parents], forest[(parents + rng.integers(1, trees, len(parents))) % trees]
        # Eq. 33. As printed, its inertia pulls every seed towards 0; here it pulls towards the best tree.
        followed = best + inertia * (own - best) + rng.uniform(-1, 1, own.shape) * (best - peer)
        mutation = (rng.random(own.shape) < MUTATED) * rng.normal(0, MUTATION_STD, own.shape)
        crossed = own + rng.random(own.shape) * (peer - own) + mutation
        seeds = np.where(rng.random(own.shape) < SEARCH_TENDENCY, followed, crossed).clip(0, 1)
        for parent, seed, height in zip(parents, seeds, costs(seeds), strict=True):
            if height < heights[parent]:
                forest[parent], heights[parent] = seed, height
        tries += len(seeds)
        on_round((number + 1) / rounds)
    return Found(forest[heights.argmin()], float(heights.min()), tries)
