"""The routes of capacity tests and replacements."""

import time
from collections.abc import Collection, Sequence
from typing import Annotated, Any, Literal

import numpy as np
from fastapi import APIRouter, HTTPException, Path
from pydantic import BaseModel, Field
from sqlalchemy import Connection

from cellgauge.health.doubt import doubt_of_test
from cellgauge.messages import PLAUSIBLE_SOH, CellNumber, Headline, Number, PerCell, Size
from cellgauge_cloud.api.bodies import Items, Request
from cellgauge_cloud.api.context import Context, Pack, PageByAge, Service, cut
from cellgauge_cloud.api.describing import sensing_of, weakest
from cellgauge_cloud.live import Live
from cellgauge_store import events, interventions, packs, record
from cellgauge_store.database import AnyRow
from cellgauge_store.interventions import REPLACEMENTS, TESTS
from cellgauge_store.paging import Page
from cellgauge_store.placing import era_at, is_dated

TEST_STD = 0.005
"""A capacity test's default standard deviation, as a fraction of the rating. It is assumed, not fitted."""
IN_STEP_S = 3600.0
"""A pack's clock within this many seconds of the server's is taken for Unix time."""
Id = Annotated[int, Path(ge=0, lt=2**63)]

router = APIRouter(tags=["a pack's life"])


class CapacityTest(Request):
    """A measured capacity, to be recorded."""

    capacity_ah: Size | PerCell[Size | None] = Field(
        description="One number for the string, which is its weakest cell's capacity. Or a list with one for each "
        "cell that is sensed, and null for those not tested.",
        examples=[44.2],
    )
    std_ah: Annotated[Size | None, Field(description="By default, 0.5 % of the rated capacity.")] = None
    confirmed: bool = Field(False, description="Believe it, however far it is from the estimate.")


class Replacement(Request):
    """A new battery or new cells, to be recorded."""

    cells: PerCell[CellNumber] | None = Field(None, description="Their places, from 1. By default, the whole battery.")
    time_s: Number | None = Field(None, description="When, in the pack's clock. By default, now.")


class _Intervention(BaseModel):
    id: int
    status: Literal["applied", "queried", "withdrawn"] = Field(description="Only what is applied counts.")
    time_s: float | None = Field(description="Its place in the record, in the pack's clock. Null before all cycles.")
    received_at: float
    withdrawn_at: float | None


class TestBody(_Intervention):
    """A recorded capacity test."""

    capacity_ah: list[float | None] = Field(description="For each cell. A test of the string repeats its one number.")
    std_ah: float
    doubt: str | None = Field(description="Why it was queried.")


class ReplacementBody(_Intervention):
    """A recorded replacement of the battery, or of some of its cells."""

    cells: list[int] | None = Field(description="Null for the whole battery.")


@router.post("/packs/{pack_id}/capacity-tests", status_code=201)
def record_capacity_test(service: Service, pack: Pack, test: CapacityTest) -> TestBody:
    """Record a capacity that was just measured. It corrects SOH at once, and labels the nearby cycles for training.

    One number sets the pack's SOH, which is the weakest cell's, and the other cells keep their distances above it.
    A test that is far from the estimate is `queried`: it is kept, but counts only once it is confirmed.
    """
    _check_test(pack, _live(service, pack), test.capacity_ah)
    cells = pack.capacity["cells"] if pack.capacity else None
    fits = cells and len(cells["soh"]) == pack.cells
    estimate = (np.array(cells["capacity_ah"]), np.array(cells["capacity_std_ah"])) if cells and fits else None
    doubt = None if test.confirmed else doubt_of_test(np.array(test.capacity_ah, float), pack.rated_ah, estimate)
    with service.store.writing() as connection:
        held = packs.lock_pack(connection, pack.id)
        std_ah = test.std_ah or TEST_STD * pack.rated_ah
        number = interventions.add_test(connection, held, test.capacity_ah, std_ah, doubt)
        row = interventions.load(connection, number)
        events.note(connection, pack.id, "test-recorded", **_of_test(row), queried=bool(doubt))
    service.wake_worker()
    return TestBody(**_fields(row))


