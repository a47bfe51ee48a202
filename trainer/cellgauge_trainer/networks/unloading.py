"""Channels worked out from the others, which a small network would be slow to find: chiefly OCV."""

import math

import torch
from torch import Tensor, nn

ADDED = 9
WAVES_V = (0.6, 0.2)
"""OCV is also given as waves of these lengths, so that a few millivolts show."""


class Unloading(nn.Module):
    """From `curves.CHANNELS` to those and `ADDED` more. It has no weights."""

    def forward(self, inputs: Tensor) -> Tensor:
        c_rate, voltage_v, celsius, hours, moved, to_come, slope, up_c_rate, up_v = inputs.unbind(1)
        paired = (up_c_rate > 0.005).float()
        paired_v = paired * (up_v / (up_c_rate - c_rate).clamp(min=0.05)).clamp(0, 1.5)
        bend_c, bend_v = (y[:, 2:] - 2 * y[:, 1:-1] + y[:, :-2] for y in (c_rate, voltage_v))
        restless = bend_c.square().sum(1, keepdim=True)
        stepped_v = ((bend_c * bend_v).sum(1, keepdim=True) / (restless + 0.01)).clamp(0, 1.5)
        usual_v = (paired_v.sum(1, keepdim=True) + 1e-3 * stepped_v) / (paired.sum(1, keepdim=True) + 1e-3)
        ocv_v = voltage_v - c_rate * (paired_v + (1 - paired) * usual_v)
        rise_v, run = (y - y.mean(1, keepdim=True) for y in (ocv_v, moved))
        mean_slope = (rise_v * run).sum(1, keepdim=True) / (run.square().sum(1, keepdim=True) + 1e-4)
        waves = [wave(2 * math.pi / length_v * ocv_v) for length_v in WAVES_V for wave in (torch.sin, torch.cos)]
        bow = torch.tanh(20 * (rise_v - mean_slope * run))
        given = [c_rate, voltage_v, celsius, (hours + 0.1).log(), moved, to_come, slope, up_c_rate, paired_v]
        added = [ocv_v, paired, stepped_v + 0 * run, mean_slope.clamp(0, 3) + 0 * run, bow, *waves]
        return torch.stack(given + added, dim=1)
