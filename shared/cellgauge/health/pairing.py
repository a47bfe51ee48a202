"""Reading each discharge beside the charge before it.

A charge alone cannot tell a cell's resistance from its capacity, and the pair can. So where the networks' SOH for a
charge differs from that for the next discharge, by more than the discharge's error, the charge is held at fault.
"""

from dataclasses import replace

import numpy as np
from pydantic import BaseModel

from cellgauge.health.curves import MIN_HEARD_SHARE, Curves
from cellgauge.health.model import SohPrediction
from cellgauge.health.serving import Serving
from cellgauge.health.stored import STORED_SPELLING
from cellgauge.messages import CycleSummary
from cellgauge.numerics.arrays import Floats, listed

MEMORY_PAIRS = 10
"""The number of pairs of a charge and a discharge over which the excess variance is averaged. Set by hand."""


class Pairing(BaseModel):
    """The last charge, and how far past charges have disagreed with their discharges. The lists are per cell."""

    model_config = STORED_SPELLING

    charge: CycleSummary | None = None
    """The last cycle, if it was a charge."""
    charge_soh: list[float | None] = []
    """The networks' SOH for the last charge, or None where they abstained."""
    excess_variance: list[tuple[float, float]] = []
    """The running mean of the squared disagreement less the discharge's variance, and the number of pairs."""

    def predict(self, serving: Serving, summary: CycleSummary) -> tuple[SohPrediction, Floats]:
        """The networks' prediction for a cycle, with a charge's bias widened by the excess variance.

        Also returns the excess variance that a cell's first pair reveals, (cells,), and 0 otherwise. The charges before
        that pair were believed too much.
        """
        prediction = serving.predict(Curves.of(summary, self.charge))
        heard = np.array(summary.cells.heard_share) >= MIN_HEARD_SHARE
        reasons = np.where(heard, prediction.abstain_reasons, "the voltage was missing for much of the cycle").tolist()
        prediction = replace(prediction, soh=np.where(heard, prediction.soh, np.nan), abstain_reasons=reasons)
        excess_variance, count = np.array(self.excess_variance or np.zeros((len(heard), 2))).T
        revealed = np.zeros(len(heard))
        if summary.kind == "charge":
            self.charge, self.charge_soh = summary, listed(prediction.soh, 5)
            return replace(prediction, bias_std=np.sqrt(prediction.bias_std**2 + excess_variance.clip(min=0))), revealed
        if self.charge:
            difference = np.array(self.charge_soh, float) - prediction.soh
            new = difference**2 - prediction.noise_std**2 - prediction.bias_std**2
            revealed, count = np.fmax(new, 0) * (count == 0), count + np.isfinite(new)
            excess_variance += np.nan_to_num(new - excess_variance) / count.clip(1, MEMORY_PAIRS)
            self.charge, self.excess_variance = None, list(zip(excess_variance.tolist(), count.tolist(), strict=True))
        return prediction, revealed
