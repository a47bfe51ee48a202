"""Input channels that are derived from the others, chiefly OCV, which a small network would be slow to find."""

import math

import torch
from torch import Tensor, nn

ADDED_CHANNELS = 9
"""The number of derived channels."""
WAVES_V = (0.6, 0.2)
"""The wavelengths of the sines and cosines of OCV that are added, so that a few millivolts show. Set by hand."""


class OcvChannels(nn.Module):
    """Adds OCV: the voltage less the IR drop, by the resistance that a paired charge or the load's steps show."""

    def forward(self, inputs: Tensor) -> Tensor:
        """From (rows, CHANNELS, points) to (rows, CHANNELS + ADDED, points)."""
        c_rate, voltage_v, celsius, hours, moved, to_come, slope, charge_c_rate, charge_gap_v = inputs.unbind(1)
        paired = (charge_c_rate > 0.005).float()
        paired_v_per_c = paired * (charge_gap_v / (charge_c_rate - c_rate).clamp(min=0.05)).clamp(0, 1.5)
        curvature_c, curvature_v = (y[:, 2:] - 2 * y[:, 1:-1] + y[:, :-2] for y in (c_rate, voltage_v))
        variation = curvature_c.square().sum(1, keepdim=True)
        stepped_v_per_c = ((curvature_c * curvature_v).sum(1, keepdim=True) / (variation + 0.01)).clamp(0, 1.5)
        mean_v_per_c = (paired_v_per_c.sum(1, keepdim=True) + 1e-3 * stepped_v_per_c) / (
            paired.sum(1, keepdim=True) + 1e-3
        )
        ocv_v = voltage_v - c_rate * (paired_v_per_c + (1 - paired) * mean_v_per_c)
        rise_v, run = (y - y.mean(1, keepdim=True) for y in (ocv_v, moved))
        mean_slope = (rise_v * run).sum(1, keepdim=True) / (run.square().sum(1, keepdim=True) + 1e-4)
        waves = [wave(2 * math.pi / length_v * ocv_v) for length_v in WAVES_V for wave in (torch.sin, torch.cos)]
        bow = torch.tanh(20 * (rise_v - mean_slope * run))
        given = [c_rate, voltage_v, celsius, (hours + 0.1).log(), moved, to_come, slope, charge_c_rate, paired_v_per_c]
        added = [ocv_v, paired, stepped_v_per_c + 0 * run, mean_slope.clamp(0, 3) + 0 * run, bow, *waves]
        return torch.stack(given + added, dim=1)
