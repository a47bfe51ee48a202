"""A simulated pack, its gauge and its monitor, with capacity fed back as the cloud would, all in one process."""

import math
from collections.abc import Sequence

import numpy as np

from cellgauge.alerts.limits import Limits
from cellgauge.alerts.monitor import AlertMonitor
from cellgauge.estimation.gauge import Gauge
from cellgauge.health.model import load_model
from cellgauge.health.serving import Serving
from cellgauge.health.tracker import Tracker
from cellgauge.messages import Alert, CycleSummary
from cellgauge.signals.samples import Samples
from cellgauge_sim.faults import Fault
from cellgauge_sim.pack import CELL_TYPE, SimulatedPack
from cellgauge_sim.plant import RATED_AH

BLOCK_S = 1800


class Watched:
    def __init__(self, seed: int, faults: Sequence[Fault] = (), cells: int = 16) -> None:
        self._pack, self._gauge = SimulatedPack(seed, cells, faults=faults), Gauge(CELL_TYPE, cells)
        self._tracker, self._serving = Tracker.new(cells, RATED_AH), Serving(load_model(CELL_TYPE))
        self.monitor, self.time_s = AlertMonitor(self._gauge.cell, cells), 0.0
        self.alerts: list[Alert] = []
        self.crossed_s: dict[str, float] = {}
        """When a reading was first beyond each limit."""

    def run(self, seconds: float, until: str = "") -> None:
        """For so long, or until that alert has been raised."""
        for _ in range(math.ceil(seconds / BLOCK_S)):
            samples = self._pack.read(BLOCK_S)
            self.monitor.update(self._gauge.run(samples, self._weigh))
            self.alerts += self.monitor.episodes.changes()
            self.time_s = samples.time_s[-1]
            self._note_crossings(samples)
            if any(alert.name == until for alert in self.alerts):
                return

    def _weigh(self, summary: CycleSummary) -> None:
        if self._tracker.add_cycle(summary, self._serving).sources:
            self._gauge.apply(capacity := self._tracker.capacity())
            self.monitor.update_capacity(capacity)

    def _note_crossings(self, samples: Samples) -> None:
        low_v, high_v = Limits().volts_of(self._gauge.cell)
        for name, beyond in {
            "over-voltage": samples.voltage_v > high_v,
            "under-voltage": samples.voltage_v < low_v,
            "over-temperature": samples.temperature_c > Limits.max_temperature_c,
            "under-temperature": samples.temperature_c < Limits.min_temperature_c,
            "cold-charging": (samples.temperature_c < 0) & (samples.current_a > RATED_AH / 10)[:, None],
        }.items():
            for row in np.flatnonzero(beyond.any(axis=1))[:1]:
                self.crossed_s.setdefault(name, samples.time_s[row])
