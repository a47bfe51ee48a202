"""The stream of raisings and clearings, gathered into episodes and grouped by alert."""

from collections.abc import Iterable

from cellgauge.messages import Alert
from cellgauge.offline.pack_report.document import AlertGroup, Episode


def grouped(alerts: Iterable[Alert]) -> list[AlertGroup]:
    """Group alerts that are given in the order of their messages. Critical groups come first, then active ones."""
    by_name: dict[str, dict[str, list[Alert]]] = {}
    for alert in alerts:
        by_name.setdefault(alert.name, {}).setdefault(alert.id, []).append(alert)
    groups = [
        AlertGroup(
            name=name,
            severity="critical" if any(told[-1].severity == "critical" for told in by_id.values()) else "warning",
            episodes=[_episode(told) for told in by_id.values()],
        )
        for name, by_id in by_name.items()
    ]
    return sorted(groups, key=lambda group: (group.severity != "critical", not group.is_active))


def _episode(told: list[Alert]) -> Episode:
    return Episode(
        since_s=told[0].since_s,
        until_s=None if told[-1].active else told[-1].time_s,
        cells=sorted({cell for alert in told for cell in alert.cells}),
        message=told[0].message,
        last_message=told[-1].message,
    )
