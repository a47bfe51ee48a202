"""What has happened since the state was last saved, in entries that are far smaller than the state.

An SD card would wear out if the whole state were written every few seconds. So that is done seldom, and a restarted
agent goes through its journal to get from the saved state to where it was.
"""

import logging
import zlib
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from cellgauge.estimation.gauge import Estimates
from cellgauge.numerics.arrays import Floats, Records
from cellgauge.signals.samples import Samples
from cellgauge.signals.screening import CELL_VOLTS
from cellgauge_edge.history import POINT

MOVED_SOC = 0.003
"""An entry is due once any cell's SOC has moved this far."""
SOONEST_S = 2.0
"""The least real time between two entries."""
LATEST_S = 60.0
"""The most real time between two entries, while samples come."""
MEAN_S = 5.0
"""Live samples are kept as means over this time."""
RESOLUTION = (0.0002, 0.25)
"""The steps of volts and of kelvin. A reading is kept as its difference from the cell before, so that it compresses."""
MISSING = -32768
"""The number of steps that stands for no reading."""

PLAYED = "played"
"""The kind of entry for the seconds by which a replayed source has gone on."""
SAMPLES = "samples"
"""The kind of entry for a live source's mean samples."""
POINTS = "points"
"""The kind of entry for points of history."""
MODULUS = "modulus"
"""The kind of entry for the amperes at which an unsigned current wraps round."""
Entry = tuple[str, bytes]
"""An entry's kind and its content."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Missed:
    """What the journal holds beyond the saved state.

    `played_s` is how far a source that replays had gone on. `samples` stand in for a source that cannot replay.
    `points` are of history.
    """

    played_s: float
    samples: Samples
    points: Records


class Journal:
    """Gathers and encodes the entries, and decodes them after a restart. It does no I/O."""

    def __init__(self, cells: int) -> None:
        self._row = np.dtype([("time_s", "f8"), ("current_a", "f4"), ("readings", "i2", (2, cells))])
        self._blocks, self._played_s = list[Floats](), 0.0
        self._soc: Floats | None = None
        self._newest_soc: Floats | None = None
        self._written_s = 0.0
        self._modulus_a = 0.0
        """The current at which a source wraps round, if it writes negative currents as large unsigned numbers."""
        self.span_s = 0.0
        """The source's time since the state was saved."""

    def add(self, estimates: Estimates, seconds: float, replays: bool) -> None:
        """Note a block of estimates, for which `seconds` were asked of the source. `replays` is the source's."""
        steps, self._newest_soc = estimates.steps, estimates.soc[-1]
        self.span_s += float(steps.string["step_s"].sum())
        if replays:
            self._played_s += seconds
            return
        # The voltages are kept as they came, because going through the journal checks and mends them again.
        raw, sensed_c = estimates.samples, np.where(steps.unsensed, np.nan, steps.temperature_c)
        raw_v = np.where((raw.voltage_v > CELL_VOLTS[0]) & (raw.voltage_v < CELL_VOLTS[1]), raw.voltage_v, np.nan)
        if len(wrapped := np.flatnonzero(steps.string["unwrapped"] & (steps.string["current_a"] < 0))):
            self._modulus_a = float(raw.current_a[wrapped[-1]] - steps.string["current_a"][wrapped[-1]])
        elif not steps.string["unwrapped"][-1]:
            self._modulus_a = 0.0
        columns = steps.time_s, steps.string["step_s"], steps.string["mean_a"], raw_v, sensed_c
        self._blocks.append(np.column_stack(columns)[steps.string["usable"]])

    def is_due(self, now_s: float) -> bool:
        """Whether entries should be written now."""
        if self._newest_soc is None or not (self._blocks or self._played_s) or now_s - self._written_s < SOONEST_S:
            return False
        moved = self._soc is None or np.abs(self._newest_soc - self._soc).max() >= MOVED_SOC
        return bool(moved) or now_s - self._written_s >= LATEST_S

    def entries(self, now_s: float) -> list[Entry]:
        """The entries for all that was added since the last call."""
        found = [(PLAYED, np.float64(self._played_s).tobytes())] if self._played_s else []
        if self._blocks and len(rows := np.concatenate(self._blocks)):
            found += [(MODULUS, np.float64(self._modulus_a).tobytes())] * bool(self._modulus_a)
            found.append((SAMPLES, self._means(rows)))
        self._blocks, self._played_s, self._soc, self._written_s = [], 0.0, self._newest_soc, now_s
        return found

    def start_over(self, now_s: float) -> None:
        """Drop all that was added, because the whole state has been saved."""
        self._blocks, self.span_s = [], 0.0
        self.entries(now_s)

    def read(self, entries: Iterable[Entry]) -> Missed:
        """Decode entries up to the first damaged one. What came after it is a gap, as if the agent had been down."""
        layouts = {PLAYED: np.dtype("f8"), SAMPLES: self._row, POINTS: POINT, MODULUS: np.dtype("f8")}
        parts = {kind: [np.zeros(0, layout)] for kind, layout in layouts.items()}
        try:
            for kind, content in entries:
                parts[kind].append(
                    np.frombuffer(zlib.decompress(content) if kind == SAMPLES else content, layouts[kind])
                )
        except (zlib.error, ValueError, KeyError, TypeError) as error:
            log.error("An entry of the journal is damaged (%s), so the agent goes on from the one before.", error)
        played_s, rows, points, moduli_a = (np.concatenate(each) for each in parts.values())
        steps = rows["readings"].cumsum(axis=2, dtype=np.int16).swapaxes(0, 1)
        voltage_v, temperature_c = (
            np.where(each == MISSING, np.nan, each * size).copy() for each, size in zip(steps, RESOLUTION, strict=True)
        )
        current_a = rows["current_a"].astype(float)
        if len(moduli_a):  # a negative current would be taken as proof that the source does not wrap
            current_a[current_a < 0] += moduli_a[-1]
        # With a counter that has no reading, its next one is set against all the charge since its last.
        unread_ah = np.full(len(rows), np.nan)
        samples = Samples(rows["time_s"].copy(), current_a, voltage_v, temperature_c, counter_ah=unread_ah)
        return Missed(float(played_s.sum()), samples, points)

    def _means(self, rows: Floats) -> bytes:
        """Weighted by time, so the charge is the same. A gap or a long step stays a sample of its own."""
        time_s, step_s, values = rows[:, 0], rows[:, 1], rows[:, 2:]
        alone = (step_s > MEAN_S) | ((step_s == 0) & (np.diff(time_s, prepend=np.nan) != 0))
        firsts = np.flatnonzero((np.diff(time_s // MEAN_S, prepend=np.nan) != 0) | alone | np.roll(alone, 1))
        weights = np.where(np.isnan(values), 0, np.maximum(step_s, 1e-9)[:, None])
        total = np.add.reduceat(weights, firsts)
        means = np.add.reduceat(weights * np.nan_to_num(values), firsts) / np.where(total > 0, total, np.nan)
        merged = np.empty(len(firsts), self._row)
        merged["time_s"] = time_s[np.append(firsts[1:], len(rows)) - 1]
        steps = (means[:, 1:].reshape(len(means), 2, -1) / np.array(RESOLUTION)[:, None]).round()
        steps = np.nan_to_num(steps, nan=MISSING).astype(np.int16)
        merged["current_a"], merged["readings"] = means[:, 0], np.diff(steps, prepend=np.int16(0))
        return zlib.compress(merged.tobytes())
