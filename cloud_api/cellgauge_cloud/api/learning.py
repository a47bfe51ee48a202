"""The routes of what has been learnt of a pack's cell."""

from functools import cache

import numpy as np
from fastapi import APIRouter, HTTPException
from pydantic import BaseModel, Field

from cellgauge.cell.catalogue import read_cell
from cellgauge.cell.schema import Cell
from cellgauge.cell.tables import OCV, ROOM, SOC_GRID, tabulate
from cellgauge.numerics.arrays import listed
from cellgauge.pack_spec import CURVE_SOC, PackSpec
from cellgauge_cloud.api.context import Pack, Service
from cellgauge_store import issued, specs

router = APIRouter(tags=["packs"])


class OcvCurve(BaseModel):
    """Open-circuit voltage at each of the reply's `soc` points, with its standard deviation if known."""

    voltage_v: list[float]
    std_v: list[float] | None = None


class OcvBody(BaseModel):
    """A cell's voltage at rest, at 25 Celsius."""

    soc: list[float]
    prior: OcvCurve | None = Field(description="What learning starts from: the chemistry's prior, or the cell file.")
    learnt: OcvCurve | None
    cell_revision: int | None = Field(description="Of `learnt`.")


@router.get("/packs/{pack_id}/cell")
def get_cell(service: Service, pack: Pack) -> Cell:
    """The cell that has been learnt from its cycles, as a cell file. 404 until there is one."""
    with service.store.reading() as connection:
        if learnt := issued.learnt_cell(connection, pack.id):
            return learnt.cell.model_copy(update={"rated_ah": specs.spec_of(pack).rated_ah})
    if pack.spec and not specs.spec_of(pack).learn:
        raise HTTPException(
            404, f"{pack.id} keeps the cell that it was given: its agent does not ask for a learnt one."
        )
    why = pack.basis["note"] if pack.basis and not pack.basis["known"] else "It takes a few charges and discharges."
    raise HTTPException(404, f"No cell has been learnt for {pack.id} yet. {why}")


@router.get("/packs/{pack_id}/ocv")
def get_ocv(service: Service, pack: Pack) -> OcvBody:
    """The learnt OCV curve beside the one that learning started from."""
    with service.store.reading() as connection:
        learnt = issued.learnt_cell(connection, pack.id)
    return OcvBody(
        soc=listed(CURVE_SOC, 5),
        prior=_prior_of(specs.spec_of(pack)) if pack.cells else None,
        learnt=_curve_of(learnt.cell) if learnt else None,
        cell_revision=learnt.revision if learnt else None,
    )


def _prior_of(spec: PackSpec) -> OcvCurve | None:
    if spec.family:
        return _family_curve(spec.family)
    return OcvCurve(voltage_v=spec.curve.ocv_v) if spec.curve else None


@cache
def _family_curve(family: str) -> OcvCurve:
    return _curve_of(read_cell(family))


def _curve_of(cell: Cell) -> OcvCurve:
    voltage_v = np.interp(CURVE_SOC, SOC_GRID, tabulate(cell).grid[ROOM][:, OCV])
    std_v = listed(np.interp(CURVE_SOC, cell.ocv.soc, cell.uncertainty.ocv_std_v), 4) if cell.uncertainty else None
    return OcvCurve(voltage_v=listed(voltage_v, 4), std_v=std_v)
