"""When the outbox may send, so that a slow link carries each summary once and an absent cloud costs little."""

from collections.abc import Sequence

from cellgauge_service.link import Delivered

WINDOW = 16
"""The most summaries that are sent and not yet answered."""
BURST_S = 1.0
"""A burst is sized to reach the broker in about this time."""
LOST_S = 60.0
"""A burst that has not reached the broker after this time is taken as lost."""
FIRST_WAIT_S = 3.0
"""The wait for the cloud's ack before a summary is sent again. It doubles with each try."""
LONGEST_WAIT_S = 30.0
"""The cap on that wait."""
PROBES = 20
"""Until the cloud answers, a backlog sends only its oldest. After this many tries a window goes, in case it is at
fault.
"""


class Window:
    """The broker's PUBACK paces the sending. The wait for the cloud's ack starts only once the broker has a summary."""

    def __init__(self, state_period_s: float) -> None:
        """An agent that sends its states seldom may wait as long before it sends a summary again."""
        self._longest_wait_s = max(LONGEST_WAIT_S, state_period_s)
        self._delivered_s: dict[str, float] = {}
        """The unanswered, oldest first."""
        self._burst: dict[str, Delivered] = {}
        self._burst_size, self._burst_s, self._progress_s = 1, 0.0, 0.0
        self._size, self._wait_s, self._silences = 1, FIRST_WAIT_S, 0
        self._fresh: set[str] = set()

    def add_fresh(self, key: str) -> None:
        """A cycle that has just ended is sent once even to a silent cloud, as others may be listening."""
        self._fresh.add(key)

    def is_open(self, now_s: float) -> bool:
        """Whether more may be sent. It is false while a burst is on its way to the broker."""
        if self._burst:
            took_s = now_s - self._burst_s
            if took_s < LOST_S and not all(is_delivered() for is_delivered in self._burst.values()):
                return False
            size = 2 * len(self._burst) if took_s < BURST_S else len(self._burst) // 2
            self._burst_size = max(size, self._burst_size if took_s < BURST_S else 1)
            self._delivered_s |= {key: now_s for key in self._burst if key in self._delivered_s}
            self._burst = {}
        return True

    def due(self, waiting: Sequence[str], now_s: float) -> list[str]:
        """Which of the outbox's oldest to send. If the first has waited too long, all go again, in order."""
        self._delivered_s = {key: at_s for key, at_s in self._delivered_s.items() if key in waiting}
        if now_s - max(next(iter(self._delivered_s.values()), now_s), self._progress_s) > self._wait_s:
            self._delivered_s, self._silences = {}, self._silences + 1
            self._size = 1 if self._silences % PROBES else WINDOW
            self._wait_s = min(2 * self._wait_s, self._longest_wait_s)
        allowed = {*waiting[: self._size], *self._fresh} - self._delivered_s.keys()
        return [key for key in waiting if key in allowed][: self._burst_size]

    def sent(self, key: str, is_delivered: Delivered, now_s: float) -> None:
        """Note that a summary was handed to the link. `is_delivered` tells when the broker has it."""
        self._burst[key], self._delivered_s[key], self._burst_s = is_delivered, now_s, now_s
        self._fresh.discard(key)

    def answered(self, key: str, now_s: float) -> None:
        """Note the cloud's answer to a summary, which widens the window by one."""
        if key == next(iter(self._delivered_s), None):
            self._progress_s = now_s
        self._delivered_s.pop(key, None)
        self._size, self._wait_s, self._silences = min(self._size + 1, WINDOW), FIRST_WAIT_S, 0

    def reconnected(self) -> None:
        """Start again from a window of one summary."""
        self._delivered_s, self._burst, self._burst_size = {}, {}, 1
        self._size, self._wait_s, self._fresh = 1, FIRST_WAIT_S, set()
