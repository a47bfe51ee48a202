"""An alert from its raising to its clearing. Both messages carry one id, so they may come twice or in any order."""

import secrets
from collections.abc import Sequence

from cellgauge.messages import Alert

CRITICAL = {
    *("over-voltage", "under-voltage", "over-temperature", "cold-charging", "self-discharge"),
    *("sign-reversed", "model-mismatch", "estimate-failing"),
}
"""The alerts that may harm the cells, or make every figure wrong."""
REPUBLISH_S = 3600.0
"""The least time between two messages of an alert that spreads to more cells."""


def raising(name: str, time_s: float, message: str, cells: Sequence[int] = ()) -> Alert:
    """A newly raised alert, with a fresh id. `cells` are numbered from 1."""
    return Alert(
        id=secrets.token_hex(8),
        name=name,
        severity="critical" if name in CRITICAL else "warning",
        active=True,
        time_s=time_s,
        since_s=time_s,
        cells=list(cells),
        message=message[:500],
    )


class Episodes:
    """The latest message of each of a pack's alerts, and the messages that have still to be published."""

    def __init__(self, latest: Sequence[Alert] = ()) -> None:
        self.latest = {alert.name: alert for alert in latest}
        """The last raising or clearing of each alert, by name."""
        self._changes: list[Alert] = []

    @property
    def active(self) -> list[Alert]:
        """The alerts that are raised and not yet cleared."""
        return [alert for alert in self.latest.values() if alert.active]

    def is_active(self, name: str) -> bool:
        """Whether the named alert is raised and not yet cleared."""
        return name in self.latest and self.latest[name].active

    def raise_(self, name: str, time_s: float, message: str, cells: Sequence[int] = ()) -> None:
        """Raise an alert. An active one is published again only if it spreads to another cell, after `REPUBLISH_S`."""
        if not self.is_active(name):
            self._record(raising(name, time_s, message, cells))
        elif not set(cells) <= set((old := self.latest[name]).cells):
            self.latest[name] = old.model_copy(update={"message": message[:500], "cells": sorted({*cells, *old.cells})})
            if abs(time_s - old.time_s) >= REPUBLISH_S:
                self._record(self.latest[name].model_copy(update={"time_s": float(time_s)}))

    def reword(self, name: str, message: str) -> None:
        """Change an alert's message without publishing it again. The next state carries the new words."""
        self.latest[name] = self.latest[name].model_copy(update={"message": message[:500]})

    def clear(self, name: str, time_s: float) -> None:
        """Clear an alert, if it is active."""
        if self.is_active(name):
            self._record(self.latest[name].model_copy(update={"active": False, "time_s": float(time_s)}))

    def changes(self) -> list[Alert]:
        """The raisings, spreadings and clearings since the last call, oldest first."""
        changes, self._changes = self._changes, []
        return changes

    def _record(self, alert: Alert) -> None:
        self.latest[alert.name] = alert
        self._changes.append(alert)
