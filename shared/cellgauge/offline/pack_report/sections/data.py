"""What the logs hold, and their faults."""

import numpy as np

from cellgauge.offline.pack_report.axes import value_axis
from cellgauge.offline.pack_report.charts import Chart
from cellgauge.offline.pack_report.document import Report
from cellgauge.offline.pack_report.markup import Html, aside, bullets, facts, paragraph, section, tag
from cellgauge.offline.pack_report.wording import counted, duration, listing, moment, percent

MOST_NOTES = 12
"""The most of the reader's notes that are listed."""
SENSED = {"cells": "Every cell's", "extremes": "String, lowest and highest", "string": "The string's only"}
"""Which voltages the logs have, in words."""


def faults(report: Report) -> Html:
    """The section on the logs' gaps and faults."""
    quality, period = report.quality, report.period
    text, chart = "The logs have no gap.", None
    if longest := quality.longest_gap_s:
        gaps = (
            f"{quality.gaps:,} gaps of over {duration(quality.gap_s)}, the longest" if quality.gaps > 1 else "one gap,"
        )
        text = (
            f"The logs cover {percent(quality.logged_share)} of their period. They have {gaps} of"
            f" {duration(longest.value)} from {moment(period, longest.time_s)}. Use in a gap is not known."
        )
        logged = 100 * np.array(quality.logged, float)
        chart = Chart.over_time(report, "Time logged, %", value_axis(logged, [0, 1], least_span=1), 90)
        chart.bars(period.time_s, logged, period.bin_s, "main")
    without_c = quality.missing_temperature_share
    figures = [
        ("Rows", f"{quality.rows:,}"),
        ("Mean step", duration(quality.step_s) if quality.step_s else None),
        ("Voltages logged", SENSED[report.pack.sensed]),
        ("Rows that could not be used", f"{quality.unusable_rows:,}"),
        ("Voltages missing or impossible", percent(quality.missing_voltage_share)),
        ("Voltages set aside as doubtful", f"{quality.doubted_voltages:,}" if quality.doubted_voltages else None),
        ("Rows without a temperature", "All" if without_c == 1 else percent(without_c)),
    ]
    notes, more = quality.notes[:MOST_NOTES], quality.notes[MOST_NOTES:]
    return section(
        "The data",
        paragraph(text),
        chart.html(f"The share of time that was logged: {percent(quality.logged_share)} in all.") if chart else None,
        facts(figures),
        paragraph("Noted while reading:") if notes else None,
        bullets(notes) if notes else None,
        tag("details", tag("summary", counted(len(more), "more note")), bullets(more)) if more else None,
        aside(f"Read from {listing(quality.files, 12)}.") if quality.files else None,
        aside("Times are in UTC, or in the log's own clock if it names no zone.")
        if period.zero_s is not None
        else None,
    )
