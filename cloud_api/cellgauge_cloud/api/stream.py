"""Server-sent events. The fleet is read once for all who listen, and less often the longer that takes."""

import asyncio
import json
import time
from collections.abc import AsyncIterator, Iterable
from typing import Annotated

from fastapi import APIRouter, Depends, HTTPException, Query, Request
from fastapi.concurrency import run_in_threadpool
from fastapi.sse import EventSourceResponse, ServerSentEvent

from cellgauge.messages import PACK_ID_PATTERN
from cellgauge_cloud.api.alert_bodies import alert_body
from cellgauge_cloud.api.context import MAX_PAGE, NO_DATABASE, Context, Service
from cellgauge_cloud.api.describing import describe_now
from cellgauge_cloud.api.fleet import briefs
from cellgauge_store.database import Unavailable

PERIOD_S, SHARE_OF_TIME = 0.5, 0.05
MOST_STREAMS = 100

router = APIRouter(tags=["packs"])


class Streams:
    """What one process's streams share."""

    def __init__(self) -> None:
        self.count, self._lock, self._due_s = 0, asyncio.Lock(), 0.0
        self._fleet: tuple[dict[str, str], str] = {}, ""

    async def fleet(self, service: Context) -> tuple[dict[str, str], str]:
        """Each pack and the active alerts, as JSON."""
        async with self._lock:
            if time.monotonic() >= self._due_s:
                await run_in_threadpool(self._read, service)
        return self._fleet

    def _read(self, service: Context) -> None:
        began_s, (packs, active) = time.thread_time(), briefs(service)
        listed = _array(alert_body(row).model_dump_json() for row in active[-MAX_PAGE:])
        self._fleet = {pack.id: pack.model_dump_json() for pack in packs}, listed
        self._due_s = time.monotonic() + max(PERIOD_S / 2, (time.thread_time() - began_s) / SHARE_OF_TIME)


async def _admitted(request: Request) -> AsyncIterator[Streams]:
    streams: Streams = request.app.state.streams
    if streams.count >= MOST_STREAMS:
        raise HTTPException(429, f"This replica already serves {MOST_STREAMS} streams.", {"Retry-After": "10"})
    streams.count += 1
    try:
        yield streams
    finally:
        streams.count -= 1


@router.get("/stream", response_class=EventSourceResponse)
async def get_stream(
    service: Service,
    streams: Annotated[Streams, Depends(_admitted)],
    pack: Annotated[str | None, Query(pattern=PACK_ID_PATTERN, description="Follow this pack, not the fleet.")] = None,
    once: Annotated[bool, Query(description="End after the first events.")] = False,
) -> AsyncIterator[ServerSentEvent]:
    """Events, twice a second. A new connection starts with everything, so none needs resuming.

    - `fleet`: `now`, the server's Unix time, and `packs`: at first all, and then those that changed.
    - `alerts`: the newest 1,000 active ones, at first and when they change.
    - `pack`, in place of those two: `pack`, `cells`, `alerts`, and a simulator's `truth`. Null for an unknown pack.
    - `problem`: `detail`, while a server behind this one is away.
    """
    sent: dict[str, str] = {}
    sent_alerts = ""
    while not service.stop.is_set():
        try:
            if not await run_in_threadpool(service.live.reachable):
                yield _problem("Redis cannot be reached, so there is no live state.")
            elif pack:
                now = await run_in_threadpool(describe_now, service, pack)
                yield ServerSentEvent(event="pack", raw_data=now.model_dump_json() if now else "null")
            else:
                packs, active = await streams.fleet(service)
                changed = _array(
                    () if packs is sent else (each for key, each in packs.items() if sent.get(key) != each)
                )
                yield ServerSentEvent(event="fleet", raw_data=f'{{"now":{time.time():.3f},"packs":{changed}}}')
                if active != sent_alerts:
                    yield ServerSentEvent(event="alerts", raw_data=active)
                sent, sent_alerts = packs, active
        except Unavailable:
            yield _problem(NO_DATABASE)
        if once:
            return
        await asyncio.sleep(PERIOD_S)


def _problem(detail: str) -> ServerSentEvent:
    return ServerSentEvent(event="problem", raw_data=json.dumps({"detail": detail}))


def _array(items: Iterable[str]) -> str:
    return f"[{','.join(items)}]"
