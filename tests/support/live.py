"""A live source and its gauge in the test's own process, where the test owns the clock."""

import threading
from collections import deque

import numpy as np

from cellgauge.logs.hints import Hints
from cellgauge_cli.edge import settle
from cellgauge_edge.sources.feed import Feed, Update
from cellgauge_edge.sources.live import Listener, LiveSource

PACK = 'pack = "van"\ncell = "samsung-30t"\n'


def described(folder, text):
    """The settings, and the source's."""
    (folder / "pack.toml").write_text(text)
    return settle({"config": folder / "pack.toml"}, Hints())


def drain(source, seconds=1e6):
    """Every sample that is waiting, as rows of time, current, voltages and temperatures."""
    rows = []
    while samples := source.read(seconds):
        rows += np.column_stack([samples.time_s, samples.current_a, samples.voltage_v, samples.temperature_c]).tolist()
    return rows


class Scripted(Feed):
    describe = "the script"

    def __init__(self, folder, pack="", source=""):
        super().__init__()
        settings, own = described(folder, f'{PACK}{pack}\n[source]\nkind = "stdin"\n{source}')
        self._waiting, self.at_s = [], 0.0
        self.source = LiveSource(Listener(self, own), settings, lambda: self.at_s)

    def queue(self, at_s, *messages):
        self._waiting, self.at_s = [Update(at_s, values) for values in messages], at_s + 0.6

    def send(self, at_s, *messages):
        """Returns the samples that have been completed a little later."""
        self.queue(at_s, *messages)
        return drain(self.source) + drain(self.source)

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
