"""What the owner knows of a pack. It is apart from the model of its cell, and from the battery that is in it."""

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
"""Where a `KnownCurve` gives OCV: closest at the two ends, where it bends most."""
LAB_STD, LOADED_LAB_STD = 0.01, 0.025
"""How well a laboratory fit places empty, as a share of the capacity: with a slow discharge, and without one."""

Name = Annotated[str, Field(pattern=NAME_PATTERN)]
Volts = Annotated[float, Field(gt=0.5, lt=5.5)]
Amperes = Annotated[float, Field(gt=0, le=1e9)]


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class KnownCurve(_Part):
    """The OCV of one make, from a cell file or from a pack that has been learnt."""

    ocv_v: Annotated[list[Volts], Field(min_length=len(CURVE_SOC), max_length=len(CURVE_SOC))]
    capacity_ah: Annotated[float, Field(ge=1e-9, le=1e7, description="Of the cell that had this curve.")]
    relative_std: Annotated[float, Field(gt=0, le=1, description="Of that capacity. The lower, the better known.")]
    resistance_ohm: Annotated[float, Field(gt=0, le=1e9, description="To a lasting load, half full, at 25 Celsius.")]

    @classmethod
    def of(cls, cell: Cell) -> Self:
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
    """The owner's word on one field of a spec. It holds until the pack's file is given another value of its own."""

    value: Setting
    instead_of: Annotated[
        list[Setting],
        Field(min_length=1, max_length=16, description="The file's value, then earlier corrections still in use."),
    ]

    def holds_over(self, given: Setting) -> bool:
        return any(is_same(given, each) for each in (self.value, *self.instead_of))


Corrections = dict[str, Correction]


def is_same(one: Setting, other: Setting) -> bool:
    """A group's rating is a product, and so is not always the same to the last digit."""
    return (
        math.isclose(one, other, rel_tol=1e-6) if isinstance(one, float) and isinstance(other, float) else one == other
    )


class PackSpec(_Part):
    """A group of cells in parallel counts as one cell."""

    cell_type: Name = Field(description="A family such as `lfp`, or the name in a cell file.")
    family: Family | None = Field(None, description="Given where a chemistry is all that is known of the cell.")
    rated_ah: Annotated[float, Field(ge=1e-9, le=1e7, description="Of one group, and so of the pack.")]
    series: Annotated[int, Field(ge=1, le=MAX_CELLS)] = 1
    parallel: Annotated[int, Field(ge=1, le=10_000)] = 1
    sensed: Sensed = Field(
        "cells",
        description="Whose voltage is measured. `extremes` has three entries: the mean, lowest and highest cell.",
    )
    make: Name | None = Field(None, description="Packs of one make and cell type share what is learnt.")
    full_v: Volts | None = Field(None, description="A cell's voltage at rest when it is full.")
    empty_v: Volts | None = Field(None, description="A cell's voltage at rest when it is empty.")
    max_charge_a: Amperes | None = Field(None, description="The most that the pack may be charged with.")
    max_discharge_a: Amperes | None = Field(None, description="The most that it may give.")
    learn: bool = Field(False, description="Whether a learnt cell is to replace the one that was given.")
    cell_digest: Annotated[str, Field(pattern=r"^[0-9a-f]{0,32}$", description="Of the cell that was given.")] = ""
    curve: KnownCurve | None = Field(None, description="That of the cell file, where the learner has a use for it.")

    @model_validator(mode="after")
    def _has_a_window(self) -> Self:
        if self.full_v and self.empty_v and self.full_v < self.empty_v + 0.1:
            raise ValueError("full_v must be at least 0.1 V above empty_v")
        return self

    @classmethod
    def of(cls, cell: Cell, rated_ah: float | None = None, learn: bool | None = None, **known: Any) -> Self:
        """For a pack of this cell, once sized. By default a family's prior is learnt, and a cell file is kept."""
        learn = cell.is_prior if learn is None else learn
        # Anchors need a curve that was measured down to empty.
        needs_curve = not cell.is_prior and (learn or bool(cell.uncertainty) or not cell.coverage.slow_discharge)
        tables = cell.model_dump_json(include={"capacity_ah", "ocv", "branches"})
        try:
            return cls(
                cell_type=cell.name,
                family=family_named(cell.name) if cell.is_prior else None,
                rated_ah=rated_ah or cell.capacity_ah,
                learn=learn,
                cell_digest=hashlib.sha256(tables.encode()).hexdigest()[:16],
                curve=KnownCurve.of(cell) if needs_curve else None,
                **known,
            )
        except ValidationError as error:
            raise CellgaugeError(f"{explain(error)}.") from None

    def corrected(self, corrections: Corrections) -> Self:
        """With those that hold over it. An agent and its cloud both come to their spec in this way."""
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
        """Whether the learner has anything to add: it has not to a laboratory fit with a slow discharge."""
        return self.family is not None or self.curve is not None

    @property
    def cells(self) -> int:
        """How many are estimated. Without every cell's voltage, they are the mean cell and any extremes."""
        return {"cells": self.series, "extremes": len(EXTREMES), "string": 1}[self.sensed]

    @property
    def summed(self) -> int:
        """How many of those, from the first, make up the pack's voltage, energy and power."""
        return self.series if self.sensed == "cells" else 1

    @property
    def stands_for(self) -> int:
        """How many cells in series each of the `summed` stands for."""
        return self.series // self.summed
