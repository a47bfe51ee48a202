"""Saving the agent's state, and going on from it after a restart."""

import logging
import math
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from cellgauge.alerts.monitor import AlertMonitor
from cellgauge.estimation.gauge import Gauge
from cellgauge.messages import Amendments
from cellgauge.numerics.arrays import part_of, prefixed
from cellgauge.pack_spec import Corrections, PackSpec
from cellgauge.signals.samples import Samples, Sensed
from cellgauge.signals.source import Source
from cellgauge_edge.downlink import Downlink
from cellgauge_edge.history import POINT, History
from cellgauge_edge.journal import POINTS, SAMPLES, Journal, Missed
from cellgauge_edge.outbox import Outbox
from cellgauge_edge.store import AgentStore, Snapshot
from cellgauge_edge.upgrade import upgraded

if TYPE_CHECKING:
    from cellgauge.estimation.own_health import OwnHealth

SAVE_S = 7200.0
"""The whole state is saved after this much real time, or this much of the source's time."""
SOON_S = 5.0
"""The least real time between two saves of the whole state, other than for a cycle, an alert or the cloud's message."""

log = logging.getLogger(__name__)


def saved_sensed(path: Path) -> Sensed | None:
    """Whose voltage the pack reported when this state file was saved. None if no sample had been heard."""
    with closing(AgentStore(path)) as store:
        snapshot = store.load() or {}
    if "gauge.spec" not in snapshot:
        return "cells" if snapshot else None  # release 0.1 knew no other
    return (
        PackSpec.model_validate_json(snapshot["gauge.spec"].tobytes()).sensed if "newest.time_s" in snapshot else None
    )


def saved_corrections(path: Path) -> Corrections:
    """The corrections of the pack's spec that the cloud had sent when this state file was saved."""
    with closing(AgentStore(path)) as store:
        return _amendments_in(store.load() or {}).corrections


def _amendments_in(snapshot: Snapshot) -> Amendments:
    return Amendments.decode(snapshot["amendments"].tobytes()) if "amendments" in snapshot else Amendments()


@dataclass(frozen=True)
class Parts:
    """The parts of an agent whose state is saved. `own` tracks SOH for a standalone agent, and is otherwise None."""

    gauge: Gauge
    source: Source
    monitor: AlertMonitor
    downlink: Downlink
    outbox: Outbox
    history: History
    own: "OwnHealth | None"


class Saver:
    """Saves the whole state at a cycle, an alert or a new capacity, and writes the journal in between."""

    def __init__(self, pack_id: str, store: AgentStore, parts: Parts) -> None:
        self._id, self._store, self._parts = pack_id, store, parts
        self.journal = Journal(parts.source.cells)
        self.newest: Samples | None = None
        """The last sample's time and current."""
        self._changed, self._due_s, self._saved_s = False, 0.0, -math.inf
        self.was_rerated = False
        """Whether the state that was restored had been saved under another rating."""
        self._standalone: Snapshot = {}
        """What an earlier run learnt with no cloud. A run with a cloud only carries it on."""

    def changed(self, within_s: float = SAVE_S) -> None:
        """Note a change, which is to be saved no later than `within_s` after the last save."""
        self._changed, self._due_s = True, min(self._due_s, self._saved_s + within_s)

    def save_what_is_due(self, now_s: float, *, is_last: bool = False) -> None:
        """Save the whole state if that is due, or else write the journal if that is. `is_last` saves any change."""
        outbox, history = self._parts.outbox, self._parts.history
        if self.journal.span_s >= SAVE_S or "disk-failing" in outbox.faults:
            self.changed(SOON_S)
        if outbox.unsaved or (self._changed and (is_last or now_s >= self._due_s)):
            self._changed, self._saved_s, self._due_s = not outbox.save(self._snapshot()), now_s, now_s + SAVE_S
            self.journal.start_over(now_s)
            history.unjournalled()
        elif self.journal.is_due(now_s):
            points = history.unjournalled()
            outbox.write_journal(self.journal.entries(now_s) + [(POINTS, points)] * bool(points))

    def restore(self) -> Missed:
        """Load the saved state into the parts. Returns what the agent must still go through to be where it was."""
        if not (snapshot := self._store.load()):
            return self.journal.read([])
        snapshot, parts = upgraded(snapshot, self._parts.gauge.spec), self._parts
        saved, spec = PackSpec.model_validate_json(snapshot["gauge.spec"].tobytes()), parts.gauge.spec
        self.was_rerated = saved.rated_ah != spec.rated_ah
        parts.gauge.restore(part_of(snapshot, "gauge."))
        parts.source.restore(part_of(snapshot, "source."))
        parts.monitor.restore(part_of(snapshot, "watch."), saved)
        if own := part_of(snapshot, "own."):
            self._standalone = {"rated_ah": np.array(saved.rated_ah)} | own
        if parts.own and own:
            parts.own.restore(own, float(self._standalone["rated_ah"]))
        if newest := part_of(snapshot, "newest."):
            self.newest = Samples(newest["time_s"], newest["current_a"], *np.full((2, 1, spec.cells), np.nan))
        parts.downlink.capacity_revision = int(snapshot["revision"])
        parts.downlink.amendments = _amendments_in(snapshot)
        parts.outbox.dropped += int(snapshot.get("dropped", 0))
        same_columns = (saved.cells, saved.sensed) == (spec.cells, spec.sensed)
        missed = self.journal.read(each for each in self._store.journal() if same_columns or each[0] != SAMPLES)
        parts.history.restore(np.append(snapshot.get("points", np.zeros(0, POINT)), missed.points))

        revisions = parts.downlink.capacity_revision, parts.gauge.cell_revision
        log.info("%s: resumed, with capacity revision %d and cell revision %d.", self._id, *revisions)
        for name in ("cell_type", "rated_ah", "series", "sensed"):
            if (old := getattr(saved, name)) != (new := getattr(spec, name)):
                log.warning("%s: %s was %s, and is now %s. What was measured in Ah stays.", self._id, name, old, new)
        return missed

    def _snapshot(self) -> Snapshot:
        parts = self._parts
        named = {"gauge": parts.gauge.snapshot(), "source": parts.source.snapshot(), "watch": parts.monitor.snapshot()}
        named["own"] = parts.own.snapshot() if parts.own else self._standalone
        if self.newest:
            named["newest"] = {"time_s": self.newest.time_s, "current_a": self.newest.current_a}
        snapshot = {"dropped": np.array(parts.outbox.dropped), "revision": np.array(parts.downlink.capacity_revision)}
        snapshot["amendments"] = np.frombuffer(parts.downlink.amendments.encode(), np.uint8)
        for name, arrays in named.items():
            snapshot |= prefixed(f"{name}.", arrays)
        return snapshot | {"points": parts.history.points}
