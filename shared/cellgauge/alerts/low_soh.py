"""Whether a pack is worn past its limit. It is judged by the top of SOH's band, so that a guess raises nothing."""

from collections.abc import Sequence

LOW_SOH = "low-soh"
"""The alert's name."""
BACK = 0.02
"""The hysteresis: how far above the limit SOH's band must reach to clear the alert. Set by hand."""


def judge_soh(
    capacity_ah: Sequence[float], capacity_std_ah: Sequence[float], rated_ah: float, min_soh: float, active: bool
) -> str | None:
    """The message of `low-soh` if it holds for any cell, or else None. A `min_soh` of 0 raises nothing.

    `active` is whether the alert is raised now.
    """
    held_ah, std_ah = min(zip(capacity_ah, capacity_std_ah, strict=True), key=lambda cell: cell[0] + 2 * cell[1])
    if not min_soh or (held_ah + 2 * std_ah) / rated_ah >= min_soh + BACK * active:
        return None
    figure = f"{100 * held_ah / rated_ah:.1f} ± {200 * std_ah / rated_ah:.1f} %"
    return (
        f"SOH fell to {figure}, below the limit of {100 * min_soh:g} %: {held_ah:.4g} Ah of a rated {rated_ah:.4g}."
        " If the battery is not that old, check its rating."
    )
