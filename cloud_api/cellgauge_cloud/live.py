"""Each pack's newest state and whether it is online: in this process, or in Redis. Losing it loses nothing stored."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from cellgauge.messages import State

_PREFIX = "cellgauge:v1:live:"


@dataclass(frozen=True)
class Live:
    state: State | None
    heard_at: float | None
    """None for a state that the broker had retained, whose age is not known."""
    online: bool


class Hashes(Protocol):
    """A few named values for each pack."""

    def put(self, pack_id: str, values: dict[bytes, bytes]) -> None: ...

    def get(self, pack_ids: Sequence[str]) -> list[dict[bytes, bytes]]: ...

    def ping(self) -> None: ...


class _InProcess:
    def __init__(self) -> None:
        self._packs: dict[str, dict[bytes, bytes]] = {}

    def put(self, pack_id: str, values: dict[bytes, bytes]) -> None:
        self._packs[pack_id] = self._packs.get(pack_id, {}) | values

    def get(self, pack_ids: Sequence[str]) -> list[dict[bytes, bytes]]:
        return [self._packs.get(pack_id, {}) for pack_id in pack_ids]

    def ping(self) -> None:
        pass


class _InRedis:
    def __init__(self, url: str) -> None:
        # One quick retry: the caller is the MQTT thread, and the next state is a second away.
        self._redis = redis.Redis.from_url(url, socket_timeout=1, socket_connect_timeout=1, retry=Retry(NoBackoff(), 1))

    def put(self, pack_id: str, values: dict[bytes, bytes]) -> None:
        self._redis.hset(_PREFIX + pack_id, mapping=values)  # type: ignore[arg-type]

    def get(self, pack_ids: Sequence[str]) -> list[dict[bytes, bytes]]:
        pipeline = self._redis.pipeline(transaction=False)
        for pack_id in pack_ids:
            pipeline.hgetall(_PREFIX + pack_id)
        return pipeline.execute()

    def ping(self) -> None:
        self._redis.ping()


class LiveStates:
    """While Redis is away, writing raises `redis.RedisError` and reading finds nothing."""

    def __init__(self, redis_url: str | None) -> None:
        self._hashes: Hashes = _InRedis(redis_url) if redis_url else _InProcess()

    def put_state(self, pack_id: str, payload: bytes, heard_at: float | None) -> None:
        if heard_at is not None:
            # A fresh state shows that the pack is online, even if Redis has lost its status.
            self._hashes.put(pack_id, {b"state": payload, b"heard_at": repr(heard_at).encode(), b"fresh": b"1"})
        elif self._hashes.get([pack_id])[0].get(b"state") != payload:
            self._hashes.put(pack_id, {b"state": payload, b"heard_at": b""})

    def put_status(self, pack_id: str, online: bool) -> None:
        self._hashes.put(pack_id, {b"online": b"1" if online else b""})

    def get(self, pack_ids: Sequence[str]) -> list[Live]:
        try:
            found = self._hashes.get(pack_ids)
        except redis.RedisError:
            found = [{}] * len(pack_ids)
        return [
            Live(
                State.decode(values[b"state"]) if b"state" in values else None,
                float(values[b"heard_at"]) if values.get(b"heard_at") else None,
                bool(values.get(b"online", values.get(b"fresh"))),
            )
            for values in found
        ]

    def reachable(self) -> bool:
        try:
            self._hashes.ping()
        except redis.RedisError:
            return False
        return True
