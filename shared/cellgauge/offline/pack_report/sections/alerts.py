"""The alerts, as episodes in the log's own time."""

from cellgauge.offline.pack_report.axes import time_axis
from cellgauge.offline.pack_report.charts import timeline
from cellgauge.offline.pack_report.document import AlertGroup, Episode, Period, Report
from cellgauge.offline.pack_report.markup import Html, aside, join, paragraph, section, table, tag
from cellgauge.offline.pack_report.wording import alert_title, duration, moment, number, percent, quantity, when

FIRST_SHOWN = 2
"""The number of an alert's first episodes that are listed."""
LAST_SHOWN = 2
"""The number of its last episodes that are listed. Those in between are folded away."""
MOST_FOLDED = 200
"""The most episodes in that fold."""


def raised(report: Report) -> Html:
    """The section on the alerts that were raised, and their limits."""
    limits = report.alert_limits
    volts = f"{number(limits.min_voltage_v, 4)} to {quantity(limits.max_voltage_v, 'V', 4)}"
    celsius = f"{number(limits.min_temperature_c)} to {quantity(limits.max_temperature_c, '°C')}"
    unseen = "" if report.usage.temperature_c else " The logs have no temperature, so none could be raised for that."
    return section(
        "Alerts",
        paragraph(
            f"The logs were replayed through cellgauge's monitor{'.' if report.alerts else ', which raised none.'}"
        ),
        *(_card(group, report.period) for group in report.alert_groups),
        aside(
            f"Its limits were {volts} a cell, {celsius}, and {percent(limits.max_imbalance)} of the capacity lost to"
            f" imbalance. These are not the BMS's own alarms.{unseen}"
        ),
    )


def _card(group: AlertGroup, period: Period) -> Html:
    episodes = group.episodes
    spans_s = [(each.since_s, period.end_s if each.until_s is None else each.until_s) for each in episodes]
    heading = tag("h3", f"{alert_title(group.name)} ", tag("span", group.severity.capitalize(), class_="badge"))
    first, state = when(period, spans_s[0][0]), "was still active at" if group.is_active else "had cleared by"
    if len(episodes) == 1:
        end = (
            "still active at the end" if group.is_active else f"cleared after {duration(spans_s[0][1] - spans_s[0][0])}"
        )
        summary, listed = f"Raised {first}, and {end}.", [_seen(episodes[0])]
    else:
        summary = f"Raised {len(episodes):,} times, first {first}. It {state} the end."
        listed = _tables(episodes, period)
    strip = timeline(time_axis(period), spans_s, group.severity, f"When {group.name} was active.")
    return tag("div", heading, paragraph(summary), *listed, strip, class_=f"card {group.severity}")


def _seen(episode: Episode) -> Html:
    later = paragraph(tag("b", "Later: "), episode.last_message) if episode.last_message != episode.message else None
    return join(paragraph(episode.message), later)


def _tables(episodes: list[Episode], period: Period) -> list[Html]:
    def listed(part: list[Episode]) -> Html:
        rows = (
            (
                moment(period, each.since_s),
                "still active" if each.until_s is None else duration(max(each.until_s - each.since_s, 0)),
                _seen(each),
            )
            for each in part
        )
        return table(["From", "Lasted", "What was seen"], rows, "episodes")

    if len(episodes) <= FIRST_SHOWN + LAST_SHOWN + 1:
        return [listed(episodes)]
    between = episodes[FIRST_SHOWN:-LAST_SHOWN]
    label = f"{f'The first {MOST_FOLDED} of the' if len(between) > MOST_FOLDED else 'The'} {len(between):,} in between"
    return [
        listed(episodes[:FIRST_SHOWN] + episodes[-LAST_SHOWN:]),
        aside(f"These are the first {FIRST_SHOWN} and the last {LAST_SHOWN}."),
        tag("details", tag("summary", label), listed(between[:MOST_FOLDED])),
    ]
