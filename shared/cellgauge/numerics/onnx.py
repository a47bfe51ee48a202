"""Running a trained network. All have one form: (rows, channels, points) in, values and standard deviations out."""

import os
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellgauge.errors import CellgaugeError
from cellgauge.numerics.arrays import Floats

Inputs = NDArray[np.float32]

BATCH = 256
"""More rows at once are no faster, and take more memory."""


class Network:
    """An ONNX model, run on one thread."""

    def __init__(self, content: bytes, name: str, channels: int, points: int, outputs: int = 1) -> None:
        """ONNX that does not have this form is refused here, as `name`."""
        self._outputs = outputs
        try:
            self._session = _session(content)
            value, std = self(np.zeros((2, channels, points), np.float32))
        except Exception as error:  # onnxruntime's errors share no other base
            raise CellgaugeError(f"{name} is not a network that can be run: {str(error)[:200]}") from None
        if not np.isfinite([value, std]).all() or (std <= 0).any():
            raise CellgaugeError(f"{name} does not give a finite value and standard deviation.")

    def __call__(self, inputs: Inputs) -> tuple[Floats, Floats]:
        """The values and their standard deviations, each as (rows, outputs)."""
        answers = np.empty((2, len(inputs), self._outputs))
        for first in range(0, len(inputs), BATCH):
            answers[:, first : first + BATCH] = self._session.run(None, {"inputs": inputs[first : first + BATCH]})
        return answers[0], answers[1]


@lru_cache(8)
def _session(content: bytes) -> Any:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # read at import
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4
    return onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
