"""The page of a pack that reports only its extremes, in Chromium."""

from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from tests.edge.test_extremes_agent import drive


def test_a_page_names_the_mean_lowest_and_highest_cell_and_numbers_none(embedded, visit, tmp_path):
    log, *_ = drive()
    log.to_csv(tmp_path / "bus.csv", index=False)
    embedded.start("cloud", open_reads=True, stale_s=3600, offline_s=3600)
    flags = ("--pack", "bus", "--cell", "samsung-30t", "--series", 96, "--follow", tmp_path / "bus.csv")
    agent = embedded.start("edge", *flags)
    agent.until(lambda: embedded.rest.read("packs/bus").get("time_s") == log.time_s.max())

    page = visit(embedded, "packs/bus")
    expect(page.locator(".heading").first).to_contain_text("96 cells of samsung-30t")
    expect(page.locator(".tile").first).to_contain_text("Its BMS says 12.0")
    expect(page.locator(".cells small")).to_have_text(["Mean cell", "Lowest cell", "Highest cell"])
    expect(page.get_by_text("The string of 96, and its lowest and highest cell")).to_be_visible()
    expect(page.get_by_text("First to be empty")).to_have_count(0)
    page.screenshot(path=tmp_path / "page.png", full_page=True)
    found = Axe().run(page)
    assert found.violations_count == 0, found.generate_report()
    page.get_by_role("button", name="Lowest cell").click()
    choices = page.get_by_role("dialog", name="Lowest cell").get_by_role("option")
    expect(choices).to_have_text(["Mean cell", "Lowest cell", "Highest cell"])
    expect(visit(embedded).get_by_text("96 cells")).to_be_visible()
