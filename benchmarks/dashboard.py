"""The fleet's page with 1,000 packs, beside itself with 50. It rewrites that table of docs/scale.md."""

import time
from contextlib import ExitStack

import numpy as np
import pandas as pd
from playwright.sync_api import Page, sync_playwright

from benchmarks.fleet_load import PACKS
from benchmarks.manual import publish
from benchmarks.scale import Rig
from cellgauge.numerics.arrays import Floats
from tests.support.processes import until
from tests.support.servers import chromium
from tests.support.system import TOKEN

FEW, WATCH_S, TRIES = 50, 15, 7
FIRST_ROWS = """() => new Promise(function look(resolve) {
  document.querySelector("tbody tr") ? resolve(performance.now()) : setTimeout(look, 5, resolve);
})"""
SORT = """() => new Promise((resolve) => {
  const began = performance.now();
  document.querySelector("th button").click();
  requestAnimationFrame(() => setTimeout(() => resolve(performance.now() - began)));
})"""


def measure(rig: Rig, page: Page, packs: int) -> dict[str, float]:
    api, sender = rig.parts["api"].rest, rig.sending(WATCH_S + 30, packs, 0, 0, packs)
    until(lambda: api.read("fleet")["packs"] == packs)
    opened_ms = []
    for _ in range(TRIES):
        page.goto("about:blank")
        page.goto(str(api.base_url), wait_until="commit")
        opened_ms.append(page.evaluate(FIRST_ROWS))
    tools = page.context.new_cdp_session(page)
    tools.send("Performance.enable")

    def busy_s() -> Floats:
        metrics = {each["name"]: each["value"] for each in tools.send("Performance.getMetrics")["metrics"]}
        return np.array([metrics["TaskDuration"], rig.costs().cpu_s["api"]])

    before_s = busy_s()
    time.sleep(WATCH_S)
    page_share, api_share = 100 * (busy_s() - before_s) / WATCH_S
    sort_ms = np.median([page.evaluate(SORT) for _ in range(TRIES)])
    sender.join()
    return {
        "To the first rows, ms": float(np.median(opened_ms)),
        "To sort and draw, ms": float(sort_ms),
        "The page is busy, %": page_share,
        "The API's share of a core, %": api_share,
    }


def main() -> None:
    with ExitStack() as stack:
        rig, browser = Rig(stack), chromium(stack.enter_context(sync_playwright()))
        page = browser.new_page(extra_http_headers={"Authorization": f"Bearer {TOKEN}"})
        table = pd.DataFrame({f"{packs:,} packs": measure(rig, page, packs) for packs in (FEW, PACKS)})
    table["Ratio"] = table.iloc[:, 1] / table.iloc[:, 0]
    publish("scale.md", "dashboard", table.reset_index(names="Figure"), digits=1)


if __name__ == "__main__":
    main()
