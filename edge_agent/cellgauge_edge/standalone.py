"""Capacity with no cloud: the agent tracks what it measures between anchors, as the cloud would with no model."""

import contextlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellgauge.errors import CellgaugeError
from cellgauge.estimation.gauge import Gauge
from cellgauge.health.tracker import Tracker
from cellgauge.messages import CapacityCells, CycleSummary


class OwnCapacity:
    def __init__(self, gauge: Gauge) -> None:
        self._gauge, self._tracker = gauge, Tracker.new(len(gauge.soc), gauge.spec.rated_ah)

    @property
    def measured(self) -> bool:
        return bool(self._tracker.history.points)

    def take(self, summary: CycleSummary) -> CapacityCells | None:
        """Returns the capacity, if it has just been applied."""
        if self._tracker.take_cycle(summary, None).sources:
            with contextlib.suppress(CellgaugeError):  # an implausible one leaves the old capacity
                self._gauge.apply(capacity := self._tracker.capacity())
                return capacity
        return None

    def snapshot(self) -> dict[str, NDArray[Any]]:
        return {"tracker": np.frombuffer(self._tracker.model_dump_json().encode(), np.uint8)}

    def restore(self, snapshot: Mapping[str, NDArray[Any]]) -> None:
        if "tracker" in snapshot:
            self._tracker = Tracker.from_stored(json.loads(snapshot["tracker"].tobytes()), self._gauge.spec.rated_ah)
