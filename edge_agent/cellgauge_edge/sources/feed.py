"""The interface of a live source. A new one only has to name its values: the rest is shared."""

import math
import queue
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

MOST_WAITING = 100_000
"""The most messages that are queued for the agent."""
MOST_AT_ONCE = 5000
"""The most messages that one poll hands over."""


@dataclass(frozen=True)
class Update:
    """One message."""

    time_s: float
    """When it came, or was recorded. A time among its values goes before this."""
    values: Mapping[str, float | str]
    """By name. NaN says that there is none any more."""
    opens: bool = False
    """It is the first of a file, which a restarted agent will be given again."""


class Feed(ABC):
    """A source of named values. `describe` names it in messages, and `first_number` is that of its first cell."""

    describe: str
    units: Mapping[str, str] = {}
    """By name, where the source itself states them."""
    first_number = 1
    ignored: dict[str, int]

    def __init__(self) -> None:
        self.ignored = {}
        """Messages that could not be used, by the reason."""

    @abstractmethod
    def poll(self, seconds: float) -> list[Update] | None:
        """What has come since the last call, without waiting, or None at the end. A recording plays `seconds`."""

    @abstractmethod
    def close(self) -> None:
        """Release the connection, bus or file."""

    def now_s(self) -> float:
        """The present time on the clock of `Update.time_s`. NaN if that clock runs only as updates come."""
        return math.nan

    def trouble(self) -> str | None:
        """Why nothing can come, if that is known."""
        return None

    def ignore(self, reason: str) -> None:
        """Count a message that could not be used, under its reason."""
        if reason in self.ignored or len(self.ignored) < 20:
            self.ignored = self.ignored | {reason: self.ignored.get(reason, 0) + 1}


def drained(waiting: "queue.Queue[Update]") -> list[Update]:
    """Remove and return the waiting updates, up to `MOST_AT_ONCE`."""
    return [waiting.get() for _ in range(min(waiting.qsize(), MOST_AT_ONCE))]
