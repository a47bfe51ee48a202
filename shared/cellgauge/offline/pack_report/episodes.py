"""The stream of raisings and clearings, gathered into episodes and grouped by alert."""

from collections.abc import Iterable

from cellgauge.messages import Alert
from cellgauge.offline.pack_report.document import AlertGroup, Episode


def grouped(alerts: Iterable[Alert]) -> list[AlertGroup]:
    """From alerts in the order of their telling. The critical groups come first, and then those that still hold."""
    by_name: dict[str, list[Alert]] = {}
    for last in {alert.id: alert for alert in alerts}.values():
        by_name.setdefault(last.name, []).append(last)
    groups = [
        AlertGroup(
            name=name,
            severity="critical" if any(alert.severity == "critical" for alert in lasts) else "warning",
            episodes=[_episode(alert) for alert in lasts],
        )
        for name, lasts in by_name.items()
    ]
    return sorted(groups, key=lambda group: (group.severity != "critical", not group.is_active))


def _episode(last: Alert) -> Episode:
    until_s = None if last.active else last.time_s
    return Episode(since_s=last.since_s, until_s=until_s, cells=last.cells, message=last.message)
