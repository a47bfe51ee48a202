"""SOH-Net (Li 2025, section II-A). The paper gives its layer sizes only in a figure, so these are ours."""

import torch
from torch import Tensor, nn

from cellgauge_trainer.networks.scaled import head

WIDTH = 6
"""The width of the image into which a series is folded."""


def fold(inputs: Tensor) -> Tensor:
    """Eq. 1: a series becomes an image WIDTH wide, of any height."""
    return inputs.reshape(inputs.shape[0], inputs.shape[1], -1, WIDTH).contiguous(memory_format=torch.channels_last)


class SohNet(nn.Module):
    """Two convolutions, an Inception block and global average pooling."""

    def __init__(self, channels: int, filters: int = 24) -> None:
        super().__init__()
        wide, narrow = 2 * filters // 3, filters // 3
        self.factor_count = 2 * (wide + narrow)
        self.convolve = nn.Sequential(
            nn.Conv2d(channels, filters, 1), nn.SiLU(), nn.Conv2d(filters, filters, (1, 3), padding=(0, 1)), nn.SiLU()
        )
        self.inception = nn.ModuleList(
            [
                nn.Conv2d(filters, wide, 1),
                nn.Conv2d(filters, wide, 3, padding=1),
                nn.Sequential(nn.Conv2d(filters, narrow, 1), nn.SiLU(), nn.Conv2d(narrow, narrow, 5, padding=2)),
                nn.Sequential(nn.MaxPool2d(3, stride=1, padding=1), nn.Conv2d(filters, narrow, 1)),
            ]
        )
        self.conclude = head(self.factor_count)

    def ageing_factors(self, inputs: Tensor) -> Tensor:
        """Eq. 5: the pooled features, (rows, factor_count)."""
        maps = self.convolve(fold(inputs))
        return nn.functional.silu(torch.cat([branch(maps) for branch in self.inception], dim=1)).mean(dim=(2, 3))

    def forward(self, inputs: Tensor) -> Tensor:
        """From (rows, channels, points) to SOH and its raw standard deviation, (rows, 2)."""
        return self.conclude(self.ageing_factors(inputs))
