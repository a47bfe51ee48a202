"""A feed as the agent's source. It says what is wrong with it, and gives no sample that rests on a stale current."""

import logging
import math
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellgauge.errors import CellgaugeError
from cellgauge.signals.samples import MAX_CELLS, Samples, Sensed
from cellgauge.signals.slots import ranges
from cellgauge.signals.source import HIGHEST, LOWEST, STRING, Condition
from cellgauge_edge.sources.bms_soc import SocScale
from cellgauge_edge.sources.feed import Feed
from cellgauge_edge.sources.frames import UNKNOWN_PACE_S, Assembler, Frame
from cellgauge_edge.sources.polarity import Polarity
from cellgauge_edge.sources.roles import BMS_SOC, Roles
from cellgauge_edge.sources.sensing import Sensing
from cellgauge_edge.sources.settings import LiveSettings
from cellgauge_edge.sources.wiring import Row, Wiring, as_samples, cells_in, likely_series
from cellgauge_service.process import Complaints
from cellgauge_service.settings import EdgeSettings

SETTLING_FRAMES = 3
"""Where values come one by one, the first frames may lack some for no fault."""
MOST_REMARKS = 3
"""No remark on the count of cells is made once this many remarks have been logged."""
REPORTED: dict[Sensed, str] = {
    "cells": "every cell's voltage",
    "extremes": "only the string's, the lowest and the highest voltage",
    "string": "only the string's voltage, so a weak cell cannot be seen",
}
"""What a pack reports, in words."""
_IN_WORDS = {
    "current": "the current",
    STRING: "the string's voltage",
    LOWEST: "the lowest cell",
    HIGHEST: "the highest cell",
}

log = logging.getLogger(__name__)


class Listener:
    """Turns a feed's updates into frames."""

    def __init__(self, feed: Feed, settings: LiveSettings) -> None:
        self.feed, self.assembler, self.settles_sign = feed, Assembler(settings), settings.settles_sign
        self.settings = settings
        self.roles = Roles(
            settings.model_copy(update={"map": {}, "units": {}}) if settings.kind == "csv" else settings, feed
        )
        self.ended = False
        self.opened: int | None = None
        """How many of the last poll's frames came before a file's first."""

    def poll(self, seconds: float) -> list[Frame]:
        """The frames that have closed since the last call. A recording plays `seconds`."""
        frames, now_s, self.opened = list[Frame](), self.feed.now_s(), None
        updates = self.feed.poll(seconds)
        for update in updates or []:
            time_s, readings = self.roles.readings(update)
            if update.opens:
                self.opened = len(frames)
            if abs(time_s) < 1e15:
                frames += self.assembler.add(time_s, readings)
            else:
                self.feed.ignore("with a time that is neither a number nor an ISO date")
        self.ended = updates is None
        has_own_clock = any(role == "time" for role, _ in self.roles.owners)
        return frames + self.assembler.due(math.inf if self.ended else math.nan if updates or has_own_clock else now_s)


