"""A live source and its gauge in the test's own process, where the test owns the clock."""

import json
import threading
from collections import deque

import numpy as np

from cellgauge.logs.hints import Hints
from cellgauge.signals.samples import Samples
from cellgauge_cli.edge.settings import settle
from cellgauge_edge.sources.feed import Feed, Update
from cellgauge_edge.sources.live import Listener, LiveSource
from cellgauge_edge.sources.payloads import values_in

PACK = 'pack = "van"\ncell = "samsung-30t"\n'


def described(folder, text):
    """The settings, and the source's."""
    (folder / "pack.toml").write_text(text)
    return settle({"config": folder / "pack.toml"}, Hints())


def blocks_of(source, seconds=1e6):
    """Every sample that is waiting, also those that follow a change of what is sensed."""
    while True:
        rewirings, samples = source.rewirings, source.read(seconds)
        if samples:
            yield samples
        elif rewirings == source.rewirings:
            return


def drain(source, seconds=1e6):
    """The same, as rows of time, current, voltages and temperatures."""
    columns = ([each.time_s, each.current_a, each.voltage_v, each.temperature_c] for each in blocks_of(source, seconds))
    return [row for each in columns for row in np.column_stack(each).tolist()]


class Scripted(Feed):
    describe = "the script"

    def __init__(self, folder, pack="", source="", **options):
        super().__init__()
        settings, own = described(folder, f'{PACK}{pack}\n[source]\nkind = "stdin"\n{source}')
        self._waiting, self.at_s = [], 0.0
        self.source = LiveSource(Listener(self, own), settings, lambda: self.at_s, **options)

    def queue(self, at_s, *messages):
        self._waiting, self.at_s = [Update(at_s, values) for values in messages], at_s + 0.6

    def send(self, at_s, *messages):
        """Returns the samples that have been completed a little later."""
        self.queue(at_s, *messages)
        return drain(self.source) + drain(self.source)

    def play(self, documents):
        """Sends each at its `time_s`. Returns the samples since the last change of what is sensed."""
        blocks = []
        for document in documents:
            self.queue(document["time_s"], values_in(json.dumps(document).encode()))
            blocks += [*blocks_of(self.source), *blocks_of(self.source)]
        return Samples.joined([each for each in blocks if each.cells == self.source.cells]) if blocks else None

    def poll(self, seconds):
        waiting, self._waiting = self._waiting, []
        return waiting

    def now_s(self):
        return self.at_s

    def close(self):
        pass


class Postmarks:
    """A clock that gives each message, as it arrives, the time at which the gateway would have sent it."""

    def __init__(self):
        self.due_s, self._now_s = deque(), 0.0

    def __call__(self):
        if threading.current_thread() is not threading.main_thread():
            self._now_s = self.due_s.popleft()
        return self._now_s
