"""CNN-GRU-AM (Wang 2025, section III-B), and its export to ONNX."""

import io
import warnings

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from cellgauge.arrays import Floats

FILTERS, HIDDEN = 32, 48
MIN_STD = 0.002


class CnnGruAm(nn.Module):
    """Curves (cells, channels, points) in their own units, to SOH and its standard deviation (cells,).

    Two departures from the paper. The output is linear, because the sigmoid of Eq. 27 cannot exceed 1 and new cells
    do. And a second output says how telling the cycle was, which a part cycle needs and a whole one does not.
    """

    centre: Tensor
    spread: Tensor

    def __init__(self, inputs: NDArray[np.float32], soh: Floats) -> None:
        """The training set fixes the scaling, which becomes part of the network."""
        super().__init__()
        self.register_buffer("centre", torch.tensor(inputs.mean(axis=(0, 2)))[:, None])
        # A temperature that barely varied in training must not be magnified.
        floor = np.array([0.1, 0.05, 5.0, 0.1, 0.1], np.float32)
        self.register_buffer("spread", torch.tensor(np.maximum(inputs.std(axis=(0, 2)), floor))[:, None])
        self.usual_soh, self.soh_spread = float(soh.mean()), max(float(soh.std()), 0.02)
        self.convolve = nn.Sequential(  # Eq. 18 and 19
            nn.Conv1d(inputs.shape[1], FILTERS, 5, padding=2),
            nn.SiLU(),
            nn.MaxPool1d(2),
            nn.Conv1d(FILTERS, FILTERS, 3, padding=1),
            nn.SiLU(),
            nn.MaxPool1d(2),
        )
        self.recur = nn.GRU(FILTERS, HIDDEN, batch_first=True)  # Eq. 20 to 23
        self.conclude = nn.Sequential(nn.Linear(HIDDEN, HIDDEN), nn.SiLU(), nn.Linear(HIDDEN, 2))

    def forward(self, curves: Tensor) -> tuple[Tensor, Tensor]:
        hidden, _ = self.recur(self.convolve((curves - self.centre) / self.spread).transpose(1, 2))
        attention = torch.softmax((hidden * hidden[:, -1:]).sum(dim=2, keepdim=True), dim=1)  # Eq. 24 and 25
        output = self.conclude((attention * hidden).sum(dim=1))  # Eq. 26
        std = MIN_STD + self.soh_spread * nn.functional.softplus(output[:, 1])
        return self.usual_soh + self.soh_spread * output[:, 0], std


def to_onnx(network: nn.Module, example: NDArray[np.float32]) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        torch.onnx.export(
            network.eval(),
            (torch.tensor(example[:1]),),
            buffer,  # type: ignore[arg-type]
            dynamo=False,  # the newer exporter freezes a GRU's length without a word
            input_names=["curves"],
            output_names=["soh", "std"],
            dynamic_axes={"curves": {0: "cells", 2: "points"}, "soh": {0: "cells"}, "std": {0: "cells"}},
            opset_version=17,
        )
    return buffer.getvalue()
