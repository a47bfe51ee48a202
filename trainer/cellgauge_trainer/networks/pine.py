"""PINE-Bi-GRU (Guo 2026, section III-C)."""

import numpy as np
import torch
from torch import Tensor, nn

from cellgauge.numerics.arrays import Floats
from cellgauge_trainer.networks.scaled import head

NODES_PER_INPUT = 4
"""The ELM's nodes for each input. With the inputs, the Bi-GRU sees five times as many, as in Eq. 48."""
HIDDEN = 24
"""The Bi-GRU's hidden size in each direction. Set by hand."""


def partial_correlations(inputs: Floats, output: Floats) -> Floats:
    """Eq. 43 to 46: each column's correlation with the output, once the other columns are accounted for."""
    columns = np.column_stack([inputs, output])
    columns = (columns - columns.mean(axis=0)) / (columns.std(axis=0) + 1e-9)
    inverse = np.linalg.inv(columns.T @ columns / len(columns) + 1e-9 * np.eye(columns.shape[1]))
    return -inverse[-1, :-1] / np.sqrt(np.diag(inverse)[:-1] * inverse[-1, -1])


class PineBiGru(nn.Module):
    """Fixed random layers (ELMs) and a Bi-GRU. The window ends at the present sample, so nothing later is seen."""

    weights: Tensor
    biases: Tensor

    def __init__(self, correlations: Floats) -> None:
        super().__init__()
        positive = torch.from_numpy(correlations >= 0)
        # The two ELMs of Eq. 47 as one layer, in which a node sees only the inputs of its sign. It is never trained.
        seen = positive[:, None] == positive.repeat_interleave(NODES_PER_INPUT)
        self.register_buffer("weights", seen * (2 * torch.rand(seen.shape) - 1))
        self.register_buffer("biases", 2 * torch.rand(seen.shape[1]) - 1)
        self.recur = nn.GRU(sum(seen.shape), HIDDEN, batch_first=True, bidirectional=True)
        self.conclude = head(2 * HIDDEN, width=HIDDEN)

    def forward(self, inputs: Tensor) -> Tensor:
        """From (rows, channels, points) to the temperature rise and its raw standard deviation, (rows, 2)."""
        series = inputs.transpose(1, 2)
        _, last = self.recur(torch.cat([torch.sigmoid(series @ self.weights + self.biases), series], dim=2))  # Eq. 48
        return self.conclude(torch.cat([last[0], last[1]], dim=1))  # Eq. 49 and 50
