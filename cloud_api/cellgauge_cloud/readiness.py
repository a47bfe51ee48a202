"""Readiness checks that answer in time, even when their server is frozen or its name cannot be looked up."""

import threading
from collections.abc import Callable

ANSWER_S = 3.0
"""Seconds within which a working server answers a check."""


class TimedCheck:
    """A check that fails unless it passes within ANSWER_S. While it hangs, later calls wait for the same try."""

    def __init__(self, check: Callable[[], bool]) -> None:
        self._check, self._starting = check, threading.Lock()
        self._try: tuple[threading.Thread, list[bool]] | None = None

    def __call__(self) -> bool:
        """Whether the check passed in time."""
        with self._starting:
            if not (self._try and self._try[0].is_alive()):
                found: list[bool] = []
                self._try = threading.Thread(target=lambda: found.append(self._check()), daemon=True), found
                self._try[0].start()
            checking, answer = self._try
        checking.join(ANSWER_S)
        return answer == [True]
