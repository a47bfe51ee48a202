"""A CAN bus, or a recording of one, decoded by a DBC file. It only listens."""

import contextlib
import math
import queue
import re
import threading
import time
from collections.abc import Iterator

import can
import cantools

from cellgauge.errors import CellgaugeError, choices
from cellgauge.logs.decoding import encodings
from cellgauge.logs.names import meanings
from cellgauge_edge.sources.feed import MOST_AT_ONCE, MOST_WAITING, Feed, Update, drained
from cellgauge_edge.sources.roles import name_pattern
from cellgauge_edge.sources.settings import CanSettings
from cellgauge_service.process import first_line

MAX_DBC_BYTES = 20_000_000
"""The largest DBC file that is read."""
RETRY_S = 5.0
"""The wait before a lost bus is opened again."""
_INDEXED = re.compile(r"(\w+)\[(\w+)\]")


class CanFeed(Feed):
    """A CAN feed. Values are named by their signal. One that another signal numbers is mapped as `Voltage[Index]`."""

    def __init__(self, settings: CanSettings) -> None:
        super().__init__()
        self._settings, self._database = settings, _load(settings)
        signals = {signal.name: signal for message in self._database.messages for signal in message.signals}
        self._indexed: list[tuple[str, str, str, int, int]] = []
        self.units = {name: signal.unit for name, signal in signals.items() if signal.unit}
        for role, names in settings.map.items():
            for place, name in enumerate(names):
                for part in found.groups() if (found := _INDEXED.fullmatch(name)) else [name]:
                    if name.lower() != "none" and not any(map(name_pattern(part).fullmatch, signals)):
                        offered = choices(part, signals)[:600]
                        raise CellgaugeError(f"{settings.dbc}: has no signal {part}, for source.map.{role}. {offered}")
                if found:
                    self._indexed.append((name, found[1], found[2], place, len(names)))
        self.first_number = _first_number(settings, signals) if settings.first_number is None else settings.first_number
        self.describe = str(settings.path or f"{settings.interface} {settings.channel}")
        self._waiting: queue.Queue[Update] = queue.Queue(MOST_WAITING)
        self._trouble: str | None = None
        self._closing, self._played_s = threading.Event(), math.nan
        self._recording = self._recorded() if settings.path else None
        self._next = next(self._recording, None) if self._recording else None
        self._listener = threading.Thread(
            target=self._listen, args=[None if settings.path else self._open()], daemon=True
        )
        if self._trouble or (self._recording and not self._next):
            raise CellgaugeError(f"{self.describe}: {self._trouble or 'holds no CAN frame'}.")
        if not self._recording:
            self._listener.start()

    def poll(self, seconds: float) -> list[Update] | None:
        """The frames that have come on the bus, or the next `seconds` of the recording."""
        return self._replay(self._recording, seconds) if self._recording else drained(self._waiting)

    def now_s(self) -> float:
        """The recording's time. On a bus, the Unix time, or NaN while frames still wait."""
        return self._played_s if self._recording else time.time() if self._waiting.empty() else math.nan

    def trouble(self) -> str | None:
        """Why the bus or the recording cannot be read, if it cannot."""
        return self._trouble

    def close(self) -> None:
        """Stop listening, and shut the bus down."""
        self._closing.set()
        if self._listener.is_alive():
            self._listener.join()

    def _open(self) -> can.BusABC | None:
        try:
            bus, self._trouble = (
                can.Bus(self._settings.channel, self._settings.interface, **self._settings.options),
                None,
            )
        except Exception as error:  # each interface has errors of its own
            bus, self._trouble = None, f"cannot be opened: {first_line(error)}"
        return bus

    def _listen(self, bus: can.BusABC | None) -> None:
        """Frames are stamped on arrival, because adapters' own clocks start anywhere. A lost bus is opened again."""
        while not self._closing.is_set():
            if bus is None:
                bus = None if self._closing.wait(RETRY_S) else self._open()
                continue
            try:
                if (frame := bus.recv(0.2)) is not None and (values := self._decoded(frame)):
                    self._waiting.put_nowait(Update(time.time(), values))
            except queue.Full:
                self.ignore("more than the agent could take")
            except (can.CanError, OSError) as error:
                with contextlib.suppress(can.CanError, OSError):
                    bus.shutdown()
                bus, self._trouble = None, f"the bus was lost: {first_line(error)}"
        if bus:
            bus.shutdown()

    def _recorded(self) -> Iterator[can.Message]:
        try:
            with can.LogReader(str(self._settings.path)) as reader:
                yield from reader
        except Exception as error:  # each format has errors of its own
            self._trouble = f"cannot be read: {first_line(error)}"

    def _replay(self, recording: Iterator[can.Message], seconds: float) -> list[Update] | None:
        if not self._next:
            if self._trouble:
                raise CellgaugeError(f"{self.describe}: {self._trouble}, after the frame at {self._played_s:.3f} s.")
            return None
        opens, updates = math.isnan(self._played_s), list[Update]()
        if opens or not -1 < self._next.timestamp - self._played_s < 60:  # a long pause is not waited out
            self._played_s = self._next.timestamp
        self._played_s += seconds
        for _ in range(MOST_AT_ONCE):
            if self._next.timestamp > self._played_s:
                return updates
            updates.append(Update(self._next.timestamp, self._decoded(self._next), opens and not updates))
            if (following := next(recording, None)) is None:
                self._next = None
                break
            self._next = following
        self._played_s = updates[-1].time_s
        return updates

    def _decoded(self, frame: can.Message) -> dict[str, float]:
        if frame.is_error_frame or frame.is_remote_frame:
            return {}
        try:
            message = self._database.get_message_by_frame_id(frame.arbitration_id, frame.is_extended_id)
            decoded = message.decode_simple(bytes(frame.data), allow_truncated=True)
        except KeyError:
            self.ignore("not in the DBC file")
            return {}
        except (cantools.database.DecodeError, ValueError):
            self.ignore(f"{message.name}, which does not fit the DBC file")
            return {}
        # A value that the file gives a name, such as "not available", is no reading. An index may well have one.
        values = {name: float(each) if isinstance(each, int | float) else math.nan for name, each in decoded.items()}
        for name, signal, index, place, count in self._indexed:
            if signal in decoded and index in decoded:
                group = int(getattr(decoded[index], "value", decoded[index])) - self.first_number  # type: ignore[arg-type]
                values[named := f"{name}.{group * count + place + 1}"] = values.pop(signal)
                if signal in self.units and named not in self.units:
                    self.units = {**self.units, named: self.units[signal]}
        return values


def _load(settings: CanSettings) -> cantools.database.Database:
    try:
        if settings.dbc.stat().st_size > MAX_DBC_BYTES:
            raise ValueError(f"it is larger than {MAX_DBC_BYTES // 10**6} MB")
        content = settings.dbc.read_bytes()
        text = content.decode(encodings(content)[0], "replace").removeprefix("\ufeff")
        database = cantools.database.load_string(text, "dbc", strict=False)
    except (OSError, ValueError, cantools.errors.Error) as error:
        cause = getattr(error, "strerror", None) or first_line(error)
        raise CellgaugeError(f"{settings.dbc}: cannot be read as a DBC file: {cause}.") from None
    assert isinstance(database, cantools.database.Database)
    return database


def _first_number(settings: CanSettings, signals: dict[str, cantools.database.Signal]) -> int:
    """0 if the first cell's name says so, or if its index may be 0."""
    for name in settings.map.get("cells", []):
        if found := _INDEXED.fullmatch(name):
            return int((signals[found[2]].minimum or 0) >= 1)
        if "{n}" in name:
            return min(1, *(int(match[1]) for match in map(name_pattern(name).fullmatch, signals) if match))
    return int(not any(each.number == 0 for name in signals if (each := meanings(name).get("cells"))))
