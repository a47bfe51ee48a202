"""Fade from how an oxide's own curve has shrunk since it was first learnt.

A pack that is never emptied is compared with other makes afresh at each fit, and some other make matches a
worn curve too, so those fits show little fade. Each, with the fade since the first curve added back, is taken as one
more estimate of the capacity at that time. Today's is their mean, less the fade.
"""

from typing import Self

import numpy as np
from pydantic import BaseModel

from cellgauge.cell.makes import OCV_SOC
from cellgauge.learning.lesson import Lesson

UNSEEN_TIMES, FADE_STD = 1.8, 0.5
"""The unseen part of the curve shrinks so many times as fast, because lost lithium is missing from the bottom.
The second is the share of the fade that is in doubt."""
SETTLED_CYCLES, SURER = 3.0, 0.7
"""A curve is the first once it rests on so many cycles, and gives way to one with this share of its band."""
LEAST_SPAN, EDGE_V = 0.2, np.linspace(0.005, 0.075, 8)
"""Of the rating, what two curves must have in common. Each end of that is averaged over these voltages inside it."""


class FirstCurve(BaseModel):
    ocv_v: list[float]
    seen_v: tuple[float, float]
    size: float
    size_std: float
    """The capacity of that one fit."""
    capacity: float
    fade: float = 0.0
    """Means over the fits since: of the capacity that they give it, and of the fade at which they were made."""
    weight: float
    fade_now: float | None = None
    """None where it says nothing of the newest fit."""

    @classmethod
    def of(cls, lesson: Lesson) -> Self:
        size, std = lesson.capacity, lesson.capacity_std
        return cls(ocv_v=lesson.ocv_v, seen_v=_seen_v(lesson), size=size, size_std=std, capacity=size, weight=std**-2)

    def fade_to(self, lesson: Lesson) -> float | None:
        """As a share of the rating. None if the two have too little in common."""
        low_v, high_v = np.clip(_seen_v(lesson), *self.seen_v)
        then, now = (
            size * np.mean(np.interp(high_v - EDGE_V, ocv_v, OCV_SOC) - np.interp(low_v + EDGE_V, ocv_v, OCV_SOC))
            for size, ocv_v in ((self.size, self.ocv_v), (lesson.capacity, lesson.ocv_v))
        )
        return float((1 - now / then) * (then + UNSEEN_TIMES * (self.size - then))) if then > LEAST_SPAN else None

    def after(self, lesson: Lesson, fade: float) -> "FirstCurve":
        weight = self.weight + lesson.capacity_std**-2
        share = 1 - self.weight / weight
        capacity = self.capacity + share * (lesson.capacity + fade - self.capacity)
        means = {"capacity": capacity, "fade": self.fade + share * (fade - self.fade)}
        return self.model_copy(update=means | {"weight": weight, "fade_now": fade})


def capacity_today(first: FirstCurve | None, lesson: Lesson) -> tuple[float, float]:
    """With its standard deviation. The fits share their error, so their mean is no surer than the last."""
    if not first or first.fade_now is None:
        return lesson.capacity, lesson.capacity_std
    doubt = FADE_STD * (first.fade_now - first.fade)
    return first.capacity - first.fade_now, float(np.hypot(lesson.capacity_std, doubt))


def followed(first: FirstCurve | None, lesson: Lesson) -> FirstCurve | None:
    """The first curve after one more lesson. A new battery starts with a short window, and so with none."""
    if lesson.lfp or lesson.uncertainty.learnt_cycles < SETTLED_CYCLES:
        return None
    is_guessed = lesson.curve_from == "prior" and lesson.soc_seen[0] > 0
    if is_guessed and (not first or lesson.capacity_std < SURER * first.size_std):
        return FirstCurve.of(lesson)
    fade = first.fade_to(lesson) if first and is_guessed else None
    return first and (first.model_copy(update={"fade_now": None}) if fade is None else first.after(lesson, fade))


def _seen_v(lesson: Lesson) -> tuple[float, float]:
    low_v, high_v = np.interp(lesson.soc_seen, OCV_SOC, lesson.ocv_v)
    return float(low_v), float(high_v)
