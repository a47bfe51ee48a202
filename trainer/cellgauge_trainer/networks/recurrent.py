"""CNN-GRU-AM (Wang 2025, section III-B), and the LSTM, GRU and CNN-GRU that the paper compares it with."""

import torch
from torch import Tensor, nn

from cellgauge_trainer.networks.scaled import head


class Recurrent(nn.Module):
    """A GRU or an LSTM, after two convolutions if `convolve`, and with attention over time if `attend`."""

    def __init__(
        self, channels: int, width: int = 32, *, lstm: bool = False, convolve: bool = False, attend: bool = False
    ) -> None:
        super().__init__()
        self.attend, self.convolve = attend, nn.Sequential()
        for inward in (channels, width) if convolve else ():  # Eq. 18 and 19
            self.convolve += nn.Sequential(nn.Conv1d(inward, width, 3, padding=1), nn.SiLU(), nn.MaxPool1d(2))
        self.recur = (nn.LSTM if lstm else nn.GRU)(width if convolve else channels, width, batch_first=True)
        self.conclude = head(width)

    def forward(self, inputs: Tensor) -> Tensor:
        """From (rows, channels, points) to SOH and its raw standard deviation, (rows, 2)."""
        hidden, _ = self.recur(self.convolve(inputs).transpose(1, 2))  # Eq. 20 to 23
        if not self.attend:
            return self.conclude(hidden[:, -1])
        attention = torch.softmax((hidden * hidden[:, -1:]).sum(dim=2, keepdim=True), dim=1)  # Eq. 24 and 25
        return self.conclude((attention * hidden).sum(dim=1))  # Eq. 26
