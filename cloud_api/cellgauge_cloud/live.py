"""Each pack's newest state and whether it is online: in this process, or in Redis. Losing it loses nothing stored."""

import contextlib
import threading
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from cellgauge.errors import CellgaugeError
from cellgauge.messages import Headline, Message
from cellgauge_cloud.truth import TrueFigures

_PREFIX = "cellgauge:v1:live:"
AT_ONCE = 1000
"""Keys written to Redis in one command."""
_KINDS = ("state", "truth", "online", "seen")
SILENT_S = 200.0
"""Seconds of silence after which a pack is offline, even if no will came. An agent reports each minute."""

Kind = TypeVar("Kind", bound=Headline)
Parsed = TypeVar("Parsed", bound=Message)


@dataclass(frozen=True)
class Live(Generic[Kind]):
    """A pack's newest state, whether it is online, and a simulator's truth for that state."""

    state: Kind | None
    heard_at: float | None
    """None for a state that the broker had retained, whose age is not known."""
    online: bool
    truth: TrueFigures | None


class Unparsed(NamedTuple):
    """A `Live` as it is kept. Its hash tells whether it has changed, at a small part of the cost of parsing it."""

    state: bytes | None
    truth: bytes | None
    online: bool

    def parsed(self, kind: type[Kind]) -> Live[Kind]:
        """Decode the state as `kind`. A state that cannot be decoded is None, as is a truth of another moment."""
        heard_at, _, payload = (self.state or b"").partition(b" ")
        state, truth = _parsed(kind, payload), _parsed(TrueFigures, self.truth)
        paired = state and truth and truth.time_s == state.time_s
        return Live(state, float(heard_at) if heard_at else None, self.online, truth if paired else None)


class Values(Protocol):
    """A store of bytes by key."""

    def put(self, values: Mapping[str, bytes]) -> None:
        """Set these keys."""

    def get(self, keys: Sequence[str]) -> list[bytes | None]:
        """The value of each key, or None where it has none."""

    def delete(self, keys: Sequence[str]) -> None:
        """Remove these keys."""

    def ping(self) -> None:
        """Raise `redis.RedisError` unless the store accepts writes."""


class _InProcess:
    def __init__(self) -> None:
        self._values: dict[str, bytes] = {}

    def put(self, values: Mapping[str, bytes]) -> None:
        self._values.update(values)

    def get(self, keys: Sequence[str]) -> list[bytes | None]:
        return list(map(self._values.get, keys))

    def delete(self, keys: Sequence[str]) -> None:
        for key in keys:
            self._values.pop(key, None)

    def ping(self) -> None:
        pass


class _InRedis:
    def __init__(self, url: str) -> None:
        self._redis = redis.Redis.from_url(url, socket_timeout=1, socket_connect_timeout=1, retry=Retry(NoBackoff(), 1))

    def put(self, values: Mapping[str, bytes]) -> None:
        pairs = [(_PREFIX + key, value) for key, value in values.items()]
        for first in range(0, len(pairs), AT_ONCE):
            self._redis.mset(dict(pairs[first : first + AT_ONCE]))

    def get(self, keys: Sequence[str]) -> list[bytes | None]:
        return self._redis.mget([_PREFIX + key for key in keys]) if keys else []  # type: ignore[return-value]

    def delete(self, keys: Sequence[str]) -> None:
        if keys:
            self._redis.delete(*(_PREFIX + key for key in keys))

    def ping(self) -> None:
        self._redis.set(f"{_PREFIX}ping", b"")  # a Redis that is out of memory still answers PING


