"""The card that says what an SOH model is, what it was trained on, how well it did and where it is valid."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, NonNegativeFloat, PositiveFloat

from cellgauge.cell.schema import NAME_PATTERN

Kind = Literal["charge", "discharge"]
KINDS: tuple[Kind, Kind] = ("charge", "discharge")


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Member(_Part):
    """One network. Its file is `<arch>.onnx`."""

    arch: Annotated[str, Field(pattern=r"^[a-z][a-z0-9-]{0,31}$")]
    rmse: NonNegativeFloat
    """Alone, as in `Validation`."""


class Validation(_Part):
    """Errors of single part cycles, as fractions of the rated capacity, on data held out of earlier trainings."""

    split: str
    examples: int
    rmse: NonNegativeFloat
    mae: NonNegativeFloat


class Trust(_Part):
    """How far the networks can be believed on one kind of cycle."""

    valid_for: dict[str, tuple[float, float]]
    """The range of each of `curves.TRAITS` outside which they abstain."""
    noise_scale: PositiveFloat
    """Times the networks' own standard deviation, it gives the error that is new in each cycle."""
    bias_scale: PositiveFloat
    """Likewise, the error that stays with a cell from cycle to cycle."""


class Card(_Part):
    format: Literal["cellgauge-soh-model"] = "cellgauge-soh-model"
    format_version: Literal[1] = 1
    version: Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,99}$")]
    cell_type: Annotated[str, Field(pattern=NAME_PATTERN)]
    rated_ah: PositiveFloat
    """Of one cell. It means nothing in a general model."""
    general: bool = False
    """Whether it is for any make of its chemistry."""
    tuned_from: str | None = None
    """The version of the general model that its training started from."""
    source: str = ""
    trained_on: list[str]
    """The logs or packs."""
    examples: int
    recipe: dict[str, int | bool] = {}
    soh_range: tuple[float, float]
    median_soh: PositiveFloat
    """Of the labels. It is the prior for a cell of which nothing is known yet."""
    validation: Validation
    trust: dict[Kind, Trust] = {}
    """On a kind that is not here, the networks abstain."""
    networks: Annotated[list[Member], Field(min_length=1, max_length=8)]