@router.get("/packs/{pack_id}/capacity-tests")
def list_capacity_tests(service: Service, pack: Pack, page: PageByAge) -> Items[TestBody]:
    """Every test that was recorded, the withdrawn ones too."""
    rows, cursor = _listed(service, pack, TESTS, page)
    return Items(items=[TestBody(**_fields(row)) for row in rows], next=cursor)


@router.post("/packs/{pack_id}/capacity-tests/{test_id}/confirm")
def confirm_capacity_test(service: Service, pack: Pack, test_id: Id) -> TestBody:
    """Confirm a queried test, so that it counts for SOH."""
    with service.store.writing() as connection:
        if (row := _lock_and_find(connection, pack, TESTS, test_id)).status == "withdrawn":
            raise HTTPException(409, "This test has been withdrawn. Record it again.")
        if row.status == "queried":
            interventions.confirm(connection, row)
            events.note(connection, pack.id, "test-confirmed", **_of_test(row))
        row = interventions.load(connection, test_id)
    service.wake_worker()
    return TestBody(**_fields(row))


@router.delete("/packs/{pack_id}/capacity-tests/{test_id}")
def withdraw_capacity_test(service: Service, pack: Pack, test_id: Id) -> TestBody:
    """Withdraw a test. Health is computed again as if it had never been recorded."""
    with service.store.writing() as connection:
        if (row := _lock_and_find(connection, pack, TESTS, test_id)).status != "withdrawn":
            interventions.withdraw(connection, row)
            events.note(connection, pack.id, "test-withdrawn", **_of_test(row))
        row = interventions.load(connection, test_id)
    service.wake_worker()
    return TestBody(**_fields(row))


@router.post("/packs/{pack_id}/replacements", status_code=201)
def record_replacement(service: Service, pack: Pack, replacement: Replacement) -> ReplacementBody:
    """Record a new battery, whose `soh` is null until it is known; or new cells, while the others keep theirs."""
    live = _live(service, pack)
    series, cells = sensing_of(pack, live.state)[1] or pack.cells, sorted(set(replacement.cells or []))
    if cells and cells[-1] > series:
        raise HTTPException(422, f"cells: this pack has {series} in series, so there is no cell {cells[-1]}.")
    with service.store.writing() as connection:
        held = packs.lock_pack(connection, pack.id)
        moment = _moment(connection, pack.id, live, replacement.time_s)
        if replacement.time_s is not None and is_dated(replacement.time_s):
            interventions.move_later_tests(connection, pack.id, moment)
        number = interventions.add_replacement(connection, held, moment, cells if 0 < len(cells) < series else None)
        row = interventions.load(connection, number)
        soh_before = weakest(held.capacity)["soh"] if held.capacity else None
        detail = {"id": number, "cells": row.cells, "time_s": replacement.time_s, "soh_before": soh_before}
        events.note(connection, pack.id, "cells-replaced" if row.cells else "battery-replaced", **detail)
    service.wake_worker()
    return ReplacementBody(**_fields(row))


@router.get("/packs/{pack_id}/replacements")
def list_replacements(service: Service, pack: Pack, page: PageByAge) -> Items[ReplacementBody]:
    """Every replacement that was recorded, the withdrawn ones too."""
    rows, cursor = _listed(service, pack, REPLACEMENTS, page)
    return Items(items=[ReplacementBody(**_fields(row)) for row in rows], next=cursor)


@router.delete("/packs/{pack_id}/replacements/{replacement_id}")
def withdraw_replacement(service: Service, pack: Pack, replacement_id: Id) -> ReplacementBody:
    """Withdraw a replacement that was recorded by mistake. Health is computed again without it."""
    with service.store.writing() as connection:
        if (row := _lock_and_find(connection, pack, REPLACEMENTS, replacement_id)).status != "withdrawn":
            interventions.withdraw(connection, row)
            events.note(connection, pack.id, "replacement-withdrawn", id=row.id, cells=row.cells)
        row = interventions.load(connection, replacement_id)
    service.wake_worker()
    return ReplacementBody(**_fields(row))


