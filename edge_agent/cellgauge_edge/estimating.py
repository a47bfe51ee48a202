"""Running the gauge and the alert monitor on the source's samples, under a guard against numerical failure."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from pydantic import ValidationError

from cellgauge.errors import explain
from cellgauge.messages import CycleSummary
from cellgauge.signals.samples import Samples
from cellgauge_edge.saving import SOON_S, Parts, Saver
from cellgauge_edge.state import LastReadings, Latest
from cellgauge_service.process import first_line

ESTIMATE_ERRORS = (ValueError, ArithmeticError)
"""What numerics raise, and what a message raises when given a value out of its range."""


class Estimation:
    """Feeds samples to the gauge, the alert monitor and the journal, and passes on each cycle that ends."""

    def __init__(self, parts: Parts, saver: Saver, latest: Latest) -> None:
        self._parts, self._saver, self._latest = parts, saver, latest
        self._last_readings = LastReadings()
        self._failure = ""
        self._source_corrections = 0
        self._asked_s = 0.0
        """The source's time that has been asked for since samples last came."""

    def replay(self, samples: Samples) -> None:
        """Go through the journal's samples, which came after the state was saved."""
        if len(samples):
            with self.guarded():
                self._parts.monitor.update(self._parts.gauge.run(samples, self._on_cycle))
            self._saver.newest = replace(samples[-1:], voltage_v=np.full((1, samples.cells), np.nan))
            self._saver.changed()

    def advance(self, seconds: float) -> int | None:
        """Read and estimate `seconds` of the source's time. Returns the number of samples, or None at its end."""
        gauge, source = self._parts.gauge, self._parts.source
        samples = source.read(seconds)
        self._asked_s += seconds
        if samples is None:
            with self.guarded():
                if summary := gauge.detector.finish():
                    self._on_cycle(summary)
            if self._saver.was_rerated and self._latest.sample is None:  # no new sample will tell the cloud
                self._latest.sample, self._latest.state_is_new = self._saver.newest, True
            return None
        if len(samples):
            if source.corrections != self._source_corrections:
                self._source_corrections = source.corrections
                self._start_afresh()
            with self.guarded():
                self._parts.monitor.update(estimates := gauge.run(samples, self._on_cycle))
                self._saver.journal.add(estimates, self._asked_s, source.replays)
            self._saver.changed()
            self._asked_s = 0.0
            if newest := self._last_readings.newest(samples, gauge.spec.sensed):
                self._latest.sample = self._saver.newest = newest
                self._latest.state_is_new = self._latest.point_is_new = True
        return len(samples)

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Keep a numerical failure from ending the agent. What was measured and learnt stays; SOC is found afresh."""
        try:
            yield
        except ESTIMATE_ERRORS as error:
            cause = explain(error) if isinstance(error, ValidationError) else first_line(error)
            self._failure = f"Estimation failed and has started afresh ({cause[:300]}). Check the cell and the filter."
            self._start_afresh()

    def pop_faults(self) -> dict[str, str]:
        """The fault `estimate-failing` with its message, if the guard has caught a failure since the last call."""
        failure, self._failure = self._failure, ""
        return {"estimate-failing": failure} if failure else {}

    def _start_afresh(self) -> None:
        self._parts.gauge.start_afresh()
        self._saver.changed(SOON_S)

    def _on_cycle(self, summary: CycleSummary) -> None:
        parts = self._parts
        if parts.own:
            if capacity := parts.own.add_cycle(summary):
                parts.monitor.update_capacity(capacity)
            self._latest.state_is_new = True
            self._saver.changed(SOON_S)
        else:
            parts.outbox.add(parts.downlink.stamped(summary))