class LiveStates:
    """The live state of every pack. Writes wait for `flush`. While Redis is down, every pack reads as offline."""

    def __init__(self, redis_url: str | None) -> None:
        self._values: Values = _InRedis(redis_url) if redis_url else _InProcess()
        self._waiting: dict[str, bytes] = {}
        self._erased: set[str] = set()
        """Keys to delete before those that wait are written."""
        self._lock, self._flushing = threading.Lock(), threading.Lock()

    def put_state(self, pack_id: str, payload: bytes, heard_at: float | None, truth: TrueFigures | None) -> None:
        """Queue a pack's newest state. `heard_at` is Unix time, or None for a retained message."""
        with self._lock:
            self._waiting[f"state:{pack_id}"] = b" " + payload if heard_at is None else b"%.3f %b" % (heard_at, payload)
            if heard_at:
                self._waiting[f"seen:{pack_id}"] = b"%d" % heard_at
            if truth:
                self._waiting[f"truth:{pack_id}"] = truth.encode()

    def put_presence(self, pack_id: str) -> None:
        """Queue the fact that a pack was heard just now."""
        with self._lock:
            self._waiting[f"seen:{pack_id}"] = b"%d" % time.time()

    def put_status(self, pack_id: str, online: bool) -> None:
        """Queue a pack's status."""
        if online:
            self.put_presence(pack_id)
        with self._lock:
            self._waiting[f"online:{pack_id}"] = b"1" if online else b""

    def put_erasure(self, pack_id: str) -> None:
        """Queue the deletion of all that has been put for a pack so far."""
        with self._lock:
            for key in _keys_of(pack_id):
                self._waiting.pop(key, None)
                self._erased.add(key)

    def forget(self, pack_id: str) -> None:
        """Delete a pack's live state now. If Redis is down, the ingest replicas do it when they hear of it."""
        with self._flushing, contextlib.suppress(redis.RedisError):
            with self._lock:
                for key in _keys_of(pack_id):
                    self._waiting.pop(key, None)
            self._values.delete(_keys_of(pack_id))

    def flush(self) -> None:
        """Write what is queued. On `redis.RedisError`, which it raises, the queue is kept."""
        with self._flushing:
            self._flush()

    def _flush(self) -> None:
        with self._lock:
            values, erased, self._waiting, self._erased = self._waiting, self._erased, {}, set()
        try:
            self._values.delete(list(erased))
            retained = [key for key, value in values.items() if value.startswith(b" ")]
            for key, known in zip(retained, self._values.get(retained), strict=True):
                if known and known.endswith(values[key]):  # its age is known
                    del values[key]
            self._values.put(values)
        except redis.RedisError:
            with self._lock:
                self._waiting = {key: each for key, each in values.items() if key not in self._erased} | self._waiting
                self._erased |= erased
            raise

    def get(self, pack_ids: Sequence[str], kind: type[Kind]) -> list[Live[Kind]]:
        """Each pack's live state, decoded as `kind`."""
        return [each.parsed(kind) for each in self.unparsed(pack_ids)]

    def unparsed(self, pack_ids: Sequence[str]) -> list[Unparsed]:
        """Each pack's live state, not decoded."""
        try:
            found = self._read(pack_ids, _KINDS)
        except redis.RedisError:
            return [Unparsed(None, None, False)] * len(pack_ids)
        return [Unparsed(state, truth, bool(_is_online(status, seen_at))) for state, truth, status, seen_at in found]

    def online(self, pack_ids: Sequence[str]) -> list[bool | None]:
        """Whether each pack is online, or None where that is unknown. Raises `redis.RedisError`."""
        return [_is_online(*signs) for signs in self._read(pack_ids, ("online", "seen"))]

    def reachable(self) -> bool:
        """Whether live state can be written."""
        try:
            self._values.ping()
        except redis.RedisError:
            return False
        return True

    def _read(self, pack_ids: Sequence[str], kinds: Sequence[str]) -> list[list[bytes | None]]:
        found = self._values.get([f"{kind}:{pack_id}" for pack_id in pack_ids for kind in kinds])
        return [found[first : first + len(kinds)] for first in range(0, len(found), len(kinds))]


def _keys_of(pack_id: str) -> list[str]:
    return [f"{kind}:{pack_id}" for kind in _KINDS]


def _is_online(status: bytes | None, seen_at: bytes | None) -> bool | None:
    """A fresh message shows that the pack is online, even if Redis has lost its status."""
    if status == b"":
        return False
    return time.time() - int(seen_at) < SILENT_S if seen_at else None


def _parsed(kind: type[Parsed], payload: bytes | None) -> Parsed | None:
    try:
        return kind.decode(payload) if payload else None
    except CellgaugeError:  # written by a replica of another release
        return None
