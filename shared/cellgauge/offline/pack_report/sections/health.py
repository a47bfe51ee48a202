"""Capacity, resistance and the voltage curve."""

import numpy as np

from cellgauge.offline.pack_report.axes import value_axis
from cellgauge.offline.pack_report.charts import Chart
from cellgauge.offline.pack_report.document import Report
from cellgauge.offline.pack_report.markup import Html, aside, facts, paragraph, section
from cellgauge.offline.pack_report.wording import SPACE, number, percent, quantity

WHOSE = {
    "cells": "It is that of the weakest cell, which limits the pack.",
    "extremes": "It is the least of those shown by the mean, the lowest and the highest cell's voltage.",
    "string": "It is that of the mean cell.",
}
"""Whose SOH is given, by the voltages that the logs have."""
LEAST_GROWTH = 0.1
"""A smaller change of resistance is within what season and SOC leave after their correction."""


def capacity(report: Report) -> Html | None:
    """The section on capacity. None while SOH is not known, for the verdict has then said all there is."""
    if not (history := report.soh_history) or report.soh is None or report.soh_std is None:
        return None
    basis, pack = report.basis, report.pack
    soh, band = 100 * np.array(history.soh), 200 * np.array(history.soh_std)
    low, high = (soh - band).clip(min=0), soh + band
    result = f"{100 * report.soh:.1f} ± {200 * report.soh_std:.1f}{SPACE}%"
    chart = Chart.over_time(report, "State of health, %", value_axis(low, high, 100, least_span=10))
    chart.band(history.time_s, low, high, "main", "Band").line(history.time_s, soh, "main", "Estimate")
    chart.dots(history.time_s[-1:], soh[-1:], "main large")
    whose = WHOSE[pack.sensed] if pack.series > 1 else ""
    return section(
        "Capacity",
        paragraph(f"State of health (SOH) is the capacity from full to empty, over the rating: {result}. {whose}"),
        paragraph(basis.note),
        chart.html(f"SOH over time, ending at {result}."),
        aside(
            "Each point uses only the logs up to its time. A change within the band may be learning, and not ageing."
        ),
        facts(
            [
                ("Full cycles in the last fit", number(basis.cycles) if basis.cycles else None),
                (
                    "Voltage error of that fit",
                    quantity(1e3 * error, "mV", 2) if (error := basis.voltage_rmse_v) else "",
                ),
                ("A full cell at rest", quantity(basis.full_v, "V") if basis.full_v else None),
                ("Networks' weight in SOH", percent(basis.network_weight) if basis.network_weight else None),
                ("Full, as given", quantity(pack.full_v, "V", 4) if pack.full_v else None),
                ("Empty, as given", quantity(pack.empty_v, "V", 4) if pack.empty_v else None),
            ]
        ),
    )


def resistance(report: Report) -> Html:
    """The section on the growth of resistance."""
    if not (found := report.resistance):
        return section(
            "Resistance",
            paragraph("No trend is known. It needs ten cycles with a quick step of current, and settings that fit."),
        )
    if found.growth is None:
        text = "Too few cycles have measured it to tell a trend."
    elif abs(found.growth) < LEAST_GROWTH:
        text = f"It has not clearly changed: the last cycles are within {percent(LEAST_GROWTH)} of the first."
    else:
        way = "higher" if found.growth > 0 else "lower"
        text = f"It is {percent(abs(found.growth))} {way} in the last cycles than in the first."
    each, smoothed = 100 * np.array(found.relative), 100 * np.array(found.smoothed)
    y = value_axis(np.quantile(each, [0.01, 0.99]), smoothed, least_span=40)
    chart = Chart.over_time(report, "Resistance, % of that in the first cycles", y)
    chart.dots(found.time_s, np.where((each >= y.low) & (each <= y.high), each, np.nan), "other", "One cycle")
    if found.growth is not None:
        chart.line(found.time_s, smoothed, "main", "Running median")
    return section(
        "Resistance",
        paragraph(f"Resistance rises as a battery ages, and limits its power. {text}"),
        chart.html(f"Resistance over time. {text}"),
        aside(
            "It is measured where the current steps, and corrected for temperature and charge by the cell model that"
            " was given. A swing with the seasons is what that correction missed."
        ),
    )


def curve(report: Report) -> Html | None:
    """The section on the learnt OCV curve, or None if none was learnt."""
    if not (found := report.curve) or not report.basis.soc_seen:
        return None
    low, high = 100 * np.array(report.basis.soc_seen)
    soc = np.union1d(100 * np.array(found.soc), [low, high])
    ocv_v, std_v = (np.interp(soc / 100, found.soc, values) for values in (found.ocv_v, found.ocv_std_v))
    x = value_axis([0, 100], least_span=100, label="State of charge, %")
    chart = Chart("A cell's voltage at rest, V", x, value_axis(ocv_v, least_span=0.2), 220)
    chart.band(soc, ocv_v - 2 * std_v, ocv_v + 2 * std_v, "other")
    for beyond in [soc <= low] * int(low > 0) + [soc >= high] * int(high < 100):
        chart.line(soc[beyond], ocv_v[beyond], "warning dashed", "Assumed")
    chart.line(soc, np.where((soc >= low) & (soc <= high), ocv_v, np.nan), "main", "Seen in this pack")
    text = f"The last fit saw the curve from {low:.0f} to {quantity(round(high), '%')} of charge."
    text += " The rest is assumed, and the band of SOH allows for that." * bool(low > 0 or high < 100)
    return section("The learnt voltage curve", paragraph(text), chart.html(f"Voltage against state of charge. {text}"))
