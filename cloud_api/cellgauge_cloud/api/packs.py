"""The routes of packs and their cells."""

from typing import Annotated, Literal

from fastapi import APIRouter, Query

from cellgauge.health.forecast import History, forecast
from cellgauge.messages import State
from cellgauge_cloud.api.bodies import (
    CellBody,
    CycleBody,
    ForecastBody,
    HealthBody,
    Items,
    PackBody,
    Recomputation,
    Tag,
)
from cellgauge_cloud.api.context import Pack, PageByAge, PageByName, Service, cut
from cellgauge_cloud.api.describing import cells_of, describe, weakest
from cellgauge_store import cycles, events, installations, issued, packs, siblings

router = APIRouter(tags=["packs"])


@router.get("/packs")
def list_packs(
    service: Service,
    page: PageByName,
    tag: Annotated[Tag | None, Query(description="Only those with this tag.")] = None,
    retired: Annotated[bool, Query(description="The retired ones, in place of those in service.")] = False,
) -> Items[PackBody]:
    """Every pack in service, by id."""
    with service.store.reading() as connection:
        rows, cursor = cut(packs.listed(connection, page, tag, retired), page, "id")
    return Items(items=describe(service, rows), next=cursor)


@router.get("/packs/{pack_id}")
def get_pack(service: Service, pack: Pack) -> PackBody:
    """A pack's newest state and its health."""
    return describe(service, [pack])[0]


@router.get("/packs/{pack_id}/cells")
def list_cells(service: Service, pack: Pack) -> Items[CellBody]:
    """The newest state and the health of each of the pack's cells."""
    return Items(items=cells_of(pack, service.live.get([pack.id], State)[0].state))


@router.get("/packs/{pack_id}/cycles")
def list_cycles(
    service: Service,
    pack: Pack,
    page: PageByAge,
    by: Annotated[
        Literal["arrival", "time"], Query(description="An imported log arrives after newer cycles.")
    ] = "arrival",
) -> Items[CycleBody]:
    """The pack's charges and discharges, in the order of their arrival or of their own time."""
    listed = cycles.listed_by_time if by == "time" else cycles.listed
    with service.store.reading() as connection:
        rows, cursor = cut(listed(connection, pack.id, page), page, "id")
    return Items(
        items=[CycleBody(**row.figures, received_at=row.received_at, note=row.note) for row in rows], next=cursor
    )


@router.get("/packs/{pack_id}/soh")
def list_health(
    service: Service,
    pack: Pack,
    page: PageByAge,
    every: Annotated[int, Query(ge=1, le=10**9, description="Give only every nth revision.")] = 1,
    superseded: Annotated[bool, Query(description="Also those computed again, or of an earlier battery.")] = False,
) -> Items[HealthBody]:
    """The pack's health at each capacity revision."""
    with service.store.reading() as connection:
        found = issued.revisions(connection, pack.id, page, every, 0 if superseded else pack.superseded_revision)
    rows, cursor = cut(found, page, "revision")
    items = [
        HealthBody(
            **row.capacity,
            **weakest(row.capacity),
            issued_at=row.issued_at,
            superseded=row.revision <= pack.superseded_revision,
        )
        for row in rows
    ]
    return Items(items=items, next=cursor)


@router.get("/packs/{pack_id}/forecast")
def get_forecast(
    service: Service,
    pack: Pack,
    end_of_life: Annotated[float | None, Query(gt=0, lt=1, description="By default, CELLGAUGE_END_OF_LIFE.")] = None,
) -> ForecastBody:
    """The cycles and time until its weakest cell falls to the end of life, each with a 90 % band.

    The forecast starts from how the other packs of its make have aged.
    """
    with service.store.reading() as connection:
        tracker = installations.shown_tracker(connection, pack) if pack.capacity else None
        others = siblings.histories(connection, pack) if tracker else []
    past, end_of_life = tracker.history if tracker else History(), end_of_life or service.settings.end_of_life
    now = dict(zip(("time_s", "soh", "soh_std"), past.points[-1][1:], strict=True)) if past.points else {}
    return ForecastBody(end_of_life=end_of_life, **now, **vars(forecast(past, end_of_life, others)))


@router.post("/packs/{pack_id}/recomputations", status_code=202)
def recompute_health(service: Service, pack: Pack) -> Recomputation:
    """Compute its health and its cell again from its stored cycles and tests, with today's learner and networks."""
    with service.store.writing() as connection:
        installations.recompute(connection, pack.id, reissue=True)
        events.note(connection, pack.id, "recomputed")
        superseded = packs.lock_pack(connection, pack.id).superseded_revision
    service.wake_worker()
    return Recomputation(superseded_revision=superseded)
