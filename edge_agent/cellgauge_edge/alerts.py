"""Conditions that the agent raises and clears."""

from cellgauge.messages import Alert

RAISE_STD, CLEAR_STD = 0.04, 0.025
PATIENCE_S = 3600.0
"""A band that is wide only while the filter settles is no cause for an alert."""


class UncertainSoc:
    """Asks for a full charge when SOC has been uncertain for a while, as on LFP's plateau it will be."""

    def __init__(self) -> None:
        self.alert: Alert | None = None
        """The latest raising or clearing."""
        self._since_s: float | None = None

    @property
    def active(self) -> list[str]:
        return [self.alert.name] if self.alert and self.alert.active else []

    def update(self, time_s: float, soc_std: float) -> Alert | None:
        """The alert, if it has just changed."""
        if soc_std <= RAISE_STD or self._since_s is None or time_s < self._since_s:
            self._since_s = time_s
        if self.active and soc_std < CLEAR_STD:
            message = "SOC is certain again."
        elif not self.active and time_s - self._since_s >= PATIENCE_S:
            message = f"SOC is known only to {200 * soc_std:.0f} points either way. Charge the pack fully to settle it."
        else:
            return None
        self.alert = Alert(name="needs-full-charge", active=not self.active, time_s=time_s, message=message)
        return self.alert