def _live(service: Context, pack: AnyRow) -> Live[Headline]:
    if not pack.cells:
        raise HTTPException(409, "This pack has not yet said what cells it has.")
    return service.live.get([pack.id], Headline)[0]


def _moment(connection: Connection, pack_id: str, live: Live[Headline], time_s: float | None) -> tuple[int, float]:
    """The era and time in the record of a replacement at `time_s` in the pack's clock, or with None at the present."""
    present, end_s = record.end(connection, pack_id)
    clock_s = _now_s(live, end_s)
    now_s = max(end_s, clock_s)
    if time_s is None:
        return present, now_s
    if time_s > max(now_s, time.time()) + IN_STEP_S:
        raise HTTPException(422, "time_s: is in the future.")
    if is_dated(end_s) and not is_dated(clock_s) and time_s <= clock_s + IN_STEP_S:
        return present, end_s  # the clock has been reset since the last entry
    era = era_at(connection, pack_id, time_s, now_s + IN_STEP_S)
    if era == present and is_dated(time_s) and now_s > record.BEFORE_ALL_S and not is_dated(now_s):
        raise HTTPException(  # every cycle to come would be before it, and count for the old battery
            422,
            f"time_s: the pack's clock has no dates, and shows {now_s:.0f}. Give a time in it, or leave this out.",
        )
    return era, time_s


def _now_s(live: Live[Headline], last_entry_s: float) -> float:
    """The present in the pack's clock. For an offline pack on Unix time, the time since its last state is added."""
    if not live.state:
        return time.time() if is_dated(last_entry_s) else last_entry_s
    if live.heard_at and not live.online and abs(live.state.time_s - live.heard_at) < IN_STEP_S:
        return live.state.time_s + time.time() - live.heard_at
    return live.state.time_s


def _check_test(pack: AnyRow, live: Live[Headline], tested_ah: float | list[float | None]) -> None:
    if isinstance(tested_ah, list) and sensing_of(pack, live.state)[0] == "extremes":
        raise HTTPException(
            422, "capacity_ah: this pack reports only its lowest and highest cell, so give one number, the string's."
        )
    each_ah: list[float | None] = tested_ah if isinstance(tested_ah, list) else [tested_ah] * pack.cells
    if len(each_ah) != pack.cells or not any(each_ah):
        raise HTTPException(422, f"capacity_ah: give one number, or one for each of the {pack.cells} cells.")
    low_ah, high_ah = (soh * pack.rated_ah for soh in PLAUSIBLE_SOH)
    if not all(low_ah <= value <= high_ah for value in each_ah if value):
        raise HTTPException(
            422, f"capacity_ah: must be from {low_ah:g} to {high_ah:g} for cells of {pack.rated_ah:g} Ah."
        )


def _lock_and_find(connection: Connection, pack: AnyRow, kinds: Collection[str], number: int) -> AnyRow:
    packs.lock_pack(connection, pack.id)
    if (row := interventions.find(connection, pack.id, kinds, number)) is None:
        raise HTTPException(404, f"{pack.id} has no {'capacity test' if kinds == TESTS else 'replacement'} {number}.")
    return row


def _listed(service: Context, pack: AnyRow, kinds: Collection[str], page: Page) -> tuple[Sequence[AnyRow], str | None]:
    with service.store.reading() as connection:
        return cut(interventions.listed(connection, pack.id, kinds, page), page, "id")


def _fields(row: AnyRow) -> dict[str, Any]:
    return row._asdict() | {"time_s": row.end_s if row.end_s > record.BEFORE_ALL_S else None}


def _of_test(row: AnyRow) -> dict[str, Any]:
    return {"id": row.id, "lowest_ah": min(filter(None, row.capacity_ah))}