class LiveSource:
    """The `Source` for a live feed. It settles which voltages the pack reports, and the sign of its current."""

    def __init__(
        self,
        listener: Listener,
        settings: EdgeSettings,
        clock: Callable[[], float] = time.monotonic,
        rated_ah: float = math.inf,
        saved: Sensed | None = None,
    ) -> None:
        """`saved` is what the pack reported in an earlier run."""
        self._listener, self._settings, self._clock = listener, settings, clock
        self._complain, self.series, self.rewirings = Complaints(log), settings.series or 0, 0
        self._sensing = Sensing(listener.settings, settings.series or 1, saved)
        self._wiring = Wiring(settings, settings.series or 1, self.sensed)
        self._soc_scale = SocScale(rated_ah, settings.gap_s)
        self._early: list[Frame] = []
        self._waiting: list[Frame] = []
        """For `sensed` to be settled, or for the gauge that goes with it."""
        self._whole = False
        self._newest: Row | None = None
        self._polarity = Polarity(settings.discharge_positive, listener.settles_sign, rated_ah)
        self._heard_s, self._frames, self._remarks, self._ignored = clock(), 0, set[str](), dict[str, int]()
        self._file, self._frames_read, self._resume = "", 0, ("", 0)

    @property
    def sensed(self) -> Sensed:
        """Which voltages the pack reports, as far as is known."""
        return self._sensing.sensed

    @property
    def cells(self) -> int:
        """The number of voltages in a sample."""
        return len(self._wiring.names)

    @property
    def replays(self) -> bool:
        """Whether the feed is a file, which a restarted agent can read again."""
        return bool(self._file)

    @property
    def corrections(self) -> int:
        """How often the guess of the current's sign has proved wrong."""
        return self._polarity.turns

    def count_cells(self, stop: threading.Event) -> None:
        """With no `series`, wait for a message that holds them all."""
        while not self.series and not stop.wait(0.05):
            opened, self._early = self._listener.opened, self._early[-1000:] + self._listener.poll(1.0)
            self._listener.opened = opened if self._listener.opened is None else 0
            frame = next((each for each in self._early if each.whole and cells_in(each)), None)
            if frame and cells_in(frame) <= MAX_CELLS:
                self.series, self._wiring = cells_in(frame), Wiring(self._settings, cells_in(frame))
            elif frame or len(self._early) > SETTLING_FRAMES or self._listener.ended:
                raise CellgaugeError(
                    f"{self._listener.feed.describe}: does not show how many cells there are."
                    f" Set series.{likely_series(self._early)} `cellgauge edge --check` shows what is heard."
                )
            elif self._clock() - self._heard_s > 5:
                self._complain("%s", self._silence())

    def read(self, seconds: float) -> Samples | None:
        """The samples since the last call, with charging positive. None once the feed has ended."""
        frames, self._early = self._early or self._listener.poll(seconds), []
        self._waiting += (frames := self._unseen(frames))
        if self._sensing.update(frames, self._clock(), ended=self._listener.ended):
            self._rewire()
            return as_samples([], self.cells)
        if self._sensing.is_open:
            self._heard_s = self._clock() if frames else self._heard_s
            return as_samples([], self.cells)
        frames, self._waiting = self._waiting, []
        rows = self._polarity.signed([row for frame in frames if (row := self._row_of(frame))])
        if BMS_SOC in self._listener.roles.owners:
            rows = [self._soc_scale.scaled(row, self._listener.roles.has_unit(BMS_SOC)) for row in rows]
        self._report()
        if self._listener.ended and not rows:
            if not self._frames:
                raise CellgaugeError(f"{self._listener.feed.describe}: ended with no current and voltage. Try --check.")
            return None
        return as_samples(rows, self.cells)

    def condition(self) -> Condition:
        """The source's present faults, and the names of the readings that are stale."""
        stale_s, found = self._listener.assembler.stale_s(self._listener.assembler.load), {}
        if (
            self._clock() - self._heard_s > (UNKNOWN_PACE_S if math.isinf(stale_s) else stale_s)
            and not self._listener.ended
        ):
            return Condition({"source-silent": self._silence()}, ["current", *self._wiring.names])
        stale = self._newest.stale if self._newest and (self._frames > SETTLING_FRAMES or self._whole) else []
        if self._sensing.awaits_cells:
            stale = [name for name in stale if not name.startswith("cell")]
        cells, sensors = ([int(name.split()[1]) for name in stale if name.startswith(k)] for k in ("cell", "sensor"))
        if what := [_IN_WORDS[n] for n in stale if n in _IN_WORDS] + [f"cell {ranges(cells)[:300]}"] * bool(cells):
            found["stale-values"] = f"There is no fresh reading of {' and '.join(what)}."
        if sensors:
            found["sensor-lost"] = f"There is no fresh reading of temperature sensor {ranges(sensors)[:300]}."
        held = ["current"] if self._polarity.is_holding and "current" not in stale else []
        return Condition(found | self._polarity.faults, held + stale)

    def snapshot(self) -> dict[str, NDArray[Any]]:
        """The place in a file, the current's sign and the scale of the BMS's SOC, as named arrays."""
        file, frames_read = (
            self._resume if self._resume[1] else (self._file, max(self._frames_read - len(self._waiting), 0))
        )
        place = {"file": np.array(file), "frames": np.array(frames_read), "polarity": np.array(self._polarity.state)}
        return place | {"soc_scale": np.array(self._soc_scale.scale)}

    def restore(self, snapshot: Mapping[str, NDArray[Any]]) -> None:
        """Go on from a snapshot."""
        if self.rewirings:  # it has outlasted the agent that saved this, and is further on
            return
        self._soc_scale.scale = float(snapshot.get("soc_scale", math.nan))
        self._resume = str(snapshot.get("file", "")), int(snapshot.get("frames", 0))
        if "frames" in snapshot:  # release 0.1 saved no polarity, and its batmon preset counted discharge as positive
            self._polarity.resume(*snapshot.get("polarity", np.array([True, False, True])).tolist())

    def close(self) -> None:
        """Close the feed."""
        self._listener.feed.close()

    def _rewire(self) -> None:
        self._wiring, self.rewirings = Wiring(self._settings, self.series, self.sensed), self.rewirings + 1
        self._polarity.convert_held(self._wiring.without_voltages)
        self._newest, self._heard_s = None, self._clock()
        log.info("%s: reports %s.", self._listener.feed.describe, REPORTED[self.sensed])

    def _unseen(self, frames: list[Frame]) -> list[Frame]:
        """A file is known by its first frame. Those that an earlier run took are passed over."""
        if (opened := self._listener.opened) is not None:
            self._listener.opened, self._file = None, "\0"
        unseen = []
        for number, frame in enumerate(frames):
            if self._file == "\0" and number >= (opened or 0):
                self._file, self._frames_read = repr((frame.time_s, sorted(frame.values.items()))), 0
            self._frames_read += 1
            if self._file and self._file == self._resume[0] and self._frames_read <= self._resume[1]:
                self._heard_s = self._clock()
            else:
                self._resume = "", 0
                unseen.append(frame)
        return unseen

    def _row_of(self, frame: Frame) -> Row | None:
        row, before = self._wiring.row(frame), self._newest
        self._newest, self._frames, self._whole = row, self._frames + 1, frame.whole
        if (frame.whole or self._frames > SETTLING_FRAMES) and len(self._remarks) < MOST_REMARKS:
            self._remark(self._wiring.remark(frame))
        if before is None or row.time_s != before.time_s:  # a clock that stands still is no sign of life
            self._heard_s = self._clock()
        elif row.current_a == before.current_a:
            return None
        return None if math.isnan(row.current_a) else row

    def _report(self) -> None:
        feed, roles = self._listener.feed, self._listener.roles
        for slot, rival in roles.contested():
            self._remark(
                f"{roles.owners[slot]!r} is taken as the {slot[0]}, and not {rival!r}. source.map.{slot[0]} chooses."
            )
        if self._soc_scale.has_withheld:
            self._remark(
                "its own SOC may be a fraction or a percentage, and is not shown until charge has moved."
                ' source.units.soc = "%" or "fraction" settles it.'
            )
        for reason, count in feed.ignored.items():
            if count >= 10 * self._ignored.get(reason, 0) and not reason.startswith(("retained", "not in the DBC")):
                self._ignored[reason] = count
                log.warning("%s: %d message(s) ignored so far: %s.", feed.describe, count, reason)
        latest = self._listener.assembler.latest.get(self._listener.assembler.load)
        if latest and latest.count > 5 and latest.usual_s > self._settings.gap_s and not self._listener.assembler.holds:
            self._remark("it reports less often than gap_s, so no charge is counted. Raise gap_s.")

    def _remark(self, text: str | None) -> None:
        if text and text not in self._remarks:
            self._remarks.add(text)
            log.warning("%s: %s", self._listener.feed.describe, text)

    def _silence(self) -> str:
        cause = self._listener.feed.trouble() or "`cellgauge edge --check` shows what is heard"
        return f"Nothing fresh is coming from {self._listener.feed.describe[:200]}: {cause[:250]}."
