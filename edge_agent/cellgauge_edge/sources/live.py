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
from cellgauge.signals.samples import MAX_CELLS, Samples
from cellgauge.signals.slots import ranges
from cellgauge.signals.source import Condition
from cellgauge_edge.sources.feed import Feed
from cellgauge_edge.sources.frames import UNKNOWN_PACE_S, Assembler, Frame
from cellgauge_edge.sources.polarity import Polarity
from cellgauge_edge.sources.roles import CURRENT, Roles
from cellgauge_edge.sources.settings import LiveSettings
from cellgauge_edge.sources.wiring import Row, Wiring, as_samples, cells_in
from cellgauge_service.process import Complaints
from cellgauge_service.settings import EdgeSettings

SETTLING_FRAMES = 3
"""Where values come one by one, the first frames may lack some for no fault."""

log = logging.getLogger(__name__)


class Listener:
    """A feed's frames."""

    def __init__(self, feed: Feed, settings: LiveSettings) -> None:
        self.feed, self.assembler, self.settles_sign = feed, Assembler(settings), settings.settles_sign
        self.roles = Roles(
            settings.model_copy(update={"map": {}, "units": {}}) if settings.kind == "csv" else settings, feed
        )
        self.ended = False
        self.opened: int | None = None
        """How many of the last poll's frames came before a file's first."""

    def poll(self, seconds: float) -> list[Frame]:
        frames, now_s, self.opened = list[Frame](), self.feed.now_s(), None
        updates = self.feed.poll(seconds)
        for update in updates or []:
            time_s, readings = self.roles.readings(update)
            if update.opens:
                self.opened = len(frames)
            if abs(time_s) < 1e15:
                frames += self.assembler.take(time_s, readings)
            else:
                self.feed.ignore("with a time that is neither a number nor an ISO date")
        self.ended = updates is None
        has_own_clock = any(role == "time" for role, _ in self.roles.owners)
        return frames + self.assembler.due(math.inf if self.ended else math.nan if updates or has_own_clock else now_s)


