"""One page of the fleet's table: filtered, searched and sorted here, so that a browser never needs every pack."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from fastapi import Query
from pydantic import BaseModel, Field

from cellgauge_cloud.api.briefs import STATUSES, Entry, PackBrief, folded
from cellgauge_cloud.api.census import Census, Overview
from cellgauge_cloud.api.context import MAX_PAGE

MOST_WORDS = 20
"""The most words of a search that are used, and the most alternatives in each word."""
Column = Literal["alerts", "name", "status", "soc", "soc_error", "current_a", "soh"]


def _soc_error(entry: Entry) -> float | None:
    """The sort key that puts the largest SOC error first. None without a simulator's truth."""
    pack = entry.brief
    return None if pack.soc is None or pack.true_soc is None else -abs(pack.soc - pack.true_soc)


_KEYS: dict[Column, Callable[[Entry], Any]] = {
    "alerts": lambda entry: entry.rank[0],
    "name": lambda entry: entry.rank[2],
    "status": lambda entry: STATUSES.index(entry.brief.status),
    "soc": lambda entry: entry.brief.soc,
    "soc_error": _soc_error,
    "current_a": lambda entry: entry.brief.current_a,
    "soh": lambda entry: entry.brief.soh,
}


@dataclass(frozen=True)
class TableQuery:
    """The filter, order and page of the fleet's table."""

    rows: Annotated[int | None, Query(ge=0, le=MAX_PAGE, description="Give `table` events, with this many packs.")] = (
        None
    )
    offset: Annotated[int, Query(ge=0, le=10**9, description="Past the end, it gives the last page.")] = 0
    sort: Annotated[Column, Query(description="Ties go worst first, and unknown values last.")] = "alerts"
    descending: bool = False
    tag: Annotated[str | None, Query(max_length=64)] = None
    search: Annotated[
        str,
        Query(
            max_length=1000,
            description="Words that must all be in a pack's id, name, tags, cell type, status or alerts."
            " `a|b` is either word.",
        ),
    ] = ""


class Table(BaseModel):
    """The `table` event: the fleet's totals and one page of its packs."""

    now: float
    fleet: Overview
    found: int = Field(description="How many packs match.")
    offset: int
    packs: list[PackBrief]


def matching(census: Census, query: TableQuery) -> list[Entry]:
    """The entries that match the query's tag and search, in its order."""
    found = census.worst_first
    if query.tag:
        found = [entry for entry in found if query.tag in entry.brief.tags]
    for word in folded(query.search).split()[:MOST_WORDS]:
        either = [each for each in word.split("|") if each][:MOST_WORDS] or [word]
        found = [entry for entry in found if any(map(entry.text.__contains__, either))]
    if (query.sort, query.descending) == ("alerts", False):
        return found
    key = _KEYS[query.sort]
    known = sorted((entry for entry in found if key(entry) is not None), key=key, reverse=query.descending)
    return known + [entry for entry in found if key(entry) is None]


def table_of(census: Census, query: TableQuery, found: list[Entry]) -> Table:
    """The requested page of `found`. An offset past the end gives the last page."""
    rows = query.rows or 0
    offset = query.offset if query.offset < len(found) else max(len(found) - 1, 0) // (rows or 1) * rows
    packs = [entry.brief for entry in found[offset : offset + rows]]
    return Table(now=round(time.time(), 3), fleet=census.overview(), found=len(found), offset=offset, packs=packs)
