"""A pack's logs taken through all that a standalone agent does: the filter, the learner and the alerts."""

from typing import Any

from cellgauge.alerts.limits import Limits
from cellgauge.alerts.monitor import AlertMonitor
from cellgauge.cell.schema import Cell
from cellgauge.estimation.gauge import Estimates, Gauge
from cellgauge.estimation.own_health import OwnHealth
from cellgauge.health.model import SohModel
from cellgauge.messages import Alert, CycleSummary
from cellgauge.pack_spec import PackSpec
from cellgauge.signals.samples import Samples


class Playback:
    """Runs the gauge, the alert monitor and the health tracking on a log's blocks, which must come in order.

    `rows` is the log's length, and `options` are the `Estimator`'s.
    """

    def __init__(
        self, cell: Cell, spec: PackSpec, rows: int, filter: str = "default", *, model: SohModel | None = None,
        limits: Limits | None = None, tracks_health: bool = True, **options: Any,
    ) -> None:  # fmt: skip
        self.gauge = Gauge(cell, spec.cells, filter, spec=spec, **options)
        self.monitor = AlertMonitor(self.gauge.given_cell, spec.cells, limits, spec, rows)
        self.health = OwnHealth(self.gauge, model) if tracks_health else None
        self.alerts: list[Alert] = []
        """Every raising, spreading and clearing so far, in the log's own time."""

    def run(self, samples: Samples) -> Estimates:
        """Estimate the next block, and judge its alerts."""
        self.monitor.update(estimates := self.gauge.run(samples, self.on_cycle if self.health else None))
        self.alerts += self.monitor.episodes.changes()
        return estimates

    def finish(self) -> None:
        """Close the open cycle, because the log has ended."""
        if self.health and (summary := self.gauge.detector.finish()):
            self.on_cycle(summary)
            self.alerts += self.monitor.episodes.changes()

    def on_cycle(self, summary: CycleSummary) -> None:
        """Track health over a cycle that has ended. A subclass may extend this to see each cycle."""
        if self.health and (capacity := self.health.add_cycle(summary)):
            self.monitor.update_capacity(capacity, summary.end_s)
