"""The routes that name a pack, correct its spec, retire it and erase it; and the log of all that was done to it."""

from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Query
from pydantic import BaseModel, Field, model_validator

from cellgauge.cell.schema import Family
from cellgauge.errors import CellgaugeError
from cellgauge.pack_spec import Amperes, Name, Volts
from cellgauge_cloud.api.bodies import Items, PackBody, PackName, Request, Tag
from cellgauge_cloud.api.context import Context, Pack, PageByAge, Service, cut
from cellgauge_cloud.api.describing import describe
from cellgauge_store import erasures, events, packs, specs
from cellgauge_store.paging import Page

MOST_TAGS = 32

router = APIRouter(tags=["a pack's life"])


class SpecChange(Request):
    """Corrections to a pack's spec. Null removes a make, voltage or limit. Only the agent sets the count of cells."""

    cell_type: Family = Field("auto", description="A chemistry. A cell file can be given only to the agent.")
    rated_ah: Annotated[float, Field(ge=1e-3, le=1e6)] = Field(1.0, description="Of the pack.")
    make: Name | None = None
    full_v: Volts | None = None
    empty_v: Volts | None = None
    max_charge_a: Amperes | None = None
    max_discharge_a: Amperes | None = None

    @model_validator(mode="before")
    @classmethod
    def _points_to_the_rating(cls, given: Any) -> Any:
        """`capacity_ah` is the rating's name in a pack file, and a measurement's here."""
        if isinstance(given, dict) and "capacity_ah" in given:
            raise ValueError(
                "has no capacity_ah. Give the pack's rating as rated_ah, or post a measured capacity to capacity-tests"
            )
        return given


class PackChange(Request):
    """Changes to a pack. A field that is left out keeps its value."""

    name: PackName | None = Field(None, description="Null or empty takes it away.", examples=["Van 7"])
    tags: list[Tag] = Field([], max_length=MOST_TAGS, description="Replaces all of its tags.")
    spec: SpecChange = SpecChange()
    retired: bool = Field(False, description="False puts a retired pack back in service.")


class Removal(BaseModel):
    """The result of retiring or erasing a pack."""

    id: str
    retired_at: float | None = Field(description="Null once it is erased.")
    erased: bool
    agent_online: bool = Field(description="An agent that still runs makes an erased pack anew.")


class EventBody(BaseModel):
    """One thing that was done to a pack. The keys of `detail` depend on `kind`."""

    id: int
    pack_id: str
    at: float
    kind: events.Kind
    detail: dict[str, Any]


@router.patch("/packs/{pack_id}")
def change_pack(service: Service, pack: Pack, change: PackChange) -> PackBody:
    """Set a pack's name and tags, correct its spec, or put it back in service. All changes apply, or none.

    A corrected spec has its health computed again, and is sent to its agent.
    """
    given, tags = change.model_fields_set, sorted(set(change.tags))
    with service.store.writing() as connection:
        held = packs.lock_pack(connection, pack.id)
        if "name" in given and (name := change.name or None) != held.name:
            packs.rename(connection, pack.id, name)
            events.note(connection, pack.id, "named", name=name)
        if "tags" in given and tags != sorted(packs.tags_of(connection, [pack.id])[pack.id]):
            packs.retag(connection, pack.id, tags)
            events.note(connection, pack.id, "tagged", tags=tags)
        if "retired" in given:
            packs.set_retired(connection, held, change.retired)
        if corrected := change.spec.model_dump(exclude_unset=True):
            if not held.spec:
                raise HTTPException(409, "Its spec comes with its first cycle. Until then, edit its pack file.")
            try:
                specs.correct(connection, pack.id, corrected)
            except CellgaugeError as error:
                raise HTTPException(422, f"spec: {error}") from None
        changed = packs.find(connection, pack.id)
    service.wake_worker()
    return describe(service, [changed or pack])[0]


@router.delete("/packs/{pack_id}")
def remove_pack(
    service: Service,
    pack: Pack,
    purge: Annotated[bool, Query(description="Erase it, with its retained messages. That cannot be undone.")] = False,
) -> Removal:
    """Retire a pack: it leaves lists, counts and alerts, and its record stays readable. With `purge`, erase it."""
    online, retired_at = describe(service, [pack])[0].online, None
    with service.store.writing() as connection:
        if purge:
            erasures.erase(connection, pack.id)
        else:
            retired_at = packs.set_retired(connection, packs.lock_pack(connection, pack.id), True)
    if purge:
        service.live.forget(pack.id)
        service.wake_worker()
    return Removal(id=pack.id, retired_at=retired_at, erased=purge, agent_online=online)


@router.get("/packs/{pack_id}/events")
def list_pack_events(service: Service, pack: Pack, page: PageByAge) -> Items[EventBody]:
    """What has been done to the pack, and when."""
    return _events(service, pack.id, page)


@router.get("/events")
def list_events(service: Service, page: PageByAge) -> Items[EventBody]:
    """What has been done to every pack, and when. An erased pack has only the event of its erasure."""
    return _events(service, None, page)


def _events(service: Context, pack_id: str | None, page: Page) -> Items[EventBody]:
    with service.store.reading() as connection:
        rows, cursor = cut(events.listed(connection, pack_id, page), page, "id")
    return Items(items=[EventBody(**row._asdict()) for row in rows], next=cursor)
