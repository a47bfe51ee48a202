"""Which way a live source counts its current: as the pack file states, or as the voltage shows."""

import logging
from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cellgauge.signals.sign import Sign, sign_of
from cellgauge_edge.sources.wiring import Row

JUDGED_ROWS = 3600
"""The number of newest rows on which the sign is judged."""
JUDGED_EVERY = 30
"""The number of new rows after which it is judged again."""
AT_STAKE = 0.005
"""Until the sign is known, only this share of the rating is counted on a guess. Later samples wait for the answer."""
MOST_HELD = 50_000
"""The most rows that wait. Beyond that, the oldest are dropped."""

log = logging.getLogger(__name__)


class Polarity:
    """Makes a live source's current positive when charging, and checks that sign against the voltage."""

    def __init__(self, discharge_positive: bool | None, settles: bool, rated_ah: float) -> None:
        """With `settles`, a sign that is not stated comes from the data. Otherwise a wrong one is only reported."""
        self.discharge_positive = bool(discharge_positive)
        self.is_settled = self._is_trusted = not settles or discharge_positive is not None
        self.turns = 0
        """How often the guess has proved wrong."""
        self._at_stake_as, self._guessed_as = AT_STAKE * 3600 * rated_ah, 0.0
        self._recent: deque[tuple[float, float, float]] = deque(maxlen=JUDGED_ROWS)
        self._held: deque[Row] = deque(maxlen=MOST_HELD)
        self._sign: Sign = "unknown"
        self._unjudged = 0

    @property
    def is_holding(self) -> bool:
        """Whether rows are held back until the sign is known."""
        return bool(self._held)

    @property
    def faults(self) -> dict[str, str]:
        """The message of `sign-unknown` or `sign-reversed`, by name, if either holds."""
        if self._held:
            return {
                "sign-unknown": "The voltage has not yet shown which way the current is counted, so samples are held"
                " back. Switch a load on and off a few times, or set discharge_positive."
            }
        if self._sign == "reversed":
            return {
                "sign-reversed": "Voltage rises as current falls, so the current's sign is reversed."
                f" Set discharge_positive = {str(not self.discharge_positive).lower()}."
            }
        lost = "The current has one sign while the voltage both rises and falls. Map a signed one."
        return {"sign-reversed": lost} if self._sign == "lost" else {}

    def resume(self, discharge_positive: bool, is_settled: bool, is_trusted: bool) -> None:
        """Go on as an earlier run did. With a sign that is trusted but not settled, no sample is held back."""
        if not self.is_settled:
            self.discharge_positive, self.is_settled, self._is_trusted = discharge_positive, is_settled, is_trusted

    @property
    def state(self) -> tuple[bool, bool, bool]:
        """The arguments for `resume`."""
        return self.discharge_positive, self.is_settled, self._is_trusted

    def convert_held(self, converted: Callable[[Row], Row]) -> None:
        """Replace each held row by its conversion, after the pack's wiring has changed."""
        self._held = deque(map(converted, self._held), maxlen=MOST_HELD)

    def signed(self, rows: list[Row]) -> list[Row]:
        """Takes rows with the source's own sign. Returns those that can be used now, with charging positive."""
        ready: list[Row] = []
        for row in rows:
            if self._recent and not self._is_trusted:
                self._guessed_as += row.current_a * min(max(row.time_s - self._recent[-1][0], 0), 60)
            self._recent.append((row.time_s, row.current_a, row.voltage_v[np.isfinite(row.voltage_v).argmax()]))
            is_risky = not self._is_trusted and abs(self._guessed_as) > self._at_stake_as
            (self._held if self._held or is_risky else ready).append(row)
        self._unjudged += len(rows)
        if self._unjudged >= JUDGED_EVERY:
            self._judge()
        if self._is_trusted and self._held:
            ready, self._held = [*ready, *self._held], deque(maxlen=MOST_HELD)
        return [replace(row, current_a=0.0 - row.current_a) for row in ready] if self.discharge_positive else ready

    def _judge(self) -> None:
        time_s, current_a, voltage_v = np.transpose(self._recent)
        found, self._unjudged = sign_of(time_s, -current_a if self.discharge_positive else current_a, voltage_v), 0
        if not self.is_settled and found in ("right", "reversed"):
            self.discharge_positive ^= found == "reversed"
            self.turns, found = self.turns + (found == "reversed"), "right"
            self.is_settled = self._is_trusted = True
            log.info("The voltage shows that discharge_positive = %s.", str(self.discharge_positive).lower())
        self._sign = self._sign if found == "unknown" else found
