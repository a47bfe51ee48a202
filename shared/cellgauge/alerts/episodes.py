"""An alert from its raising to its clearing. Both messages carry one id, so they may come twice or in any order."""

import secrets
from collections.abc import Sequence

from cellgauge.messages import Alert

CRITICAL = {
    *("over-voltage", "under-voltage", "over-temperature", "cold-charging", "self-discharge"),
    *("sign-reversed", "model-mismatch", "estimate-failing"),
}
"""These may harm the cells, or make every figure wrong."""
RETOLD_S = 3600.0


def raising(name: str, time_s: float, message: str, cells: Sequence[int] = ()) -> Alert:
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
    def __init__(self, latest: Sequence[Alert] = ()) -> None:
        self.latest = {alert.name: alert for alert in latest}
        """The last raising or clearing of each."""
        self._untold: list[Alert] = []

    @property
    def active(self) -> list[Alert]:
        return [alert for alert in self.latest.values() if alert.active]

    def is_active(self, name: str) -> bool:
        return name in self.latest and self.latest[name].active

    def raise_(self, name: str, time_s: float, message: str, cells: Sequence[int] = ()) -> None:
        """One that is active is told again only if it spreads to another cell, and long after it was last told."""
        if not self.is_active(name):
            self._tell(raising(name, time_s, message, cells))
        elif not set(cells) <= set((old := self.latest[name]).cells):
            self.latest[name] = old.model_copy(update={"message": message[:500], "cells": sorted({*cells, *old.cells})})
            if abs(time_s - old.time_s) >= RETOLD_S:
                self._tell(self.latest[name].model_copy(update={"time_s": float(time_s)}))

    def reword(self, name: str, message: str) -> None:
        """Without telling it again. The next state carries the new words."""
        self.latest[name] = self.latest[name].model_copy(update={"message": message[:500]})

    def clear(self, name: str, time_s: float) -> None:
        if self.is_active(name):
            self._tell(self.latest[name].model_copy(update={"active": False, "time_s": float(time_s)}))

    def changes(self) -> list[Alert]:
        """Since it was last asked."""
        untold, self._untold = self._untold, []
        return untold

    def _tell(self, alert: Alert) -> None:
        self.latest[alert.name] = alert
        self._untold.append(alert)
