"""The forms that an SOH network can take."""

from collections.abc import Callable
from functools import partial

from torch import nn

from cellgauge.errors import CellgaugeError, choices
from cellgauge.health.curves import CHANNELS
from cellgauge.numerics.arrays import Floats
from cellgauge.numerics.onnx import Inputs
from cellgauge_trainer.networks.inception import SohNet
from cellgauge_trainer.networks.recurrent import Recurrent
from cellgauge_trainer.networks.scaled import Scaled
from cellgauge_trainer.networks.unloading import ADDED, Unloading

ARCHITECTURES: dict[str, Callable[..., nn.Module]] = {
    "cnn-gru-am": partial(Recurrent, convolve=True, attend=True),
    "soh-net": SohNet,
    "cnn-gru": partial(Recurrent, convolve=True),
    "gru": Recurrent,
    "lstm": partial(Recurrent, lstm=True),
}
FUSION = ("cnn-gru-am", "soh-net")
WIDER = dict.fromkeys(ARCHITECTURES, 48) | {"soh-net": 36}
"""The width of a network that is for many loads."""
LEAST_SPREADS = (0.1, 0.05, 10.0, 0.1, 0.1, 0.1, 0.1, 0.1, 0.05)


def architectures(arch: str) -> tuple[str, ...]:
    if arch != "fusion" and arch not in ARCHITECTURES:
        raise CellgaugeError(f"There is no network named {arch!r}. {choices(arch, ['fusion', *ARCHITECTURES])}")
    return FUSION if arch == "fusion" else (arch,)


def soh_network(arch: str, inputs: Inputs, soh: Floats, *, many_loads: bool = True) -> Scaled:
    """Untrained, and scaled for these examples. One for many loads is given OCV too."""
    if not many_loads:
        return Scaled(ARCHITECTURES[arch](len(CHANNELS)), inputs[:2000], soh[:, None], LEAST_SPREADS)
    channels = len(CHANNELS) + ADDED
    return Scaled(
        ARCHITECTURES[arch](channels, WIDER[arch]), inputs[:20_000], soh[:, None], [0.01] * channels, Unloading()
    )
