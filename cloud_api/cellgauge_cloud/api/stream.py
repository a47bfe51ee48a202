"""Server-sent events."""

import asyncio
import json
import time
from collections.abc import AsyncIterator, Iterable, Mapping
from dataclasses import dataclass
from typing import Annotated

from fastapi import APIRouter, Depends, HTTPException, Query, Request
from fastapi.concurrency import run_in_threadpool
from fastapi.sse import EventSourceResponse, ServerSentEvent

from cellgauge.messages import PACK_ID_PATTERN
from cellgauge_cloud.api.briefs import Entry
from cellgauge_cloud.api.census import Census
from cellgauge_cloud.api.context import NO_DATABASE, Service
from cellgauge_cloud.api.describing import describe_now
from cellgauge_cloud.api.roster import Fleet, Roster
from cellgauge_cloud.api.table import TableQuery, matching, table_of
from cellgauge_store.database import Unavailable

PERIOD_S = 0.5
"""Seconds between a stream's events."""
MOST_STREAMS = 100
"""Streams that one replica serves at a time."""

router = APIRouter(tags=["packs"])


@dataclass
class Streams:
    """The count of streams that this process is serving."""

    count: int = 0


class _Follower:
    """One stream of the fleet, and what it has sent."""

    def __init__(self, fleet: Roster, query: TableQuery) -> None:
        self._fleet, self._query = fleet, query
        self._sent: Mapping[str, Entry] = {}
        self._sent_alerts, self._found = "", list[Entry]()

    def events(self) -> list[ServerSentEvent]:
        """Streams share one reading of a small fleet. The first event shows every write that came before it."""
        census = self._fleet.census(PERIOD_S / 2 if self._sent_alerts else 0)
        events = [self._changes(census) if self._query.rows is None else self._table(census)]
        if census.alerts_json != self._sent_alerts:
            events.append(ServerSentEvent(event="alerts", raw_data=census.alerts_json))
        self._sent, self._sent_alerts = census.entries, census.alerts_json
        return events

    def _changes(self, census: Census) -> ServerSentEvent:
        sent, entries = self._sent, census.entries
        changed = _array(each.json for key, each in entries.items() if key not in sent or sent[key].json != each.json)
        removed = json.dumps([key for key in sent if key not in entries])
        return ServerSentEvent(
            event="fleet", raw_data=f'{{"now":{time.time():.3f},"packs":{changed},"removed":{removed}}}'
        )

    def _table(self, census: Census) -> ServerSentEvent:
        if census.entries is not self._sent:
            self._found = matching(census, self._query)
        return ServerSentEvent(event="table", raw_data=table_of(census, self._query, self._found).model_dump_json())


async def _admitted(request: Request) -> AsyncIterator[None]:
    streams: Streams = request.app.state.streams
    if streams.count >= MOST_STREAMS:
        raise HTTPException(429, f"This replica already serves {MOST_STREAMS} streams.", {"Retry-After": "10"})
    streams.count += 1
    try:
        yield
    finally:
        streams.count -= 1


@router.get("/stream", response_class=EventSourceResponse, dependencies=[Depends(_admitted)])
async def get_stream(
    service: Service,
    fleet: Fleet,
    table: Annotated[TableQuery, Depends()],
    pack: Annotated[str | None, Query(pattern=PACK_ID_PATTERN, description="Follow this pack, not the fleet.")] = None,
    once: Annotated[bool, Query(description="End after the first events.")] = False,
) -> AsyncIterator[ServerSentEvent]:
    """Events, twice a second. A new connection starts with everything, so none needs resuming.

    - `fleet`: `now`, the server's Unix time, and `packs`: at first all, and then those that changed. `removed` has the
      ids of those that have been retired or erased.
    - `table`, in place of that, with `rows`: `now`, the totals as `fleet`, how many packs are `found`, and one page of
      them as `packs`, from `offset`. Its size does not grow with the fleet.
    - `alerts`: the newest 1,000 active ones, at first and when they change.
    - `pack`, in place of all those: `pack`, `cells`, `alerts`, and a simulator's `truth`. Null for an unknown pack.
    - `problem`: `detail`, while a server behind this one is away.
    """
    follower = _Follower(fleet, table)
    while not service.stop.is_set():
        try:
            if not await run_in_threadpool(service.live.reachable):
                yield _problem("Redis cannot be reached, so there is no live state.")
            elif pack:
                now = await run_in_threadpool(describe_now, service, pack)
                yield ServerSentEvent(event="pack", raw_data=now.model_dump_json() if now else "null")
            else:
                for event in await run_in_threadpool(follower.events):
                    yield event
        except Unavailable:
            yield _problem(NO_DATABASE)
        if once:
            return
        await asyncio.sleep(PERIOD_S)


def _problem(detail: str) -> ServerSentEvent:
    return ServerSentEvent(event="problem", raw_data=json.dumps({"detail": detail}))


def _array(items: Iterable[str]) -> str:
    return f"[{','.join(items)}]"
