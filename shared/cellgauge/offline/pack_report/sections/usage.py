"""How the pack was used."""

from itertools import pairwise

import numpy as np

from cellgauge.offline.pack_report.axes import value_axis
from cellgauge.offline.pack_report.charts import Chart, shares
from cellgauge.offline.pack_report.document import Peak, Report
from cellgauge.offline.pack_report.markup import Html, aside, facts, join, paragraph, section, tag
from cellgauge.offline.pack_report.wording import duration, energy, listing, number, percent, quantity, when
from cellgauge.signals.samples import REST_C_RATE

UNEQUAL = 0.7
"""With less than this share of the charge logged one way than the other, and over a cycle apart, some is missing."""


def use(report: Report) -> Html:
    """The section on how the pack was used."""
    usage, rated_ah = report.usage, report.pack.rated_ah

    def moved(ah: float, wh: float | None) -> str:
        return quantity(ah, "Ah") + (f", {energy(wh)}" if wh else "")

    def peak(found: Peak | None, unit: str, digits: int = 3) -> Html | None:
        if not found:
            return None
        rate = f" ({number(found.value / rated_ah, 2)}C)" if unit == "A" else ""
        return join(quantity(found.value, unit, digits), rate, " ", tag("small", when(report.period, found.time_s)))

    text = f"In {duration(report.quality.logged_s)} of logged time, the pack moved the charge of"
    text += f" {number(round(usage.full_cycles, 2), 2)} full cycles."
    less, more = sorted([usage.charge_ah, usage.discharge_ah])
    if less < UNEQUAL * more and more - less > rated_ah:
        text += f" Much of its {'charging' if usage.charge_ah == less else 'discharging'} is not in the logs."
    whose = "mean cell" if report.pack.sensed == "string" else "cell"
    figures = [
        ("Charged", moved(usage.charge_ah, usage.charge_wh)),
        ("Discharged", moved(usage.discharge_ah, usage.discharge_wh)),
        ("Peak charge", peak(usage.peak_charge_a, "A")),
        ("Peak discharge", peak(usage.peak_discharge_a, "A")),
        (f"Highest {whose} voltage", peak(usage.max_cell_v, "V", 4)),
        (f"Lowest {whose} voltage", peak(usage.min_cell_v, "V", 4)),
        ("Hottest", peak(usage.max_temperature_c, "°C")),
        ("Coldest", peak(usage.min_temperature_c, "°C")),
    ]
    return section(
        "How the pack was used",
        paragraph(text),
        facts(figures),
        _doubted(report),
        _time_by(report),
        _soc(report),
        _temperature(report),
    )


def _time_by(report: Report) -> Html:
    usage, tables = report.usage, []
    if by := usage.by_soc:
        labels = [f"{100 * low:.0f} to {percent(high)}" for low, high in pairwise([0, *by.edges, 1])]
        tables.append(shares("Time by state of charge", labels, by.seconds))
    if by := usage.by_temperature_c:
        inner = [f"{number(low)} to {number(high)} °C" for low, high in pairwise(by.edges)]
        labels = [f"Below {number(by.edges[0])} °C", *inner, f"Over {number(by.edges[-1])} °C"]
        tables.append(shares("Time by temperature", labels, by.seconds))
    if by := usage.by_c_rate:
        labels = [_rate(low, high) for low, high in pairwise([-np.inf, *by.edges, np.inf])]
        tables.append(shares("Time by current", labels, by.seconds))
    note = aside(f"1C is {quantity(report.pack.rated_ah, 'A', 4)}, which moves the rated capacity in an hour.")
    return join(tag("div", *tables, class_="columns"), note) if tables else join()


def _rate(low: float, high: float) -> str:
    if low < 0 < high:
        return "At rest"
    way, (least, most) = "In" if low > 0 else "Out", sorted([abs(low), abs(high)])
    if most == np.inf:
        return f"{way}, over {least:g}C"
    return f"{way}, {least:g} to {most:g}C" if least > REST_C_RATE else f"{way}, under {most:g}C"


def _soc(report: Report) -> Html | None:
    usage, time_s = report.usage, report.period.time_s
    if not usage.soc or not usage.soc_std:
        return None
    low, mean, high = 100 * np.array([usage.soc.low, usage.soc.mean, usage.soc.high], float)
    chart = Chart.over_time(report, "State of charge, %", value_axis([0, 100], least_span=100))
    band = 200 * np.array(usage.soc_std, float)
    if usage.by_soc:
        chart.band(time_s, low, high, "main", "Range")
    else:
        chart.band(time_s, mean - band, mean + band, "main", "Band")
    chart.line(time_s, mean, "main", "Estimate")
    text = f"Each point is a mean over {duration(report.period.bin_s)}."
    text += f" The estimate's band averages ± {number(np.nanmean(band), 2)} points."
    if bms := usage.bms_soc:
        chart.line(time_s, 100 * np.array(bms.mean, float), "hue0 fine", "The BMS")
        text += (
            f" The BMS's own figure is {100 * abs(bms.mean_difference):.1f} points"
            f" {'higher' if bms.mean_difference > 0 else 'lower'} on average, and {100 * bms.rms_difference:.1f} apart"
            " (RMS). It is another estimate, may use another scale, and was not used here."
        )
    return join(chart.html("State of charge over time."), aside(text))


def _temperature(report: Report) -> Html | None:
    if not (trend := report.usage.temperature_c):
        return None
    low, mean, high = np.array([trend.low, trend.mean, trend.high], float)
    chart = Chart.over_time(report, "Temperature, °C", value_axis(low, high, least_span=10), 130)
    chart.band(report.period.time_s, low, high, "main", "Range").line(report.period.time_s, mean, "main", "Mean")
    return chart.html(f"Temperature over time, from {np.nanmin(low):.0f} to {np.nanmax(high):.0f} °C.")


def _doubted(report: Report) -> Html | None:
    """Doubted readings beyond the peaks are told, because what looks like a sensor's fault may have been the cell's."""
    usage, quality = report.usage, report.quality
    beyond = [
        f"{quantity(doubted.value, unit, 4)} {when(report.period, doubted.time_s)}"
        for doubted, believed, sign, unit in (
            (quality.max_doubted_v, usage.max_cell_v, 1, "V"),
            (quality.min_doubted_v, usage.min_cell_v, -1, "V"),
            (quality.max_doubted_c, usage.max_temperature_c, 1, "°C"),
        )
        if doubted and (not believed or sign * doubted.value > sign * believed.value)
    ]
    if not beyond:
        return None
    return paragraph(
        f"The sensor checks set aside readings that reached {listing(beyond)}. The figures above leave those out,"
        " though they may have been real."
    )
