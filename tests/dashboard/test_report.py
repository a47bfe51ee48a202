"""The report's page, opened from its file in a real browser."""

import numpy as np
import pytest
from axe_playwright_python.sync_playwright import Axe

from cellgauge.cell.catalogue import load_cell
from cellgauge.offline.pack_report.build import Origin
from cellgauge.offline.pack_report.page import render
from tests.support.data import samples_of
from tests.support.reports import as_extremes, report_of, string_with_a_low_cell

TEXT = '</title></style><script>document.title="ran"</script><img src=missing.png> $\\frac{$ &amp; ' + "W" * 90


@pytest.fixture(scope="module")
def reports():
    samples, cell = string_with_a_low_cell(), load_cell("nmc", 3.5)
    samples.temperature_c[:] = 45 + 14 * np.sin(samples.time_s / 500)[:, None]
    origin = Origin(TEXT, [TEXT], 1.7e9, [f"{TEXT}: the column {TEXT} {number} is not used." for number in range(20)])
    return {
        "cells": report_of(samples, cell, origin),
        "extremes": report_of(as_extremes(samples), cell, origin, series=8, sensed="extremes"),
        "one row": report_of(samples_of([0], 0, 3.7), cell, origin),
    }


@pytest.mark.parametrize("width", [320, 1280])
@pytest.mark.parametrize("kind", ["cells", "extremes", "one row"])
def test_the_page_keeps_text_as_text_fetches_nothing_fits_and_passes_axe(browser, tmp_path, reports, kind, width):
    (path := tmp_path / "report.html").write_text(render(reports[kind]))
    with browser.new_context(viewport={"width": width, "height": 800}) as context:
        page, asked, said = context.new_page(), [], []
        page.on("request", lambda request: asked.append(request.url))
        page.on("console", lambda message: said.append(message.text))
        page.goto(path.as_uri())
        for folded in page.locator("summary").all():
            folded.click()
        assert (asked, said, page.locator("script, img").count()) == ([path.as_uri()], [], 0)
        assert (page.title(), page.inner_text("h1")) == (f"{TEXT}: battery report", TEXT)
        assert page.inner_text("main").count(TEXT) == 41
        assert page.evaluate("document.documentElement.scrollWidth") == width
        found = Axe().run(page)
        assert found.violations_count == 0, found.generate_report()


def test_the_low_cell_is_drawn_below_the_others_and_a_repeating_alert_has_one_card(browser, reports):
    with browser.new_context() as context:
        (page := context.new_page()).set_content(render(reports["cells"]))
        chart = page.get_by_role("img", name="Each cell's voltage")
        others = [line.bounding_box() for line in chart.locator("path.other").all()]
        assert len(others) == 7
        assert chart.locator("path.hue0").bounding_box()["y"] > max(box["y"] + box["height"] for box in others)
        card, (hot, *_) = page.locator(".card", has_text="Over-temperature"), reports["cells"].alert_groups
        assert card.locator("tbody tr").count() == len(hot.episodes) > 7
        assert card.locator("tbody tr:visible").count() == 4
