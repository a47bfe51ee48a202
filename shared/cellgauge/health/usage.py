"""What a pack has been through, added up over its cycles, for the battery passport. The limits were set by hand."""

import numpy as np
from pydantic import BaseModel, ConfigDict

from cellgauge.messages import TRACE_POINTS, CycleSummary

HOT_C = 45.0
"""Time counts as hot while any cell is above this temperature."""
COLD_C = 0.0
"""Time counts as cold while any cell is below this temperature."""
DEEP_SHARE = 0.8
"""A discharge is deep if it takes out more than this share of the weakest cell's present capacity."""
RECENT_CYCLES = 20.0
"""The memory of the efficiency, in equivalent full cycles."""
MIN_EFFICIENCY_RATINGS = 3.0
"""The recent charge that the efficiency needs in each direction, in rated capacities."""


class Usage(BaseModel):
    """A pack's totals since `since_s`, the start of its first cycle. Time outside cycles is not counted."""

    model_config = ConfigDict(frozen=True)

    since_s: float | None = None
    charge_ah: float = 0.0
    discharge_ah: float = 0.0
    charge_wh: float = 0.0
    discharge_wh: float = 0.0
    deep_discharges: int = 0
    hot_s: float = 0.0
    cold_s: float = 0.0
    hot_charging_s: float = 0.0
    cold_charging_s: float = 0.0
    recent: tuple[float, float, float, float] = (0, 0, 0, 0)
    """`charge_ah`, `discharge_ah`, `charge_wh` and `discharge_wh` with a fading memory."""

    def efficiency(self, rated_ah: float) -> float | None:
        """The recent round-trip efficiency, or None with too little throughput.

        It is the mean voltage out over that in. Charge is taken to come back whole, as in lithium cells it nearly does.
        """
        in_ah, out_ah, in_wh, out_wh = self.recent
        if min(in_ah, out_ah) < MIN_EFFICIENCY_RATINGS * rated_ah or not in_wh:
            return None
        return round(out_wh / out_ah / (in_wh / in_ah), 4)

    def with_cycle(self, summary: CycleSummary, soh: float) -> "Usage":
        """The totals with one more cycle. `soh` is the weakest cell's."""
        moved = {name: getattr(summary, name) for name in ("charge_ah", "discharge_ah", "charge_wh", "discharge_wh")}
        recent = np.exp(-summary.moved_cycles / RECENT_CYCLES) * np.array(self.recent) + list(moved.values())
        celsius, point_s = np.array(summary.trace.temperature_c), summary.trace.duration_s / TRACE_POINTS
        hot_s, cold_s = (point_s * int(beyond.any(axis=0).sum()) for beyond in (celsius > HOT_C, celsius < COLD_C))
        added = moved | {"hot_s": hot_s, "cold_s": cold_s}
        if summary.kind == "charge":
            added |= {"hot_charging_s": hot_s, "cold_charging_s": cold_s}
        added["deep_discharges"] = int(summary.discharge_ah - summary.charge_ah > DEEP_SHARE * soh * summary.rated_ah)
        since_s = summary.start_s if self.since_s is None else self.since_s
        totals = {name: getattr(self, name) + value for name, value in added.items()}
        return self.model_copy(update=totals | {"since_s": since_s, "recent": tuple(recent.tolist())})
