"""The fleet's page in Chromium: names, tags, retired packs, and SOH against throughput."""

import re
from contextlib import ExitStack

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from tests.dashboard.pixels import ACCENT, colours
from tests.support import servers
from tests.support.fleets import healthy_lives, plant
from tests.support.processes import until
from tests.support.system import System

MARKUP, BAD = "<img src=x>Van", "b42323"
SIZES = pytest.mark.parametrize(("scheme", "width"), [("light", 1280), ("dark", 390)])
MIDDLE_OF_COLOUR = """(canvas, colour) => {
  const data = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data, found = [];
  const hex = (n) => [0, 1, 2].map((k) => data[4 * n + k].toString(16).padStart(2, "0")).join("");
  for (let n = 0; n < data.length / 4; n++) if (data[4 * n + 3] === 255 && hex(n) === colour) found.push(n);
  const middle = found[found.length >> 1];
  return { x: middle % canvas.width, y: Math.floor(middle / canvas.width) };
}"""


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fleet")
    with ExitStack() as stack:
        stack.callback((broker := servers.nats(folder)).stop)
        system = System(stack, folder, broker)
        system.start("cloud", open_reads=True, offline_s=3600)
        yield system


@pytest.fixture
def cloud(running):
    yield running
    for pack in running.rest.items("packs") + running.rest.read("packs?retired=true")["items"]:
        running.rest.delete(f"/api/v1/packs/{pack['id']}?purge=true").raise_for_status()


def links(page):
    return page.locator("tbody th a:visible")


def check_looks(page, width):
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.locator("main img").count() == 0
    found = Axe().run(page)
    assert found.violations_count == 0, found.generate_report()


@SIZES
def test_packs_are_found_by_name_and_tag_and_leave_the_page_when_retired_or_erased(cloud, visit, scheme, width):
    page = visit(cloud, "", width, color_scheme=scheme)
    expect(page.get_by_text("cellgauge serve --config pack.toml")).to_be_visible()
    check_looks(page, width)
    plant(cloud, {"a": (1, 1, 0.85), "b": (1, 1, 0.9), "c": (1, 1, 0.95)})
    cloud.rest.patch("/api/v1/packs/a", json={"name": MARKUP, "tags": ["north", "leased"]})
    cloud.rest.patch("/api/v1/packs/b", json={"name": "Shed", "tags": ["north"]})
    expect(links(page)).to_have_text([MARKUP, "Shed", "c"])
    expect(page.locator(".identity").first.locator("span")).to_have_text(["a", "leased", "north"])
    expect(page.locator(".tiles")).to_contain_text(f"Lowest: {MARKUP}")
    check_looks(page, width)

    page.get_by_label("Tag").select_option(label="north (2)")
    expect(links(page)).to_have_text([MARKUP, "Shed"])
    page.get_by_role("searchbox").fill("shed")
    expect(links(page)).to_have_text(["Shed"])
    cloud.rest.delete("/api/v1/packs/b")
    expect(page.get_by_text("Nothing has the tag “north” and “shed” in its name")).to_be_visible()
    page.get_by_role("searchbox").fill("")
    page.get_by_label("Tag").select_option(label="All tags")
    expect(links(page)).to_have_text([MARKUP, "c"])
    cloud.rest.delete("/api/v1/packs/a?purge=true")
    expect(links(page)).to_have_text(["c"])

    page.get_by_role("button", name="Retired").click()
    expect(links(page)).to_have_text(["Shed"])
    check_looks(page, width)
    links(page).click()
    expect(page.get_by_role("heading", level=1)).to_contain_text("Shed")
    cloud.rest.patch("/api/v1/packs/b", json={"retired": False})
    page.go_back()
    expect(page.get_by_text("No pack is retired")).to_be_visible()
    page.get_by_role("button", name="In service").click()
    expect(links(page)).to_have_text(["Shed", "c"])
    page.get_by_role("link", name="Import a log").click()
    expect(page).to_have_url(re.compile("#/import$"))


@SIZES
def test_an_outlier_is_marked_and_listed_and_leads_to_its_page(cloud, visit, scheme, width):
    plant(cloud, {"alone": (100, 1, 0.9)}, "lfp")
    page = visit(cloud, "", width, color_scheme=scheme)
    chart, verdict = page.get_by_role("img", name="SOH against its equivalent full cycles"), page.locator(".outliers")
    accent, bad = (ACCENT, BAD) if scheme == "light" else ("3fd0b8", "ff9189")
    expect(verdict).to_contain_text("Too few to compare")
    until(lambda: accent in colours(chart))
    plant(cloud, healthy_lives(6))
    expect(verdict).to_contain_text("No outliers")
    page.get_by_label("Cell type").select_option("nmc")
    expect(page.get_by_text("6 packs of nmc")).to_be_visible()
    assert bad not in colours(chart)

    plant(cloud, {"fast": (400, 1, 0.72)})
    cloud.rest.patch("/api/v1/packs/fast", json={"name": MARKUP})
    expect(verdict.get_by_role("listitem")).to_have_text([re.compile(rf"{MARKUP}Fading fast72\.0.*400 full cycles")])
    until(lambda: bad in colours(chart))
    check_looks(page, width)
    verdict.get_by_role("link").press("Enter")
    expect(page).to_have_url(re.compile("#/packs/fast$"))

    page.go_back()
    until(lambda: bad in colours(chart))
    chart.hover(position=(spot := chart.locator("canvas").evaluate(MIDDLE_OF_COLOUR, bad)))
    expect(page.locator(".scatter .readout")).to_contain_text(MARKUP)
    chart.click(position=spot)
    expect(page).to_have_url(re.compile("#/packs/fast$"))


def test_ten_thousand_packs_are_sorted_paged_and_charted(embedded, visit):
    embedded.start("cloud", open_reads=True, offline_s=3600)
    plant(embedded, healthy_lives(9999) | {"fast": (400, 1, 0.72)})
    until(lambda: embedded.rest.read("fleet")["packs"] == 10_000)
    page = visit(embedded)
    expect(page.get_by_text("1 to 50 of 10,000")).to_be_visible()
    for first in ("fast", "pack-9998"):
        page.get_by_role("button", name="Pack").click()
        expect(page.locator("th.pack")).to_have_attribute("aria-sort", "ascending" if first == "fast" else "descending")
        expect(links(page).first).to_have_text(first)
    page.get_by_role("button", name="Next").click()
    expect(links(page)).to_have_text([f"pack-{n}" for n in range(9948, 9898, -1)])
    expect(page.get_by_text("2,000 of 10,000 packs of nmc")).to_be_visible()
    expect(page.get_by_role("list", name="Outliers").get_by_role("link")).to_have_text(["fast"])
