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

LEAST_SPREAD, LEAST_STD = 0.02, 0.01
"""Of the labels, in their own unit; and of an answer, in spreads of the labels."""


class Scaled(nn.Module):
    """Inputs and outputs are in their own units, so the scaling travels in the ONNX file.

    `core` gives two numbers for each output. The second becomes a standard deviation, which no paper has.
    """

    centre: Tensor
    spread: Tensor
    usual: Tensor
    reach: Tensor

    def __init__(
        self,
        core: nn.Module,
        inputs: Inputs,
        labels: Floats,
        least_spreads: Sequence[float],
        prepare: nn.Module | None = None,
    ) -> None:
        """A channel that barely varied in training is not magnified beyond its entry in `least_spreads`."""
        super().__init__()
        self.core, self.prepare = core, prepare or nn.Identity()
        inputs = self.prepare(torch.from_numpy(inputs)).numpy()
        for name, values in (
            ("centre", inputs.mean(axis=(0, 2), dtype=float)[:, None]),
            ("spread", np.maximum(inputs.std(axis=(0, 2)), least_spreads)[:, None]),
            ("usual", labels.mean(axis=0)),
            ("reach", np.maximum(labels.std(axis=0), LEAST_SPREAD)),
        ):
            self.register_buffer(name, torch.tensor(values, dtype=torch.float32))

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        value, doubt = self.core((self.prepare(inputs) - self.centre) / self.spread).chunk(2, dim=1)
        return self.usual + self.reach * value, self.reach * (LEAST_STD + nn.functional.softplus(doubt))

    def answer(self, inputs: Inputs) -> tuple[Floats, Floats]:
        with torch.no_grad():
            parts = [self(batch) for batch in torch.from_numpy(inputs).split(512)]
        value, std = (torch.cat(each).double().numpy() for each in zip(*parts, strict=True))
        return value, std

    def load(self, exported: bytes) -> None:
        """Take the weights and the scaling of a network of the same form."""
        stored = {each.name: each for each in onnx.load_from_string(exported).graph.initializer}
        try:
            self.load_state_dict(
                {name: torch.tensor(onnx.numpy_helper.to_array(stored[name])) for name in self.state_dict()}
            )
        except (KeyError, RuntimeError):
            raise CellgaugeError("The general model is not of the form that this release trains.") from None

    def export(self, sample: Inputs) -> bytes:
        """As ONNX, which must answer `sample` as torch does."""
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
        if not np.allclose(exported(sample), self.answer(sample), atol=1e-3 * float(self.reach.max())):
            raise CellgaugeError("The exported network disagrees with torch. Install the torch in constraints.txt.")
        return buffer.getvalue()


def head(features: int, outputs: int = 1, width: int = 48) -> nn.Module:
    """Linear at its end, because the sigmoid of Wang 2025's Eq. 27 cannot exceed 1 and new cells do."""
    return nn.Sequential(nn.Linear(features, width), nn.SiLU(), nn.Linear(width, 2 * outputs))
