"""Each cell against the others, and the suspects."""

import numpy as np

from cellgauge.numerics.arrays import Floats
from cellgauge.offline.pack_report.axes import Axis, cell_axis, value_axis
from cellgauge.offline.pack_report.charts import Chart
from cellgauge.offline.pack_report.document import Cells, CellsNow, Report, SuspectCell
from cellgauge.offline.pack_report.markup import Html, aside, join, paragraph, section, table, tag
from cellgauge.offline.pack_report.verdict import CAUSES
from cellgauge.offline.pack_report.wording import cells_named, number, signed

HUES = 4
"""The number of groups of suspects that have a colour of their own. Any others share the last."""
LEAST_SPAN_MV = 40
"""The least span of a voltage axis, so that noise does not fill the chart."""


def compared(report: Report) -> Html | None:
    """The section that compares the cells, or None if the logs have no voltages to compare."""
    if not (cells := report.cells) or cells.spread_v is None:
        return None
    if report.pack.sensed == "extremes":
        return section("The lowest and the highest cell", *_extremes(report, cells))
    groups = _alike(report.suspects)
    hues = {f"hue{place}": [each.cell for each in group] for place, group in enumerate(groups[: HUES - 1])}
    if rest := [each.cell for group in groups[HUES - 1 :] for each in group]:
        hues[f"hue{HUES - 1}"] = rest
    cards = [_card(group, f"hue{min(place, HUES - 1)}") for place, group in enumerate(groups)]
    return section(
        "Each cell against the others",
        *(cards or [paragraph(each.text) for each in report.verdict.findings if each.topic == "Cells"]),
        _over_time(report, cells, hues),
        aside("Cells part under load and near empty, so look for one that stays apart or drifts away."),
        _now(cells.now, hues) if cells.now else None,
    )


def _alike(suspects: list[SuspectCell]) -> list[list[SuspectCell]]:
    """Each alone while there are colours enough, and otherwise by cause."""
    groups: dict[object, list[SuspectCell]] = {}
    for each in suspects:
        groups.setdefault(each.cause if len(suspects) > HUES else each.cell, []).append(each)
    return list(groups.values())


def _card(group: list[SuspectCell], hue: str) -> Html:
    worst, *others = group
    heading = f"{cells_named([each.cell for each in group])}: {CAUSES.get(worst.cause, worst.cause)}"
    if not others:
        return tag("div", tag("h3", heading), paragraph(worst.reason), class_=f"card {hue}")
    first, *rest = (paragraph(tag("b", f"Cell {each.cell}. "), each.reason) for each in group)
    folded = tag("details", tag("summary", f"The other {len(rest)}"), *rest) if len(rest) > 1 else rest[0]
    return tag("div", tag("h3", heading), first, folded, class_=f"card {hue}")


def _extremes(report: Report, cells: Cells) -> list[Html | None]:
    lowest, highest = 1e3 * np.array([cells.lowest_v, cells.highest_v], float)
    y, beyond = _scale(np.array([lowest, highest]))
    chart, time_s = Chart.over_time(report, "Voltage against the mean cell, mV", y), report.period.time_s
    chart.line(time_s, highest, "hue0", "Highest cell").line(time_s, lowest, "main", "Lowest cell")
    return [
        paragraph(
            "This BMS logs the string's voltage with its lowest and highest cell's, but not which cells they are."
        ),
        chart.html("The lowest and the highest cell's voltage against the mean cell's, over time."),
        beyond,
        aside("Cells part under load, and near full and empty. A lasting drift away from zero points to a bad cell."),
    ]


def _over_time(report: Report, cells: Cells, hues: dict[str, list[int]]) -> Html:
    """Its lines run on across short gaps, so that a slow drift shows in a pack that is seldom logged."""
    deviation_mv = 1e3 * np.array(cells.deviation_v, float)
    logged = np.isfinite(deviation_mv).any(axis=0)
    deviation_mv, time_s = deviation_mv[:, logged], np.array(report.period.time_s)[logged]
    y, beyond = _scale(deviation_mv)
    chart = Chart.over_time(report, "Voltage against the median cell, mV", y, 220)
    for row in np.delete(deviation_mv, [cell - 1 for each in hues.values() for cell in each], axis=0):
        chart.line(time_s, row, "other thin", "Each other cell" if hues else "Each cell")
    for hue, numbers in hues.items():
        for cell in numbers:
            chart.line(time_s, deviation_mv[cell - 1], hue, cells_named(numbers))
    return join(chart.html("Each cell's voltage against the median cell's, over time."), beyond)


