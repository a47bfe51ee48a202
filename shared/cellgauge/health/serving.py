"""Which model serves a pack, and what its answers mean for that pack."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cellgauge.cell.makes import OCV_SOC, shipped_library
from cellgauge.cell.priors import prior_circuit
from cellgauge.health.curves import Curves
from cellgauge.health.model import GENERAL, Opinion, SohModel
from cellgauge.health.track import RESULT_STD, is_plausible
from cellgauge.learning.learner import Memory
from cellgauge.learning.lesson import Lesson
from cellgauge.pack_spec import PackSpec

REFERENCE_V, TOP_SLOPE_V = 4.18, 1.15
"""The general model of the oxides gives the capacity up to this OCV. Around it, OCV rises so much per unit of SOC."""
WINDOW_STD = 0.25
"""Of what is added or taken off to reach the pack's own full and empty points."""
LEAST_OF_FIT = 0.6
"""A general model sees no more of the curve than the learner does, so it is not believed to be surer than this."""


Generals = Callable[[str], SohModel | None]
"""Gives the general model of a name in `GENERAL`, if there is one."""


@dataclass(frozen=True)
class Serving:
    model: SohModel
    beside_fit: bool = False
    """Whether the learner reads the same voltages."""
    size: float = 1.0
    """The rating that the model counts in, over the pack's."""
    window: float = 1.0
    window_std: float = 0.0
    """The capacity between the pack's own full and empty points, over that between the model's."""
    least_std: float = 0.0
    most_std: float = np.inf
    objection: str = ""

    def opinion(self, curves: Curves) -> Opinion:
        if self.objection:
            unknown = np.full(len(curves), np.nan)
            return Opinion(unknown, unknown, unknown, [self.objection] * len(curves))
        own = replace(curves, c_rate=curves.c_rate / self.size, up_c_rate=curves.up_c_rate / self.size)
        opinion, times = self.model.opinion(own), self.size * self.window
        bias_std = np.maximum(np.hypot(times * opinion.bias_std, self.window_std), self.least_std)
        unsure = bias_std > self.most_std
        objections = [
            objection or ("this cycle shows too little of the voltage curve" if doubted else "")
            for objection, doubted in zip(opinion.objections, unsure, strict=True)
        ]
        return Opinion(np.where(unsure, np.nan, times * opinion.soh), times * opinion.noise_std, bias_std, objections)


def choose(
    spec: PackSpec, memory: Memory | None, model: SohModel | None, general: Generals, known: bool = True
) -> tuple[Serving | None, list[str]]:
    """The make's own model if it is of this rating, or else a general one; and notes on why one is not used.

    Until SOH is `known`, an answer would make it a result, and so must be as sure as a fit must.
    """
    notes = []
    if model and not model.card.general:
        if rated_ah := model.rating_for(spec.rated_ah):
            return Serving(model, memory is not None, rated_ah / spec.rated_ah), []
        notes.append(f"{model.card.version} is for cells of {model.card.rated_ah:g} Ah, not {spec.rated_ah:g}")
        model = None
    if not memory:
        return None, notes or ["there is no network for this cell type, and the general ones need it to be learnt"]
    lesson = memory.lesson
    if not (model := model or general(GENERAL[lesson.lfp if lesson else spec.family == "lfp"])):
        return None, notes
    if spec.family == "lmo":
        return None, [*notes, "no general network knows manganese spinel"]
    if not lesson or memory.objection or not is_plausible(lesson.capacity, lesson.capacity_std):
        return Serving(model, True, objection="the OCV fit has not confirmed the chemistry and the rating"), notes
    limits = LEAST_OF_FIT * lesson.capacity_std, np.inf if known else RESULT_STD
    return Serving(model, True, 1.0, *_window(spec, lesson), *limits), notes


def _window(spec: PackSpec, lesson: Lesson) -> tuple[float, float]:
    above = 0.0 if lesson.lfp else (lesson.ocv_v[-1] - REFERENCE_V) / TOP_SLOPE_V
    usual_v = prior_circuit("lfp" if lesson.lfp else spec.family or "auto", shipped_library()).ocv_v
    below = float(np.interp(spec.empty_v, usual_v, OCV_SOC)) if spec.empty_v else 0.0
    return max(1 + above - below, 0.1), float(np.hypot(WINDOW_STD * np.hypot(above, below), lesson.full_std))
