"""JSON lines on standard input."""

import os
import queue
import threading
import time

from cellgauge.errors import CellgaugeError
from cellgauge.logs.decoding import Lines, encodings
from cellgauge_edge.sources.feed import MOST_AT_ONCE, Feed, Update, drained
from cellgauge_edge.sources.payloads import values_in


class LinesFeed(Feed):
    """A feed of one JSON object a line, from a file descriptor. Values are named by their keys."""

    describe = "standard input"

    def __init__(self, descriptor: int = 0) -> None:
        super().__init__()
        self._waiting: queue.Queue[Update] = queue.Queue(MOST_AT_ONCE)  # a faster writer is made to wait
        self._reader = threading.Thread(target=self._read, args=[descriptor], daemon=True)
        self._reader.start()

    def poll(self, seconds: float) -> list[Update] | None:
        """The lines that have come, or None once the input has closed."""
        alive = self._reader.is_alive()
        return drained(self._waiting) or ([] if alive else None)

    def now_s(self) -> float:
        """The Unix time, or NaN while lines still wait."""
        return time.time() if self._waiting.empty() else super().now_s()

    def close(self) -> None:
        """Nothing: the reading thread ends with the process."""

    def _read(self, descriptor: int) -> None:
        """Unbuffered, because Python cannot exit while a thread waits in a buffered read."""
        block = os.read(descriptor, 2**16)
        lines = Lines(self.describe, encodings(block)[0])
        while block:
            try:
                self._enqueue(lines.feed(block))
            except CellgaugeError:
                self.ignore("a line that does not end")
            block = os.read(descriptor, 2**16)
        self._enqueue(lines.unfinished)

    def _enqueue(self, text: bytes) -> None:
        for line in filter(bytes.strip, text.split(b"\n")):
            try:
                if "" in (values := values_in(line)):
                    raise CellgaugeError("not a JSON object")
                self._waiting.put(Update(time.time(), values))
            except CellgaugeError as error:
                self.ignore(str(error))