class LiveSource:
    def __init__(
        self,
        listener: Listener,
        settings: EdgeSettings,
        clock: Callable[[], float] = time.monotonic,
        rated_ah: float = math.inf,
    ) -> None:
        self._listener, self._settings, self._clock = listener, settings, clock
        self._wiring, self._complain = Wiring(settings, settings.series or 1), Complaints(log)
        self.cells = settings.series or 0
        self._early: list[Frame] = []
        self._whole = False
        self._newest: Row | None = None
        self._polarity = Polarity(settings.discharge_positive, listener.settles_sign, rated_ah)
        self._heard_s, self._frames, self._said, self._ignored = clock(), 0, set[str](), dict[str, int]()
        self._file, self._taken, self._resume = "", 0, ("", 0)

    @property
    def replays(self) -> bool:
        return bool(self._file)

    @property
    def corrections(self) -> int:
        return self._polarity.turns

    def count_cells(self, stop: threading.Event) -> None:
        """With no `series`, wait for a message that holds them all."""
        while not self.cells and not stop.wait(0.05):
            opened, self._early = self._listener.opened, self._early[-1000:] + self._listener.poll(1.0)
            self._listener.opened = opened if self._listener.opened is None else 0
            frame = next((each for each in self._early if each.whole and cells_in(each)), None)
            if frame and cells_in(frame) <= MAX_CELLS:
                self.cells, self._wiring = cells_in(frame), Wiring(self._settings, cells_in(frame))
            elif frame or len(self._early) > SETTLING_FRAMES or self._listener.ended:
                raise CellgaugeError(
                    f"{self._listener.feed.describe}: does not show how many cells there are."
                    " Set series; `cellgauge edge --check` shows what is heard."
                )
            elif self._clock() - self._heard_s > 5:
                self._complain("%s", self._silence())

    def read(self, seconds: float) -> Samples | None:
        frames, self._early = self._early or self._listener.poll(seconds), []
        rows = self._polarity.signed([row for frame in self._unseen(frames) if (row := self._take(frame))])
        self._report()
        if self._listener.ended and not rows:
            if not self._frames:
                raise CellgaugeError(f"{self._listener.feed.describe}: ended with no current and voltage. Try --check.")
            return None
        return as_samples(rows, self.cells)

    def condition(self) -> Condition:
        stale_s, found = self._listener.assembler.stale_s(CURRENT), {}
        if (
            self._clock() - self._heard_s > (UNKNOWN_PACE_S if math.isinf(stale_s) else stale_s)
            and not self._listener.ended
        ):
            every = ["current", *(f"cell {n}" for n in range(1, self.cells + 1))]
            return Condition({"source-silent": self._silence()}, every)
        stale = self._newest.stale if self._newest and (self._frames > SETTLING_FRAMES or self._whole) else []
        cells, sensors = ([int(name.split()[1]) for name in stale if name.startswith(k)] for k in ("cell", "sensor"))
        if cells or "current" in stale:
            what = " and ".join(["the current"] * ("current" in stale) + [f"cell {ranges(cells)[:300]}"] * bool(cells))
            found["stale-values"] = f"There is no fresh reading of {what}."
        if sensors:
            found["sensor-lost"] = f"There is no fresh reading of temperature sensor {ranges(sensors)[:300]}."
        held = ["current"] if self._polarity.is_holding and "current" not in stale else []
        return Condition(found | self._polarity.faults, held + stale)

    def snapshot(self) -> dict[str, NDArray[Any]]:
        file, taken = self._resume if self._resume[1] else (self._file, self._taken)
        return {"file": np.array(file), "frames": np.array(taken), "polarity": np.array(self._polarity.state)}

    def restore(self, snapshot: Mapping[str, NDArray[Any]]) -> None:
        self._resume = str(snapshot.get("file", "")), int(snapshot.get("frames", 0))
        if "frames" in snapshot:  # release 0.1 saved no polarity, and its batmon preset counted discharge as positive
            self._polarity.resume(*snapshot.get("polarity", np.array([True, False, True])).tolist())

    def close(self) -> None:
        self._listener.feed.close()

    def _unseen(self, frames: list[Frame]) -> list[Frame]:
        """A file is known by its first frame. Those that an earlier run took are passed over."""
        if (opened := self._listener.opened) is not None:
            self._listener.opened, self._file = None, "\0"
        unseen = []
        for number, frame in enumerate(frames):
            if self._file == "\0" and number >= (opened or 0):
                self._file, self._taken = repr((frame.time_s, sorted(frame.values.items()))), 0
            self._taken += 1
            if self._file and self._file == self._resume[0] and self._taken <= self._resume[1]:
                self._heard_s = self._clock()
            else:
                self._resume = "", 0
                unseen.append(frame)
        return unseen

    def _take(self, frame: Frame) -> Row | None:
        row, before = self._wiring.row(frame), self._newest
        self._newest, self._frames, self._whole = row, self._frames + 1, frame.whole
        if (frame.whole or self._frames > SETTLING_FRAMES) and len(self._said) < 3:
            self._say(self._wiring.remark(frame))
        if before is None or row.time_s != before.time_s:  # a clock that stands still is no sign of life
            self._heard_s = self._clock()
        elif row.current_a == before.current_a:
            return None
        return None if math.isnan(row.current_a) else row

    def _report(self) -> None:
        feed, roles = self._listener.feed, self._listener.roles
        for slot, rival in roles.rivals.items():
            self._say(
                f"{roles.owners[slot]!r} is taken as the {slot[0]}, and not {rival!r}. source.map.{slot[0]} chooses."
            )
        for reason, count in feed.ignored.items():
            if count >= 10 * self._ignored.get(reason, 0) and not reason.startswith(("retained", "not in the DBC")):
                self._ignored[reason] = count
                log.warning("%s: %d message(s) ignored so far: %s.", feed.describe, count, reason)
        latest = self._listener.assembler.latest.get(CURRENT)
        if latest and latest.count > 5 and latest.usual_s > self._settings.gap_s and not self._listener.assembler.holds:
            self._say("it reports less often than gap_s, so no charge is counted. Raise gap_s.")

    def _say(self, text: str | None) -> None:
        if text and text not in self._said:
            self._said.add(text)
            log.warning("%s: %s", self._listener.feed.describe, text)

    def _silence(self) -> str:
        cause = self._listener.feed.trouble() or "`cellgauge edge --check` shows what is heard"
        return f"Nothing fresh is coming from {self._listener.feed.describe[:200]}: {cause[:250]}."