def _scale(deviation_mv: Floats) -> tuple[Axis, Html | None]:
    """For (lines, bins). A brief, far excursion is told in words, so that it does not flatten all the rest."""
    low, high = np.fmin.reduce(deviation_mv), np.fmax.reduce(deviation_mv)
    whole = value_axis(low, high, 0, least_span=LEAST_SPAN_MV)
    usual = value_axis(1.5 * np.nanquantile(low, 0.03), 1.5 * np.nanquantile(high, 0.97), 0, least_span=LEAST_SPAN_MV)
    if whole.high - whole.low < 3 * (usual.high - usual.low):
        return whole, None
    reach = f"{signed(np.nanmin(low))} to {signed(np.nanmax(high))} mV"
    return usual, aside(f"Some points lie off this scale. In all, they reach from {reach}.")


def _now(now: CellsNow, hues: dict[str, list[int]]) -> Html:
    voltage_mv, offset_mv = 1e3 * np.array([now.voltage_v, now.offset_v], float)
    soc, resistance = 100 * np.array([now.soc, now.resistance], float)
    soh = 100 * np.array(now.soh or [None] * len(soc), float)
    charts = [
        _bars("Recent voltage against the median cell, mV", voltage_mv, LEAST_SPAN_MV, hues),
        _bars("Resistance against the median cell, %", resistance, 40, hues),
        _bars("Capacity against the median cell, points of SOH", soh - np.median(soh), 10, hues),
    ]
    columns = {
        "Voltage, mV": (voltage_mv, 0),
        "Charge, points": (soc, 1),
        "Resistance, %": (resistance, 0),
        "Offset, mV": (offset_mv if np.nan_to_num(offset_mv).any() else offset_mv * np.nan, 0),
    }
    texts = {
        name: ["" if np.isnan(value) else signed(value, decimals) for value in values]
        for name, (values, decimals) in columns.items()
        if np.isfinite(values).any()
    }
    texts |= {"SOH, %": [f"{value:.1f}" for value in soh]} if now.soh else {}
    rows = zip(map(str, range(1, len(soc) + 1)), *texts.values(), strict=True)
    figures = join(aside("All but SOH are against the median cell."), table(["Cell", *texts], rows, "numbers"))
    if charts[-1] and now.soh_std:
        band = number(200 * np.median(np.array(now.soh_std, float)), 2)
        charts.append(
            aside(f"Each cell's SOH has a band of about ± {band} points, so a small difference means little.")
        )
    return join(*charts, tag("details", tag("summary", f"The figures of all {len(soc)} cells"), figures))


def _bars(title: str, values: Floats, least_span: float, hues: dict[str, list[int]]) -> Html | None:
    """None where nothing was measured that tells the cells apart."""
    if not np.nan_to_num(values).any():
        return None
    if (furthest := np.nanmax(np.abs(values))) < least_span / 40:
        return paragraph(tag("b", f"{title}: "), f"every cell is within {number(furthest, 1)}.")
    numbers = np.arange(1, len(values) + 1)
    y = value_axis(values, [-least_span / 2, least_span / 2], least_span=least_span)
    chart = Chart(title, cell_axis(len(values)), y, 120).bars(numbers, values, 0.75, "other")
    for hue, suspects in hues.items():
        chart.bars(suspects, values[np.subtract(suspects, 1)], 0.75, hue, cells_named(suspects))
    low, high = np.nanargmin(values), np.nanargmax(values)
    ends = f"from {signed(values[low], 1)} for cell {low + 1} to {signed(values[high], 1)} for cell {high + 1}"
    return chart.html(f"{title}: {ends}.")
