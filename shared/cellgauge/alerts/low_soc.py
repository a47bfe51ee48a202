"""Whether a pack is nearly empty, by an estimate that is sure enough to say so."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellgauge.alerts.episodes import Episodes
from cellgauge.numerics.arrays import Flags, Floats

LOW_SOC = "low-soc"
"""The alert's name."""
BAND_ABOVE = 0.10
"""The alert is raised only if SOC's band ends less than this above the limit. Set by hand, as are the next two."""
BACK = 0.05
"""The hysteresis: how far above the limit SOC must rise to clear the alert."""
DELAY_S = 60.0
"""How long either condition must last."""


class LowSoc:
    """The detector of `low-soc`."""

    def __init__(self, min_soc: float) -> None:
        """A limit of 0 raises nothing."""
        self._min_soc, self._held_s = min_soc, np.zeros(1)

    def state(self) -> dict[str, NDArray[Any]]:
        """The arrays to save, by name. They are restored in place."""
        return {"held_s": self._held_s}

    def update(self, episodes: Episodes, time_s: Floats, step_s: Floats, soc: Floats, soc_std: Floats) -> None:
        """Raise and clear the alert in `episodes`. The arrays are (rows,). A `soc` of NaN neither raises nor clears."""
        if not self._min_soc:
            episodes.clear(LOW_SOC, time_s[0])
            return
        low = (soc < self._min_soc) & (soc + 2 * soc_std < self._min_soc + BAND_ABOVE)
        recovered, first = soc > self._min_soc + BACK, 0
        counted_s = np.minimum(step_s, 0.6 * DELAY_S)  # so one sample is never enough, however slow the log
        while first < len(soc):
            active = episodes.is_active(LOW_SOC)
            if (row := self._lasts_at((recovered if active else low)[first:], counted_s[first:])) is None:
                return
            row += first
            if active:
                episodes.clear(LOW_SOC, time_s[row])
            else:
                figure = f"{100 * soc[row]:.1f} ± {200 * soc_std[row]:.1f} %"
                text = f"SOC fell to {figure}, below the limit of {100 * self._min_soc:g} %. Charge the pack."
                episodes.raise_(LOW_SOC, time_s[row], text)
            first = row + 1

    def _lasts_at(self, holds: Flags, step_s: Floats) -> int | None:
        """The first row at which the condition has held for the delay with no break, earlier blocks included."""
        total_s = np.cumsum(step_s * holds)
        held_s = total_s - np.maximum.accumulate(np.where(holds, -self._held_s[0], total_s))
        rows = np.flatnonzero(held_s >= DELAY_S)
        self._held_s[0] = 0.0 if rows.size else held_s[-1]
        return int(rows[0]) if rows.size else None
