"""The pack's spec: what its owner states about it, kept apart from the cell model and from the installed battery."""

import hashlib
import math
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from cellgauge.cell.catalogue import load_cell
from cellgauge.cell.schema import NAME_PATTERN, Cell, Family, family_named
from cellgauge.cell.tables import OCV, RESISTANCE, ROOM, SOC_GRID, tabulate
from cellgauge.errors import CellgaugeError, explain
from cellgauge.signals.samples import EXTREMES, MAX_CELLS, Sensed

CURVE_SOC = (1 - np.cos(np.linspace(0, np.pi, 65))) / 2
"""The 65 SOC points of a `KnownCurve`. Cosine spacing puts them closest at the ends, where OCV bends most."""
LAB_STD = 0.01
"""The assumed relative standard deviation of a cell file's capacity, if its fit had a slow discharge."""
LOADED_LAB_STD = 0.025
"""As `LAB_STD`, for a fit without a slow discharge, which locates the empty point less well."""

Name = Annotated[str, Field(pattern=NAME_PATTERN)]
Volts = Annotated[float, Field(gt=0.5, lt=5.5)]
Amperes = Annotated[float, Field(gt=0, le=1e9)]


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class KnownCurve(_Part):
    """The OCV curve of one make at `CURVE_SOC`, from a cell file or from a pack whose cell has been learnt."""

    ocv_v: Annotated[list[Volts], Field(min_length=len(CURVE_SOC), max_length=len(CURVE_SOC))]
    capacity_ah: Annotated[float, Field(ge=1e-9, le=1e7, description="The capacity of the cell with this curve.")]
    relative_std: Annotated[float, Field(gt=0, le=1, description="The relative standard deviation of `capacity_ah`.")]
    resistance_ohm: Annotated[float, Field(gt=0, le=1e9, description="The DC resistance at half SOC and 25 Celsius.")]

    @classmethod
    def of(cls, cell: Cell) -> Self:
        """The curve of a cell model at room temperature."""
        room = tabulate(cell).grid[ROOM]
        in_lab = LAB_STD if cell.coverage.slow_discharge else LOADED_LAB_STD
        return cls(
            ocv_v=np.interp(CURVE_SOC, SOC_GRID, room[:, OCV]).clip(0.51, 5.49).round(4).tolist(),
            capacity_ah=cell.capacity_ah,
            relative_std=max(cell.uncertainty.capacity_std, LAB_STD) if cell.uncertainty else in_lab,
            resistance_ohm=float(f"{room[len(room) // 2, RESISTANCE:].sum():.4g}"),
        )


Setting = str | float | None


class Correction(_Part):
    """The owner's correction of one field of a spec. It holds until the pack file gives that field a new value."""

    value: Setting
    instead_of: Annotated[
        list[Setting],
        Field(min_length=1, max_length=16, description="The file's value, then earlier corrections still in use."),
    ]

    def holds_over(self, given: Setting) -> bool:
        """Whether the correction still applies when the pack file's value is `given`."""
        return any(is_same(given, each) for each in (self.value, *self.instead_of))


Corrections = dict[str, Correction]
"""Corrections by the name of the `PackSpec` field."""


def is_same(one: Setting, other: Setting) -> bool:
    """Whether two values of a field are equal.

    Floats need agree only to one part in a million, because a parallel group's rating is a rounded product.
    """
    return (
        math.isclose(one, other, rel_tol=1e-6) if isinstance(one, float) and isinstance(other, float) else one == other
    )


