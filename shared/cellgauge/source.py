"""What the edge agent reads samples from."""

from collections.abc import Mapping
from typing import Any, Protocol

from numpy.typing import NDArray

from cellgauge.samples import Samples


class Source(Protocol):
    @property
    def cells(self) -> int: ...

    def read(self, seconds: float) -> Samples | None:
        """The samples of the next `seconds` of the source's own time, which may be none. None once it has ended."""

    def snapshot(self) -> dict[str, NDArray[Any]]:
        """Its place, which the agent stores with its own state and never looks into."""

    def restore(self, snapshot: Mapping[str, NDArray[Any]]) -> None:
        """Go on from that place. A snapshot of some other source is ignored."""
