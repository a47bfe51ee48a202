"""What routes depend on: the running service, the token check, the pack in the path, and paging."""

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Literal

from fastapi import Depends, HTTPException, Path, Query, Request

from cellgauge.cell.schema import NAME_PATTERN
from cellgauge_cloud.access import Tokens
from cellgauge_cloud.live import LiveStates
from cellgauge_service.settings import CloudSettings
from cellgauge_store import packs
from cellgauge_store.database import AnyRow, Store
from cellgauge_store.paging import Page

MAX_PAGE = 1000
NO_DATABASE = "The database cannot be reached. Try again."


@dataclass(frozen=True)
class Context:
    """The parts of the running cloud that routes use. `checks` are the readiness checks, by name."""

    store: Store
    live: LiveStates
    checks: Mapping[str, Callable[[], bool]]
    wake_worker: Callable[[], None]
    stop: threading.Event
    tokens: Tokens
    settings: CloudSettings = field(repr=False)


async def _context(request: Request) -> Context:
    return request.app.state.context


Service = Annotated[Context, Depends(_context)]


def _pack(service: Service, pack_id: Annotated[str, Path(examples=["pack-01"])]) -> AnyRow:
    with service.store.reading() as connection:
        pack = packs.find(connection, pack_id) if pack_id.isprintable() else None
    if pack is None:
        raise HTTPException(404, f"There is no pack {pack_id[:64]!r}.")
    return pack


Limit = Annotated[int, Query(ge=1, le=MAX_PAGE)]
_CURSOR = "The `next` of the page before."


async def _by_name(
    limit: Limit = 100,
    cursor: Annotated[str | None, Query(pattern=NAME_PATTERN.replace("63", "99"), description=_CURSOR)] = None,
) -> Page:
    return Page(limit, cursor)


async def _by_age(
    limit: Limit = 100,
    cursor: Annotated[int | None, Query(ge=0, lt=2**63, description=_CURSOR)] = None,
    order: Literal["oldest", "newest"] = "oldest",
) -> Page:
    return Page(limit, cursor, order == "newest")


Pack = Annotated[AnyRow, Depends(_pack)]
PageByName = Annotated[Page, Depends(_by_name)]
PageByAge = Annotated[Page, Depends(_by_age)]


def cut(rows: Sequence[AnyRow], page: Page, key: str) -> tuple[Sequence[AnyRow], str | None]:
    """The page's rows, and the cursor of the next."""
    return rows[: page.limit], str(getattr(rows[page.limit - 1], key)) if len(rows) > page.limit else None