class PackSpec(_Part):
    """A pack's cell type, rating, layout and limits. A group of cells in parallel counts as one cell."""

    cell_type: Name = Field(description="A family such as `lfp`, or the name in a cell file.")
    family: Family | None = Field(None, description="Given where a chemistry is all that is known of the cell.")
    rated_ah: Annotated[
        float, Field(ge=1e-9, le=1e7, description="The rating of one parallel group, and so of the pack.")
    ]
    series: Annotated[int, Field(ge=1, le=MAX_CELLS)] = 1
    parallel: Annotated[int, Field(ge=1, le=10_000)] = 1
    sensed: Sensed = Field(
        "cells",
        description="Whose voltage is measured. `extremes` has three entries: the mean, lowest and highest cell.",
    )
    make: Name | None = Field(None, description="Packs of one make and cell type share what is learnt.")
    full_v: Volts | None = Field(None, description="A cell's voltage at rest when it is full.")
    empty_v: Volts | None = Field(None, description="A cell's voltage at rest when it is empty.")
    max_charge_a: Amperes | None = Field(None, description="The pack's highest allowed charge current.")
    max_discharge_a: Amperes | None = Field(None, description="The pack's highest allowed discharge current.")
    learn: bool = Field(False, description="Whether a learnt cell is to replace the one that was given.")
    cell_digest: Annotated[str, Field(pattern=r"^[0-9a-f]{0,32}$", description="A digest of the configured cell.")] = ""
    curve: KnownCurve | None = Field(None, description="The cell file's OCV curve, if the learner needs it.")

    @model_validator(mode="after")
    def _has_a_window(self) -> Self:
        if self.full_v and self.empty_v and self.full_v < self.empty_v + 0.1:
            raise ValueError("full_v must be at least 0.1 V above empty_v")
        return self

    @classmethod
    def of(cls, cell: Cell, rated_ah: float | None = None, learn: bool | None = None, **known: Any) -> Self:
        """The spec of a pack made of `cell`, which must already be scaled to one parallel group.

        `rated_ah` defaults to the cell's rating. `learn` defaults to True for a chemistry's prior and to False for a
        cell file. `known` gives any other fields.
        """
        learn = cell.is_prior if learn is None else learn
        # SOC anchors need an OCV curve that was measured down to empty.
        needs_curve = not cell.is_prior and (learn or bool(cell.uncertainty) or not cell.coverage.slow_discharge)
        tables = cell.model_dump_json(include={"capacity_ah", "ocv", "branches"})
        try:
            return cls(
                cell_type=cell.name,
                family=family_named(cell.name) if cell.is_prior else None,
                rated_ah=rated_ah or cell.default_rating_ah,
                learn=learn,
                cell_digest=hashlib.sha256(tables.encode()).hexdigest()[:16],
                curve=KnownCurve.of(cell) if needs_curve else None,
                **known,
            )
        except ValidationError as error:
            raise CellgaugeError(f"{explain(error)}.") from None

    def corrected(self, corrections: Corrections) -> Self:
        """This spec with the corrections that still hold applied. The agent and the cloud both use this method."""
        fields = self.model_dump()
        holding = {name: each for name, each in corrections.items() if name in fields and each.holds_over(fields[name])}
        changes = {name: each.value for name, each in holding.items() if not is_same(each.value, fields[name])}
        if not changes:
            return self
        try:
            spec = self.model_validate(fields | changes)
        except ValidationError as error:
            raise CellgaugeError(f"{explain(error)}.") from None
        if "cell_type" in changes and not family_named(spec.cell_type):
            raise CellgaugeError("cell_type: only a chemistry can be given in place of a cell.")
        if not (self.family or "cell_type" in changes):
            return spec
        known = spec.model_dump(exclude={"cell_type", "family", "rated_ah", "learn", "cell_digest", "curve"})
        learn = self.learn if self.family and self.cell_digest else None
        return self.of(load_cell(spec.cell_type, spec.rated_ah), spec.rated_ah, learn, **known)

    @property
    def is_learnable(self) -> bool:
        """Whether learning can improve the cell model. It cannot improve a laboratory fit with a slow discharge."""
        return self.family is not None or self.curve is not None

    @property
    def cells(self) -> int:
        """The number of cells that are estimated: all in series, 3 for `extremes`, or 1 for `string`."""
        return {"cells": self.series, "extremes": len(EXTREMES), "string": 1}[self.sensed]

    @property
    def summed(self) -> int:
        """The number of estimated cells, from the first, that add up to the pack's voltage, energy and power."""
        return self.series if self.sensed == "cells" else 1

    @property
    def stands_for(self) -> int:
        """The number of cells in series that each of the `summed` cells represents."""
        return self.series // self.summed
