"""For the benchmark of a large fleet: timing the fleet's page in Chromium."""

from contextlib import ExitStack

from playwright.sync_api import sync_playwright

from tests.support.servers import chromium
from tests.support.system import TOKEN

FIRST_ROWS = """() => new Promise(function look(resolve) {
  document.querySelector("tbody tr") ? resolve(performance.now()) : setTimeout(look, 5, resolve);
})"""
SORT = """() => new Promise((resolve) => {
  const first = () => document.querySelector("tbody th").textContent;
  const [began, before] = [performance.now(), first()];
  document.querySelector("th button").click();
  (function look() {
    first() === before ? setTimeout(look, 5) : resolve(performance.now() - began);
  })();
})"""


class Dashboard:
    """One tab, which stays open between the timings as a user's would."""

    def __init__(self, stack: ExitStack, url: str) -> None:
        browser = chromium(stack.enter_context(sync_playwright()))
        self._page, self._url = browser.new_page(extra_http_headers={"Authorization": f"Bearer {TOKEN}"}), url

    def first_rows_ms(self) -> float:
        """From the start of a new page's loading."""
        self._page.goto("about:blank")
        self._page.goto(self._url, wait_until="commit")
        return float(self._page.evaluate(FIRST_ROWS))

    def sort_ms(self) -> float:
        """From a click on a heading to other rows. Only the second click is sure to change the first row."""
        self._page.evaluate("document.querySelector('th button').click()")
        self._page.wait_for_selector("th.pack[aria-sort=ascending]")
        return float(self._page.evaluate(SORT))
