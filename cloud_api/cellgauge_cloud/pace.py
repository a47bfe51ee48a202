"""A limit on how often each of many senders may ask."""

MOST_SENDERS = 200_000
"""Senders remembered. At this count all are forgotten, which bounds the memory."""


class RateLimiter:
    """A rate limiter: each sender gets `per_s` requests a second, after a burst of `burst`."""

    def __init__(self, per_s: float, burst: float) -> None:
        self._each_s, self._slack_s = 1 / per_s, burst / per_s
        self._due_s: dict[str, float] = {}

    def allows(self, sender: str, now_s: float) -> bool:
        """Whether a request at monotonic time `now_s` is within the sender's limit. If so, it is counted."""
        due_s = max(self._due_s.get(sender, now_s), now_s)
        if due_s - now_s >= self._slack_s:
            return False
        if len(self._due_s) >= MOST_SENDERS:
            self._due_s.clear()
        self._due_s[sender] = due_s + self._each_s
        return True
