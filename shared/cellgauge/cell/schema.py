"""The cell file. docs/model.md has the equations that its numbers go into."""

import base64
import math
from typing import Annotated, Any, Literal, Self, cast, get_args

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, NonNegativeFloat, PositiveFloat, model_validator

NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$"
MAX_BRANCHES = 5
"""Including the ohmic resistance."""
Family = Literal["lfp", "nmc", "nca", "lco", "lmo", "auto"]
"""The chemistries that have a prior. `auto` stands for all of them."""
CURRENT_C_RATE = (-3.0, 2.0)
"""The range of current that a prior or a learnt cell claims to cover, over its rating. Stored cells rely on it."""

Grid = Annotated[list[float], Field(min_length=1, max_length=1001)]
Range = tuple[float, float]


def family_named(name: str) -> Family | None:
    """The family of that name, or None."""
    return cast(Family, name) if name in get_args(Family) else None


class _Part(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class OpenCircuit(_Part):
    """The open-circuit voltage (OCV), on its own knots of SOC."""

    soc: Grid
    voltage_v: list[list[PositiveFloat]]
    """A row for each of the cell's temperatures."""


class Branch(_Part):
    """A resistor with a capacitor across it. A time constant of 0 leaves the resistor alone."""

    time_constant_s: NonNegativeFloat
    saturation_v: PositiveFloat | None = None
    """Above this the branch's voltage grows as asinh of the current, as charge transfer does. None is linear."""
    resistance_ohm: list[list[PositiveFloat]]


class Hysteresis(_Part):
    """The voltage that is added to OCV after a charge, and taken off after a discharge."""

    rate: PositiveFloat
    """Moving 2 / rate of the capacity takes the voltage from one side to the other."""
    voltage_v: list[list[PositiveFloat]]


class Diffusion(_Part):
    """Under a lasting current, the electrodes' surface is `lead_s` ahead of the bulk."""

    time_constant_s: PositiveFloat
    lead_s: list[PositiveFloat]


class CoreHeating(_Part):
    """Under a lasting current, the inside is warmer than the sensor."""

    time_constant_s: PositiveFloat
    rise_k_per_a2: list[PositiveFloat]


class Coverage(_Part):
    """What the fitted logs spanned. Outside it the model extrapolates."""

    soc: Range
    temperature_c: Range
    current_a: Range
    slow_discharge: bool = True
    """Without one, SOC 0 is where the logs' load reached the cut-off, and OCV near it is a guess."""


class Uncertainty(_Part):
    """What is not known of a cell that no laboratory has tested, as standard deviations."""

    ocv_std_v: list[NonNegativeFloat]
    """At each of `ocv.soc`."""
    soc_std: list[Annotated[float, Field(ge=0, le=0.5)]]
    """At each of `ocv.soc`: the error of SOC that no amount of voltage readings or counting removes."""
    capacity_std: Annotated[float, Field(ge=0, le=1)]
    """As a share of the capacity."""
    learnt_cycles: NonNegativeFloat = 0
    """The equivalent full cycles that the tables were learnt from. A prior has none."""


class CellNetwork(_Part):
    """A network that reads a trailing window of `slots` means, each over `slot_s`."""

    slots: Annotated[int, Field(ge=6, le=720)]
    slot_s: Annotated[float, Field(ge=0.1, le=600)]
    trained_on: list[str]
    label_range: Range
    held_out_rmse: NonNegativeFloat | None
    """Of single answers, on logs that it was not trained on. None where there were too few to hold any out."""
    onnx: Annotated[str, Field(pattern=r"^([A-Za-z0-9+/]{4})*([A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?$", repr=False)]
    """In Base64."""

    @property
    def content(self) -> bytes:
        """The ONNX model's bytes."""
        return base64.b64decode(self.onnx)


class Cell(_Part):
    """A cell type. Tables have a row for each of `temperature_c` and, but for OCV, a column for each of `soc`."""

    format: Literal["cellgauge-cell"] = "cellgauge-cell"
    format_version: Literal[1, 2] = 2
    name: str = Field(pattern=NAME_PATTERN)
    source: str = ""
    scalable: bool = False
    """True for the prior of a whole chemistry, whose size the user gives."""
    capacity_ah: PositiveFloat
    rated_ah: PositiveFloat | None = Field(None, exclude_if=lambda value: value is None)
    """The rating, if it is not `capacity_ah`. None is not written, as a reader refuses any field that it lacks."""
    min_voltage_v: PositiveFloat
    max_voltage_v: PositiveFloat
    coverage: Coverage
    temperature_c: Grid
    soc: Grid
    ocv: OpenCircuit
    branches: list[Branch] = Field(min_length=1, max_length=MAX_BRANCHES)
    hysteresis: Hysteresis | None = None
    diffusion: Diffusion | None = None
    core_heating: CoreHeating | None = None
    uncertainty: Uncertainty | None = None
    tuning: dict[str, dict[str, NonNegativeFloat]] = {}
    """Settings by filter name. Whatever is left out takes the filter's default."""
    networks: dict[Literal["soc", "temperature"], CellNetwork] = {}

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.min_voltage_v >= self.max_voltage_v:
            raise ValueError("min_voltage_v must be below max_voltage_v")
        for name, grid in (("temperature_c", self.temperature_c), ("soc", self.soc), ("ocv.soc", self.ocv.soc)):
            if (np.diff(grid) <= 0).any():
                raise ValueError(f"{name} must rise")
            if name != "temperature_c" and (grid[0], grid[-1]) != (0, 1):
                raise ValueError(f"{name} must run from 0 to 1")
        tables = [("ocv.voltage_v", self.ocv.voltage_v, self.ocv.soc)]
        tables += [(f"branches.{n}.resistance_ohm", b.resistance_ohm, self.soc) for n, b in enumerate(self.branches)]
        if self.hysteresis:
            tables.append(("hysteresis.voltage_v", self.hysteresis.voltage_v, self.soc))
        rows = len(self.temperature_c)
        for name, table, columns in tables:
            if len(table) != rows or any(len(row) != len(columns) for row in table):
                raise ValueError(f"{name} must have {rows} rows of {len(columns)} values")
        if self.diffusion and len(self.diffusion.lead_s) != rows:
            raise ValueError(f"diffusion.lead_s must have {rows} values")
        if self.core_heating and len(self.core_heating.rise_k_per_a2) != rows:
            raise ValueError(f"core_heating.rise_k_per_a2 must have {rows} values")
        if (doubt := self.uncertainty) and not len(doubt.ocv_std_v) == len(doubt.soc_std) == len(self.ocv.soc):
            raise ValueError(f"uncertainty.ocv_std_v and uncertainty.soc_std must have {len(self.ocv.soc)} values")
        if self.branches[0].time_constant_s or (np.diff([b.time_constant_s for b in self.branches]) < 0).any():
            raise ValueError("branches must be in order of time_constant_s, the first with 0")
        if (np.diff(self.ocv.voltage_v) < 0).any():
            raise ValueError("ocv.voltage_v must not fall as SOC rises")
        return self

    @property
    def is_prior(self) -> bool:
        """Whether it stands for a whole chemistry, and nothing has been learnt."""
        return (
            family_named(self.name) is not None and self.uncertainty is not None and not self.uncertainty.learnt_cycles
        )

    @property
    def default_rating_ah(self) -> float:
        """What SOH is a share of, unless the owner gives a rating.

        A learnt cell's capacity is that of a worn pack. Without `rated_ah`, its range of current shows the rating.
        """
        if self.rated_ah:
            return self.rated_ah
        by_discharge_ah, by_charge_ah = np.divide(self.coverage.current_a, CURRENT_C_RATE).tolist()
        is_learnt = self.uncertainty is not None and self.uncertainty.learnt_cycles > 0
        if is_learnt and by_charge_ah > 0 and math.isclose(by_discharge_ah, by_charge_ah):
            return float(by_charge_ah)
        return self.capacity_ah

    def scaled_to(self, capacity_ah: float) -> "Cell":
        """The same chemistry in another size, as if cells were put in parallel."""
        size = capacity_ah / self.capacity_ah
        cell: dict[str, Any] = self.model_dump() | {"capacity_ah": capacity_ah, "scalable": False}
        cell["rated_ah"] = self.rated_ah and self.rated_ah * size
        cell["coverage"]["current_a"] = [limit * size for limit in self.coverage.current_a]
        for branch in cell["branches"]:
            branch["resistance_ohm"] = (np.array(branch["resistance_ohm"]) / size).tolist()
        if self.core_heating:
            cell["core_heating"]["rise_k_per_a2"] = [rise / size**2 for rise in self.core_heating.rise_k_per_a2]
        return Cell.model_validate(cell)
