"""What every network has around it: scaling by the training set, a stated error, and export to ONNX."""

import io
import warnings
from collections.abc import Sequence

import numpy as np
import onnx
import torch
from torch import Tensor, nn

from cellgauge.errors import CellgaugeError
from cellgauge.numerics.arrays import Floats
from cellgauge.numerics.onnx import Inputs, Network

MIN_LABEL_SCALE = 0.02
"""The least scale of the labels, in their own unit. Set by hand."""
MIN_STD = 0.01
"""The least standard deviation of a prediction, over the labels' scale. Set by hand."""


class Scaled(nn.Module):
    """A network with its scaling, so that the ONNX file's inputs and outputs are in their own units.

    `core` gives two numbers for each output. The second becomes a standard deviation, which no paper has.
    """

    # The buffers' names are stored in the ONNX files.
    centre: Tensor
    """The mean of each input channel."""
    spread: Tensor
    """The scale of each input channel."""
    usual: Tensor
    """The mean of each label."""
    reach: Tensor
    """The scale of each label."""

    def __init__(
        self,
        core: nn.Module,
        inputs: Inputs,
        labels: Floats,
        min_input_scales: Sequence[float],
        prepare: nn.Module | None = None,
    ) -> None:
        """Take the scaling from `inputs`, after `prepare`, and from `labels`, (rows, outputs).

        `min_input_scales` is the least scale of each channel, so that one that barely varied is not magnified.
        """
        super().__init__()
        self.core, self.prepare = core, prepare or nn.Identity()
        inputs = self.prepare(torch.from_numpy(inputs)).numpy()
        for name, values in (
            ("centre", inputs.mean(axis=(0, 2), dtype=float)[:, None]),
            ("spread", np.maximum(inputs.std(axis=(0, 2)), min_input_scales)[:, None]),
            ("usual", labels.mean(axis=0)),
            ("reach", np.maximum(labels.std(axis=0), MIN_LABEL_SCALE)),
        ):
            self.register_buffer(name, torch.tensor(values, dtype=torch.float32))

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """From (rows, channels, points) to the values and their standard deviations, each (rows, outputs)."""
        value, raw_std = self.core((self.prepare(inputs) - self.centre) / self.spread).chunk(2, dim=1)
        return self.usual + self.reach * value, self.reach * (MIN_STD + nn.functional.softplus(raw_std))

    def predict(self, inputs: Inputs) -> tuple[Floats, Floats]:
        """`forward` on NumPy arrays, in batches and with no gradient."""
        with torch.no_grad():
            parts = [self(batch) for batch in torch.from_numpy(inputs).split(512)]
        value, std = (torch.cat(each).double().numpy() for each in zip(*parts, strict=True))
        return value, std

    def load(self, exported: bytes) -> None:
        """Load the weights and the scaling from the ONNX of a network of the same architecture."""
        stored = {each.name: each for each in onnx.load_from_string(exported).graph.initializer}
        try:
            self.load_state_dict(
                {name: torch.tensor(onnx.numpy_helper.to_array(stored[name])) for name in self.state_dict()}
            )
        except (KeyError, RuntimeError):
            raise CellgaugeError("The general model is not of the form that this release trains.") from None

    def export(self, sample: Inputs) -> bytes:
        """The network as ONNX, which is checked against torch on `sample`."""
        buffer = io.BytesIO()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            torch.onnx.export(
                self.eval(),
                (torch.from_numpy(sample[:1]),),
                buffer,  # type: ignore[arg-type]
                dynamo=False,  # the newer exporter freezes a GRU's length without a word
                do_constant_folding=False,  # so that the weights keep their names, and `load` finds them
                input_names=["inputs"],
                output_names=["value", "std"],
                dynamic_axes={"inputs": {0: "rows", 2: "points"}, "value": {0: "rows"}, "std": {0: "rows"}},
                opset_version=17,
            )
        exported = Network(buffer.getvalue(), "The trained network", sample.shape[1], sample.shape[2], len(self.usual))
        if not np.allclose(exported(sample), self.predict(sample), atol=1e-3 * float(self.reach.max())):
            raise CellgaugeError("The exported network disagrees with torch. Install the torch in constraints.txt.")
        return buffer.getvalue()


def head(features: int, outputs: int = 1, width: int = 48) -> nn.Module:
    """A network's last two layers, which give each output and then each raw standard deviation.

    The end is linear, because the sigmoid of Wang 2025's Eq. 27 cannot exceed 1 and a new cell's SOH does.
    """
    return nn.Sequential(nn.Linear(features, width), nn.SiLU(), nn.Linear(width, 2 * outputs))
