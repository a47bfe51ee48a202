"""The card that says what an SOH model is, what it was trained on, how well it did and where it is valid."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, NonNegativeFloat, PositiveFloat

from cellgauge.cell.schema import NAME_PATTERN

ARCHITECTURES = ("cnn-gru-am",)


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Network(_Part):
    """Its file is `<arch>.onnx`."""

    arch: Annotated[str, Field(pattern=r"^[a-z][a-z0-9-]{0,31}$")]
    std_scale: PositiveFloat
    """Times the network's own standard deviation, it gives the error that is new in each cycle."""
    bias_std: PositiveFloat
    """The error that stays with a cell from cycle to cycle."""


class Validation(_Part):
    """Errors of single cycles, as fractions of the rated capacity, on data held out of a first training."""

    split: str
    examples: int
    rmse: NonNegativeFloat
    mae: NonNegativeFloat


class Card(_Part):
    format: Literal["cellgauge-soh-model"] = "cellgauge-soh-model"
    format_version: Literal[1] = 1
    version: Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,99}$")]
    cell_type: Annotated[str, Field(pattern=NAME_PATTERN)]
    rated_ah: PositiveFloat
    source: str = ""
    trained_on: list[str]
    """The logs or packs."""
    examples: int
    soh_range: tuple[float, float]
    validation: Validation
    valid_for: dict[Literal["charge", "discharge"], dict[str, tuple[float, float]]]
    """The range of each of `curves.TRAITS` outside which the networks abstain."""
    networks: Annotated[list[Network], Field(min_length=1)]
