"""The report as one HTML file, with no script and nothing to fetch."""

from importlib.resources import files

from cellgauge.offline.pack_report.document import Report
from cellgauge.offline.pack_report.markup import Html, bullets, join, paragraph, section, tag
from cellgauge.offline.pack_report.sections import alerts, cells, data, health, usage
from cellgauge.offline.pack_report.wording import counted, duration, energy, moment, number, percent, quantity

POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
"""The page's content security policy: no script, and nothing fetched."""
SIGNS = {"good": "\N{CHECK MARK}", "unknown": "?", "warning": "!", "critical": "!!"}
"""The sign for each tone, so that a finding's tone does not rest on colour alone."""


def render(report: Report) -> str:
    """The whole page, as HTML."""
    head = Html(
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}"><link rel="icon" href="data:,">'
    )
    style = Html(files(__package__).joinpath("style.css").read_text(encoding="utf-8"))
    parts = (
        *(_verdict(report), _tiles(report)),
        *(health.capacity(report), cells.compared(report), alerts.raised(report)),
        *(health.resistance(report), health.curve(report), usage.use(report), data.faults(report)),
        section("Limits of this report", bullets(report.caveats)),
    )
    footer = f"Made by cellgauge {report.cellgauge_version}. Every band is two standard deviations either way."
    page = tag(
        "html",
        tag("head", head, tag("title", f"{report.title}: battery report"), tag("style", style)),
        tag("body", _header(report), tag("main", *parts), tag("footer", footer)),
        lang="en",
    )
    return f"<!doctype html>\n{page}\n"


def _header(report: Report) -> Html:
    pack, period = report.pack, report.period
    size = "one cell" if pack.series == 1 else f"{pack.series} cells in series"
    span = f"Logs of {duration(period.end_s - period.start_s)}"
    if period.zero_s is not None:
        span += f", from {moment(period, period.start_s)} to {moment(period, period.end_s)}"
    return tag(
        "header",
        tag("p", "Battery report", class_="kind"),
        tag("h1", tag("bdi", report.title)),
        paragraph(f"{pack.cell_name}, {size}, rated {quantity(pack.rated_ah, 'Ah', 4)}. {span}."),
    )


def _verdict(report: Report) -> Html:
    findings = (
        tag(
            "div",
            tag("dt", tag("span", SIGNS[each.tone], aria_hidden="true"), each.topic),
            tag("dd", each.text),
            class_=each.tone,
        )
        for each in report.verdict.findings
    )
    headline = tag("h2", report.verdict.headline)
    return tag("section", headline, tag("dl", *findings), class_=f"verdict {report.verdict.tone}")


def _tiles(report: Report) -> Html:
    soh, std, rated = report.soh, report.soh_std, f"of {quantity(report.pack.rated_ah, 'Ah', 4)} rated"
    tiles = [("State of health", "Not known", ""), ("Capacity", "Not known", rated), ("Energy", "Not known", "")]
    if soh and std is not None and report.capacity_ah and report.full_wh:
        share = 2 * std / soh
        tiles = [
            ("State of health", percent(round(soh, 2)), f"± {number(200 * std, 2)} points"),
            ("Capacity", quantity(report.capacity_ah, "Ah"), f"± {number(share * report.capacity_ah, 2)}, {rated}"),
            ("Energy", energy(report.full_wh), f"± {energy(share * report.full_wh, 2)}, when balanced"),
        ]
    cycles = number(round(report.usage.full_cycles, 2), 2)
    tiles.append(("Full cycles logged", cycles, f"in {counted(report.quality.rows, 'row')}"))
    shown = (
        tag("div", tag("dt", name), tag("dd", join(tag("b", value), tag("small", remark))))
        for name, value, remark in tiles
    )
    return tag("dl", *shown, class_="tiles")
