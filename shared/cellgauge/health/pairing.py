"""Reading each discharge beside the charge before it.

A charge alone cannot tell a cell's resistance from its capacity, and the pair can. So where the networks' answer for a
charge strays from that for the discharge after it, by more than that one's error, the charge is held at fault.
"""

from dataclasses import replace

import numpy as np
from pydantic import BaseModel

from cellgauge.health.curves import MIN_HEARD_SHARE, Curves
from cellgauge.health.model import Opinion
from cellgauge.health.serving import Serving
from cellgauge.messages import CycleSummary
from cellgauge.numerics.arrays import Floats, listed

MEMORY = 10
"""In pairs."""


class Pairing(BaseModel):
    """The lists have an entry for each cell, once there has been a charge."""

    charge: CycleSummary | None = None
    """The last cycle, if it was one."""
    charge_soh: list[float | None] = []
    excess: list[tuple[float, float]] = []
    """The running mean of how far charges stray, as a variance, and the count of pairs."""

    def ask(self, serving: Serving, summary: CycleSummary) -> tuple[Opinion, Floats]:
        """The opinion of this cycle; and as a variance, how wrong it shows the charges so far to have been."""
        opinion = serving.opinion(Curves.of(summary, self.charge))
        heard = np.array(summary.cells.heard_share) >= MIN_HEARD_SHARE
        objections = np.where(heard, opinion.objections, "the voltage was missing for much of the cycle").tolist()
        opinion = replace(opinion, soh=np.where(heard, opinion.soh, np.nan), objections=objections)
        (excess, count), exposed = np.array(self.excess or np.zeros((len(heard), 2))).T, np.zeros(len(heard))
        if summary.kind == "charge":
            self.charge, self.charge_soh = summary, listed(opinion.soh, 5)
            return replace(opinion, bias_std=np.sqrt(opinion.bias_std**2 + excess.clip(min=0))), exposed
        if self.charge:
            new = (np.array(self.charge_soh, float) - opinion.soh) ** 2 - opinion.noise_std**2 - opinion.bias_std**2
            exposed, count = np.fmax(new, 0) * (count == 0), count + np.isfinite(new)
            excess += np.nan_to_num(new - excess) / count.clip(1, MEMORY)
            self.charge, self.excess = None, list(zip(excess.tolist(), count.tolist(), strict=True))
        return opinion, exposed
