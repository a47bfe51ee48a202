"""The architectures of the SOH networks, by name."""

from collections.abc import Callable
from functools import partial

from torch import nn

from cellgauge.errors import CellgaugeError, choices
from cellgauge.health.curves import CHANNELS
from cellgauge.numerics.arrays import Floats
from cellgauge.numerics.onnx import Inputs
from cellgauge_trainer.networks.inception import SohNet
from cellgauge_trainer.networks.ocv_channels import ADDED_CHANNELS, OcvChannels
from cellgauge_trainer.networks.recurrent import Recurrent
from cellgauge_trainer.networks.scaled import Scaled

ARCHITECTURES: dict[str, Callable[..., nn.Module]] = {
    "cnn-gru-am": partial(Recurrent, convolve=True, attend=True),
    "soh-net": SohNet,
    "cnn-gru": partial(Recurrent, convolve=True),
    "gru": Recurrent,
    "lstm": partial(Recurrent, lstm=True),
}
FUSION = ("cnn-gru-am", "soh-net")
"""The two networks of a default model."""
MANY_LOADS_WIDTH = dict.fromkeys(ARCHITECTURES, 48) | {"soh-net": 36}
"""The width of each architecture when it is trained for many loads. Set by hand."""
MIN_INPUT_SCALES = (0.1, 0.05, 10.0, 0.1, 0.1, 0.1, 0.1, 0.1, 0.05)
"""The least scale of each of `CHANNELS`, in that channel's unit. Set by hand."""


def architectures(arch: str) -> tuple[str, ...]:
    """The networks that a name stands for: `fusion`, or one of `ARCHITECTURES`."""
    if arch != "fusion" and arch not in ARCHITECTURES:
        raise CellgaugeError(f"There is no network named {arch!r}. {choices(arch, ['fusion', *ARCHITECTURES])}")
    return FUSION if arch == "fusion" else (arch,)


def soh_network(arch: str, inputs: Inputs, soh: Floats, *, many_loads: bool = True) -> Scaled:
    """An untrained network, scaled for these examples. For `many_loads` it is wider, and is also given OCV."""
    if not many_loads:
        return Scaled(ARCHITECTURES[arch](len(CHANNELS)), inputs[:2000], soh[:, None], MIN_INPUT_SCALES)
    channels = len(CHANNELS) + ADDED_CHANNELS
    return Scaled(
        ARCHITECTURES[arch](channels, MANY_LOADS_WIDTH[arch]),
        inputs[:20_000],
        soh[:, None],
        [0.01] * channels,
        OcvChannels(),
    )
