"""The page of `compare`: the table, and each filter's SOC and error."""

from pathlib import Path

import numpy as np

from cellgauge.offline.comparison import Comparison
from cellgauge.offline.reports.page import (
    MEASURED,
    MODEL,
    new_figure,
    paragraph,
    picture,
    table,
    telling_rows,
    write_page,
)

COLUMNS = 4
"""The plots of error in one row."""


def caption(comparison: Comparison) -> str:
    """The text that explains the table."""
    return (
        f"SOC and its errors are in points. The reference is {comparison.reference_is}."
        " In band is the share of errors within 2 soc_std, and CPU is for one cell and sample."
    )


def write_comparison(path: Path, name: str, comparison: Comparison) -> None:
    """Write the page. `name` is the log's."""
    hours, entries = (comparison.time_s - np.nanmin(comparison.time_s)) / 3600, comparison.entries
    overview, rows = new_figure(3.6), telling_rows(comparison.reference, 600)
    axes = overview.subplots()
    for entry in entries:
        axes.plot(hours[rows], 100 * entry.soc[rows], color=MODEL, lw=0.7, alpha=0.6)
    axes.plot(hours[rows], 100 * comparison.reference[rows], color=MEASURED, lw=1.4)
    axes.set(xlabel="Time, h", ylabel="SOC, %")
    axes.legend([axes.lines[-1], axes.lines[0]], ["Reference", "Filters"])

    errors = [100 * (entry.soc - comparison.reference) for entry in entries]
    reach = max(2.5 * np.median([np.nanpercentile(np.abs(error), 95) for error in errors]), 1.0)
    lines = -(-len(entries) // COLUMNS)
    each = new_figure(1.9 * lines + 0.5)
    for number, (entry, error) in enumerate(zip(entries, errors, strict=True)):
        axes, rows = each.add_subplot(lines, COLUMNS, number + 1), telling_rows(error, 300)
        axes.fill_between(hours[rows], *np.outer([-200, 200], entry.soc_std[rows]), color=MODEL, alpha=0.15, lw=0)
        axes.plot(hours[rows], error[rows], color=MODEL, lw=0.9)
        limit = max(reach, 1.2 * np.nanmedian(np.abs(error)))
        axes.set(title=entry.name, ylim=(-limit, limit))
    each.supxlabel("Time, h")
    each.supylabel("Error and 2 soc_std, points")
    header, *body = comparison.rows()
    parts = [paragraph(caption(comparison)), table(header, body), picture(overview, "Every filter's SOC over time")]
    write_page(path, f"Filters on {name}", [*parts, picture(each, "Each filter's error and its stated band")])
