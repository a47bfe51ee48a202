"""The page that imports logs, in Chromium."""

import signal

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from tests.support.data import write_log
from tests.support.importing import reader_of, running_cloud, use, write_dated
from tests.support.processes import until
from tests.support.system import TOKEN

MARKUP = "<img src=x onerror=alert(1)>.csv"


@pytest.fixture(scope="module")
def cloud(tmp_path_factory):
    with running_cloud(tmp_path_factory.mktemp("cloud"), open_reads=True, import_mb=3) as system:
        yield system


def check(page, picture):
    page.screenshot(path=picture, full_page=True)
    assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]
    found = Axe().run(page)
    assert found.violations_count == 0, found.generate_report()


def press_import(page):
    page.get_by_role("button", name="Import", exact=True).click()


def give_token(page):
    page.get_by_label("Token", exact=True).fill(TOKEN)
    page.get_by_role("button", name="Continue").click()


@pytest.mark.parametrize(("width", "theme"), [(1280, "light"), (390, "dark")])
def test_an_owner_makes_a_pack_of_a_log_adds_an_older_one_and_withdraws_that(cloud, visit, tmp_path, width, theme):
    pack, page = f"van-{width}", visit(cloud, "import", width, color_scheme=theme)
    outcome, samples = page.locator("main [role=status]"), use(1, 0.85, days_ago=9)
    page.get_by_label("Pack", exact=True).fill(pack)
    page.get_by_label("Chemistry or cell").select_option("nmc")
    page.get_by_label("Rated capacity, Ah").fill("50")
    logs = write_dated(tmp_path / MARKUP, samples[:6000]), write_dated(tmp_path / "b.csv", samples[6000:])
    page.get_by_label("Logs").set_input_files(logs)
    press_import(page)
    give_token(page)
    (reader := reader_of(cloud.cloud)).send_signal(signal.SIGSTOP)
    expect(page.locator(".steps li", has_text="Sending")).to_contain_text("Done")
    expect(page.get_by_role("progressbar", name="Reading")).to_be_visible()
    check(page, tmp_path / "reading.png")
    reader.send_signal(signal.SIGCONT)
    expect(outcome).to_contain_text(f"{MARKUP} and 1 more is now in the record of the new pack", timeout=120_000)
    expect(outcome).to_contain_text(f"{100 * cloud.rest.read(f'packs/{pack}')['soh']:.1f}")
    assert page.locator("main img").count() == 0
    check(page, tmp_path / "imported.png")
    first = cloud.stored(pack)

    outcome.get_by_role("link", name=pack).click()
    expect(page.locator(".tile", has_text="State of health")).to_contain_text("%")
    expect(page.get_by_role("group", name="Cycles").locator("tbody tr")).to_have_count(min(len(first), 8))
    page.screenshot(path=tmp_path / "pack.png", full_page=True)

    page.evaluate(f"location.hash = '#/import/{pack}'")
    expect(page.get_by_text("2 cells of nmc, rated 50.0")).to_be_visible()
    expect(page.get_by_label("Chemistry or cell")).to_be_hidden()
    page.get_by_label("Logs").set_input_files(write_log(tmp_path / "undated.csv", use(2, 0.95)))
    press_import(page)
    expect(outcome).to_contain_text("times are not dates", timeout=120_000)
    check(page, tmp_path / "refused.png")
    outcome.get_by_role("button", name="Time of the first row").click()
    expect(page.get_by_label("Time of the first row")).to_be_focused()
    page.get_by_label("Time of the first row").fill("2020-03-01T08:00")
    press_import(page)
    expect(outcome).to_contain_text("undated.csv is now in the record", timeout=120_000)
    assert len(cloud.stored(pack)) > len(first)

    expect(page.locator(".imports .tag")).to_have_text(["Done", "Failed", "Done"])  # the list follows the outcome
    page.locator("tr", has_text="undated.csv").get_by_role("button", name="Withdraw").click()
    page.get_by_role("dialog").get_by_role("button", name="Withdraw").click()
    expect(page.locator(".imports .tag")).to_have_text(["Withdrawn", "Failed", "Done"])
    assert cloud.stored(pack) == first


@pytest.mark.parametrize("width", [1280, 390])
def test_a_file_past_the_limit_is_not_sent_and_an_import_can_be_stopped(cloud, visit, tmp_path, width):
    page, sent = visit(cloud, "import/unmade", width), []
    page.on("request", lambda request: "/imports?" in request.url and request.method == "POST" and sent.append(request))
    outcome = page.locator("main [role=status]")
    (tmp_path / "large.csv").write_bytes(bytes(3_100_000))
    page.get_by_label("Chemistry or cell").select_option("sim-nmc")
    page.get_by_label("Logs").set_input_files(tmp_path / "large.csv")
    press_import(page)
    give_token(page)
    expect(outcome).to_contain_text("An import may have 3 MB, and this has 3.1")
    assert sent == []

    page.get_by_label("Logs").set_input_files(write_log(tmp_path / "log.csv", use(1, 0.85)))
    press_import(page)
    (reader := reader_of(cloud.cloud)).send_signal(signal.SIGSTOP)
    expect(page.locator(".imports .tag").first).to_have_text("Reading")
    page.get_by_role("button", name="Stop").click()
    expect(outcome).to_contain_text("The import was stopped")
    until(lambda: not reader.is_running())
    assert (len(sent), cloud.rest.read("packs/unmade")) == (1, {})
