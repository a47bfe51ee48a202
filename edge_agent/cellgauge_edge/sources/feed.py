"""The interface of a live source. A new one only has to name its values: the rest is shared."""

import math
import queue
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

MOST_WAITING, MOST_AT_ONCE = 100_000, 5000
"""Of messages: kept for the agent, and handed over in one poll."""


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
        """What has come since the last call, without waiting; None at the end. A recording gives so many seconds."""

    @abstractmethod
    def close(self) -> None: ...

    def now_s(self) -> float:
        """On the clock of `Update.time_s`. NaN if that runs only as updates come."""
        return math.nan

    def trouble(self) -> str | None:
        """Why nothing can come, if that is known."""
        return None

    def ignore(self, reason: str) -> None:
        if reason in self.ignored or len(self.ignored) < 20:
            self.ignored = self.ignored | {reason: self.ignored.get(reason, 0) + 1}


def drained(waiting: "queue.Queue[Update]") -> list[Update]:
    return [waiting.get() for _ in range(min(waiting.qsize(), MOST_AT_ONCE))]
