"""Conditions that the agent raises and clears."""

from cellgauge.messages import Alert
from cellgauge.source import Condition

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


class Faults:
    """Raises each fault of the source, the outbox or the link, and clears it when it has gone."""

    def __init__(self) -> None:
        self.condition = Condition()
        self.alerts: dict[str, Alert] = {}
        """The latest raising or clearing of each."""

    def update(self, time_s: float, condition: Condition) -> list[Alert]:
        """The alerts that have just changed."""
        before, self.condition = self.condition.faults, condition
        changed = [
            Alert(
                name=name,
                active=name in condition.faults,
                time_s=time_s,
                message=condition.faults.get(name, f"{name} is over."),
            )
            for name in sorted(before.keys() ^ condition.faults.keys())
        ]
        self.alerts |= {alert.name: alert for alert in changed}
        return changed
