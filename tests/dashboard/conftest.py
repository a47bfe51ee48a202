import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.processes import HOST
from tests.support.servers import chromium

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        browser = chromium(playwright)
        yield browser
        browser.close()


@pytest.fixture
def visit(browser):
    """Opens a page. The test fails if its script does, or if it asks any other site for anything."""
    contexts, faults = [], []

    def open_page(system, place="", width=1280, **options):
        options.setdefault("timezone_id", "UTC")  # elsewhere, a span may hold a change of the clocks
        contexts.append(browser.new_context(viewport={"width": width, "height": 800}, **options))
        page, site = contexts[-1].new_page(), f"http://{HOST}:{system.rest.base_url.port}/"
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("console", lambda said: "Content Security Policy" in said.text and faults.append(said.text))
        page.on("request", lambda request: site in request.url or faults.append(request.url))
        page.goto(f"{site}#/{place}")
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert faults == []
