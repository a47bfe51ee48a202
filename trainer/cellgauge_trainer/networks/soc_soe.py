"""SOC-SOE-Net (Li 2025, sections II-B and II-C), with the SOH-Net that gives it its ageing factors."""

import torch
from torch import Tensor, nn

from cellgauge_trainer.networks.inception import SohNet, fold
from cellgauge_trainer.networks.scaled import head

FILTERS = 24
"""The channels of each convolution. Set by hand: the paper gives its sizes only in a figure."""


class SocSoeNet(nn.Module):
    """Predicts SOC, SOE and SOH. The SOH is SOH-Net's own output, and is what trains the ageing factors."""

    def __init__(self, channels: int, points: int) -> None:
        super().__init__()
        self.time_attention = nn.Parameter(torch.linspace(0.7, 1.3, points))
        self.channel_attention = nn.Parameter(torch.ones(channels, 1))
        self.first = nn.Sequential(nn.Conv2d(channels, FILTERS, (1, 3), padding=(0, 1)), nn.SiLU())
        self.second = nn.Sequential(nn.Conv2d(FILTERS, FILTERS, 3, padding=1), nn.SiLU())
        self.health = SohNet(channels, filters=12)
        self.conclude = head(self.health.factor_count + channels + 2 * FILTERS, outputs=2, width=64)

    def forward(self, inputs: Tensor) -> Tensor:
        """From (rows, channels, points) to SOC, SOE and SOH and then their raw standard deviations, (rows, 6)."""
        attended = fold(self.time_attention * self.channel_attention * inputs)  # Eq. 2 and 6
        first = self.first(attended)  # Eq. 7
        stacked = [maps.mean(dim=(2, 3)) for maps in (attended, first, self.second(first))]  # Eq. 8 and 9
        factors = self.health.ageing_factors(inputs)
        charge, health = self.conclude(torch.cat([factors, *stacked], dim=1)), self.health.conclude(factors)  # Eq. 10
        return torch.cat([charge[:, :2], health[:, :1], charge[:, 2:], health[:, 1:]], dim=1)
