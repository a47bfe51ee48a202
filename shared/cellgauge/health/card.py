"""The card that says what an SOH model is, what it was trained on, how well it did and where it is valid."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, NonNegativeFloat, PositiveFloat

from cellgauge.cell.schema import NAME_PATTERN

Kind = Literal["charge", "discharge"]
KINDS: tuple[Kind, Kind] = ("charge", "discharge")


class _Part(BaseModel):
    """A part of a card. Its field names are the keys of card.json."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Member(_Part):
    """One network of a model. Its file is `<arch>.onnx`."""

    arch: Annotated[str, Field(pattern=r"^[a-z][a-z0-9-]{0,31}$")]
    rmse: NonNegativeFloat
    """The RMSE of this network alone, measured as in `Validation`."""


class Validation(_Part):
    """The errors of SOH from single part cycles, as fractions of the rating, on cells left out of a training."""

    split: str
    """What was left out, in words."""
    examples: int
    rmse: NonNegativeFloat
    mae: NonNegativeFloat


class Calibration(_Part):
    """Where the networks are valid on one kind of cycle, and how their stated errors are scaled."""

    valid_for: dict[str, tuple[float, float]]
    """The range of each of `curves.TRAITS` outside which the networks abstain."""
    noise_scale: PositiveFloat
    """The error that is new in each cycle, over the standard deviation that the networks state."""
    bias_scale: PositiveFloat
    """The error that stays with a cell from cycle to cycle, over the same standard deviation."""


class Card(_Part):
    """The description of an SOH model, which is stored as card.json."""

    format: Literal["cellgauge-soh-model"] = "cellgauge-soh-model"
    format_version: Literal[1] = 1
    version: Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,99}$")]
    cell_type: Annotated[str, Field(pattern=NAME_PATTERN)]
    rated_ah: PositiveFloat
    """The rating of one cell. It means nothing in a general model."""
    general: bool = False
    """Whether the model is for any make of its chemistry."""
    tuned_from: str | None = None
    """The version of the general model that its training started from."""
    source: str = ""
    trained_on: list[str]
    """The names of the logs or packs that it was trained on."""
    examples: int
    recipe: dict[str, int | bool] = {}
    soh_range: tuple[float, float]
    """The range of the training labels."""
    median_soh: PositiveFloat
    """The median of the labels, which is the prior for a cell of which nothing is known yet."""
    validation: Validation
    trust: dict[Kind, Calibration] = {}
    """The calibration for each kind of cycle. On a kind that is not here, the networks abstain."""
    networks: Annotated[list[Member], Field(min_length=1, max_length=8)]
