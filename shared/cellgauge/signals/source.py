"""What the edge agent reads samples from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from numpy.typing import NDArray

from cellgauge.signals.samples import Samples, Sensed

STRING = "string"
"""The name of the string's voltage in `Condition.stale`."""
LOWEST = "lowest cell"
"""The name of the lowest cell's voltage."""
HIGHEST = "highest cell"
"""The name of the highest cell's voltage."""


def voltage_names(sensed: Sensed, series: int) -> list[str]:
    """What `stale` calls each column of `voltage_v`."""
    numbered = [f"cell {number}" for number in range(1, series + 1)]
    return {"cells": numbered, "extremes": [STRING, LOWEST, HIGHEST], "string": [STRING]}[sensed]


@dataclass(frozen=True)
class Condition:
    """What is wrong with a source."""

    faults: dict[str, str] = field(default_factory=dict)
    """A message for each, by the name of its alert."""
    stale: list[str] = field(default_factory=list)
    """What has no fresh reading: `current`, `sensor 2`, or one of `voltage_names`."""


class Source(Protocol):
    """A log, a live feed or a simulated pack."""

    @property
    def cells(self) -> int:
        """The number of columns of `voltage_v`."""

    @property
    def replays(self) -> bool:
        """Whether it gives the same samples again after `restore`. If not, the agent keeps a journal of them."""
        return False

    @property
    def corrections(self) -> int:
        """Rises when the source finds that its earlier samples were wrong, so that SOC is found afresh."""
        return 0

    @property
    def rewirings(self) -> int:
        """Rises when the pack proves to report other voltages than was assumed.

        The `read` that finds it gives no samples. Later ones have the new columns, and so need a new gauge.
        """
        return 0

    def read(self, seconds: float) -> Samples | None:
        """The samples of the next `seconds` of the source's own time, which may be none. None once it has ended."""

    def snapshot(self) -> dict[str, NDArray[Any]]:
        """The source's position, which the agent stores with its own state and never looks into."""

    def restore(self, snapshot: Mapping[str, NDArray[Any]]) -> None:
        """Go on from a stored position. A snapshot of some other source is ignored."""

    def condition(self) -> Condition:
        """What is wrong with the source now."""
        return Condition()

    def close(self) -> None:
        """Release the file or the connection."""
        return
