"""Which SOH model serves a pack, and how its predictions are converted for that pack."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cellgauge.cell.makes import OCV_SOC, shipped_library
from cellgauge.cell.priors import prior_circuit
from cellgauge.health.curves import Curves
from cellgauge.health.model import GENERAL, SohModel, SohPrediction
from cellgauge.health.ocv_fit import MAX_RESULT_STD, is_plausible
from cellgauge.learning.cell_fit import CellFit
from cellgauge.learning.learner import LearnerState
from cellgauge.pack_spec import PackSpec

REFERENCE_V = 4.18
"""The general model of the oxides gives the capacity up to this OCV. It was trained so."""
TOP_SLOPE_V = 1.15
"""The assumed slope of an oxide's OCV around that point, in volts per unit of SOC. The generated makes share it."""
WINDOW_STD = 0.25
"""The relative error of the capacity added or taken off to reach the pack's own full and empty points. Set by hand."""
MIN_BIAS_PER_FIT_STD = 0.6
"""The least bias of a general model, over the OCV fit's standard deviation: it sees no more of the curve than the
learner does. Set by hand, with the left-out makes of docs/networks.md in view."""


GeneralLookup = Callable[[str], SohModel | None]
"""Gives the general model of a name in `GENERAL`, if there is one."""


@dataclass(frozen=True)
class Serving:
    """An SOH model as it applies to one pack."""

    model: SohModel
    beside_fit: bool = False
    """Whether the learner reads the same voltages, so that the networks need a track of their own."""
    rating_ratio: float = 1.0
    """The rating of which the model's SOH is a share, over the pack's rating."""
    window: float = 1.0
    """The capacity between the pack's own full and empty points, over that between the model's."""
    window_std: float = 0.0
    """The standard deviation of `window`, which adds to the bias."""
    min_bias_std: float = 0.0
    """The floor of the bias's standard deviation."""
    max_bias_std: float = np.inf
    """With a larger standard deviation of the bias, the networks abstain."""
    abstain_reason: str = ""
    """Why the networks abstain on every cycle of this pack, or an empty string."""

    def predict(self, curves: Curves) -> SohPrediction:
        """Predict each row's SOH, as a share of the pack's own rating and between its own full and empty points."""
        if self.abstain_reason:
            unknown = np.full(len(curves), np.nan)
            return SohPrediction(unknown, unknown, unknown, [self.abstain_reason] * len(curves))
        own = replace(
            curves, c_rate=curves.c_rate / self.rating_ratio, charge_c_rate=curves.charge_c_rate / self.rating_ratio
        )
        prediction, scale = self.model.predict(own), self.rating_ratio * self.window
        bias_std = np.maximum(np.hypot(scale * prediction.bias_std, self.window_std), self.min_bias_std)
        unsure = bias_std > self.max_bias_std
        abstain_reasons = [
            abstain_reason or ("this cycle shows too little of the voltage curve" if too_wide else "")
            for abstain_reason, too_wide in zip(prediction.abstain_reasons, unsure, strict=True)
        ]
        return SohPrediction(
            np.where(unsure, np.nan, scale * prediction.soh), scale * prediction.noise_std, bias_std, abstain_reasons
        )


def choose(
    spec: PackSpec,
    learner_state: LearnerState | None,
    model: SohModel | None,
    general: GeneralLookup,
    known: bool = True,
) -> tuple[Serving | None, list[str]]:
    """The make's own `model` if it fits the pack's rating, or else a general one; and notes on any that is not used.

    `learner_state` is None if the cell is not learnt. Until SOH is `known`, a prediction would make it a
    result, and so must be as sure as an OCV fit must.
    """
    notes = []
    if model and not model.card.general:
        if rated_ah := model.rating_for(spec.rated_ah):
            return Serving(model, learner_state is not None, rated_ah / spec.rated_ah), []
        notes.append(f"{model.card.version} is for cells of {model.card.rated_ah:g} Ah, not {spec.rated_ah:g}")
        model = None
    if not learner_state:
        return None, notes or ["there is no network for this cell type, and the general ones need it to be learnt"]
    cell_fit = learner_state.cell_fit
    if not (model := model or general(GENERAL[cell_fit.lfp if cell_fit else spec.family == "lfp"])):
        return None, notes
    if spec.family == "lmo":
        return None, [*notes, "no general network knows manganese spinel"]
    if not cell_fit or learner_state.reject_reason or not is_plausible(cell_fit.capacity, cell_fit.capacity_std):
        return Serving(model, True, abstain_reason="the OCV fit has not confirmed the chemistry and the rating"), notes
    limits = MIN_BIAS_PER_FIT_STD * cell_fit.capacity_std, np.inf if known else MAX_RESULT_STD
    return Serving(model, True, 1.0, *_window(spec, cell_fit), *limits), notes


def _window(spec: PackSpec, cell_fit: CellFit) -> tuple[float, float]:
    """`Serving.window` and its standard deviation, for a general model."""
    above = 0.0 if cell_fit.lfp else (cell_fit.ocv_v[-1] - REFERENCE_V) / TOP_SLOPE_V
    usual_v = prior_circuit("lfp" if cell_fit.lfp else spec.family or "auto", shipped_library()).ocv_v
    below = float(np.interp(spec.empty_v, usual_v, OCV_SOC)) if spec.empty_v else 0.0
    return max(1 + above - below, 0.1), float(np.hypot(WINDOW_STD * np.hypot(above, below), cell_fit.full_std))
