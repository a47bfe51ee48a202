"""The pages in Chromium, on one cloud with a simulated pack and a few made-up ones."""

import json
import re
import time
from contextlib import ExitStack, closing

import pandas as pd
import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from cellgauge.alerts.episodes import raising
from cellgauge.health.model import load_model
from cellgauge_store import models
from cellgauge_store.database import Store
from tests.dashboard.pixels import ACCENT, colours
from tests.support import servers
from tests.support.data import alerting, state_of
from tests.support.processes import until
from tests.support.system import TOKEN, System

MARKUP = '<img src=x onerror="document.title=1"><b>bold</b>'
LONG = "a-pack-with-a-name-as-long-as-any-may-be-" + "x" * 23


@pytest.fixture(scope="module")
def cloud(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dashboard")
    with ExitStack() as stack:
        broker = servers.nats(folder)
        stack.callback(broker.stop)
        system = System(stack, folder, broker)
        system.start("cloud", open_reads=True, history_step_s=1, stale_s=3600, offline_s=3600, end_of_life=0.7)
        agent = system.start("edge", "--pack", "sim", "--simulate", "--cells", 4, "--speed", 60_000, state_period_s=0.1)
        agent.until(lambda: (system.rest.read("packs/sim/forecast").get("cycles_left") or {}).get("expected"))
        agent.stop()
        system.weighed()
        states = {
            "bus-2": state_of(0.9, soh=0.95),
            "bus-10": state_of(0.2, soh=0.75),
            "hot": state_of(0.5, soh=0.99, **alerting(raising("over-temperature", 0, MARKUP, [1]))),
            LONG: state_of(0.4, cells=512, soh=0.98, **alerting(raising("imbalance", 0, "Apart."))),
        }
        for pack, state in states.items():
            system.mqtt.publish(pack, "state", state)
        model = load_model("sim-nmc")
        model.card = model.card.model_copy(update={"version": "candidate", "source": MARKUP})
        with closing(Store(f"sqlite:///{folder}/data/cloud.sqlite")) as store, store.writing() as connection:
            models.register(connection, model, "refused", f"it was worse on 3 of 4 packs {MARKUP}")
        until(lambda: len(system.rest.items("packs")) == 5 and len(system.rest.items("alerts")) == 2)
        yield system


def names(page):
    return page.locator("tbody th")


def test_the_fleet_is_worst_first_and_can_be_sorted_and_searched(cloud, visit):
    page = visit(cloud)
    expect(names(page)).to_have_text(["hot", LONG, "sim", "bus-10", "bus-2"])
    expect(page.get_by_role("row", name="sim")).to_contain_text("Offline")
    expect(page.get_by_role("heading", name="SOC against the simulator's truth")).to_be_visible()
    page.get_by_role("button", name="Pack").click()
    expect(names(page)).to_have_text([LONG, "bus-2", "bus-10", "hot", "sim"])
    page.get_by_role("button", name="Pack").click()
    expect(names(page).first).to_have_text("sim")
    for sought, found in (("BUS", ["bus-10", "bus-2"]), ("too hot", ["hot"]), (MARKUP, [])):
        page.get_by_role("searchbox").fill(sought)
        expect(names(page)).to_have_text(found)
    expect(page.get_by_text("No pack matches")).to_be_visible()


def test_a_young_packs_forecast_is_in_cycles_and_says_how_many_siblings_it_rests_on(cloud, visit):
    young = {"cycles_left": {"low": 400, "expected": 700, "high": 950}, "time_left_s": None, "siblings": 3}
    body = cloud.rest.read("packs/sim/forecast") | young | {"note": "the time left needs more cycles"}
    page = visit(cloud)
    page.route("**/forecast", lambda route: route.fulfill(json=body))
    page.get_by_role("link", name="sim", exact=True).first.click()
    outlook = page.get_by_text(re.compile(r"Reaches 70\s% in 700 full cycles"))
    expect(outlook).to_contain_text("400 full cycles to 950 full cycles. From its own history and 3 other packs")


def test_a_pack_shows_the_apis_figures_its_truth_and_its_forecast(cloud, visit):
    page, pack, cells = visit(cloud, "packs/sim"), cloud.rest.read("packs/sim"), cloud.rest.items("packs/sim/cells")

    def number(locator):
        return float(re.search(r"[\d.]+", locator.inner_text())[0])

    expect(page.locator(".tile").first).to_contain_text("Truth")
    assert number(page.locator(".figure").first) == pytest.approx(100 * pack["soc"], abs=0.051)
    amperes = pack["power_limits"][1]["discharge_a"]
    assert number(page.get_by_role("row", name=re.compile(r"^10\ss")).locator(".note").first) == pytest.approx(
        amperes, abs=0.51
    )
    for measure, field, times in (
        ("SOH", "soh", 100),
        ("Voltage", "voltage_v", 1),
        ("Temperature", "temperature_c", 1),
    ):
        page.get_by_role("button", name=measure).click()
        assert number(page.locator(".cells span").nth(2)) == pytest.approx(times * cells[2][field], rel=0.004)
    expect(page.get_by_text(re.compile(r"Reaches 70\s% in"))).to_contain_text("From its own history alone.")
    health = page.get_by_role("img", name="State of health over time")
    until(lambda: {ACCENT, "3069c7", "6a55d6", "b42323"} <= colours(health).keys())  # estimate, forecast, marks, end
    until(lambda: ACCENT in colours(page.get_by_role("img", name="State of charge over time")))

    page.get_by_role("button", name="Download cycles").click()
    with page.expect_download() as saved:
        page.get_by_role("button", name="Save").click()
    assert list(pd.read_csv(saved.value.path(), dtype=str).key) == cloud.stored("sim")
    with page.expect_download() as saved:
        page.get_by_role("button", name="Download passport").click()
    assert json.loads(saved.value.path().read_text())["soh"] == pack["soh"]
    page.get_by_role("button", name="Older").click()
    expect(page.get_by_text("Page 2")).to_be_visible()


def test_a_real_pack_that_is_only_seconds_old_has_its_line(cloud, visit):
    for step in range(3):
        cloud.mqtt.publish("bus-10", "state", state_of(0.2, soh=0.75, time_s=1.8e9 + step))
        time.sleep(1)
    chart = visit(cloud, "packs/bus-10", device_scale_factor=2).get_by_role("img", name="State of charge over time")
    until(lambda: ACCENT in colours(chart))


@pytest.mark.parametrize("place", ["packs/hot", "alerts", "models"])
def test_text_from_users_stays_text(cloud, visit, place):
    page = visit(cloud, place)
    expect(page.locator("main")).to_contain_text(MARKUP)
    assert page.locator("main img").count() == 0


@pytest.mark.parametrize("place", ["packs/nobody", "packs/%3Cb%3E", "packs/..%2Fmodels"])
def test_an_unknown_pack_is_said_to_be(cloud, visit, place):
    expect(visit(cloud, place).get_by_text("There is no such pack")).to_be_visible()


def test_a_refused_model_says_why_and_activating_one_asks_for_the_token(cloud, visit):
    page = visit(cloud, "models")
    card = page.get_by_role("article").filter(has_text="candidate")
    expect(card).to_contain_text("It was worse on 3 of 4 packs")
    page.on("dialog", lambda question: question.accept())
    card.get_by_role("button").click()
    page.get_by_label("Token", exact=True).fill(TOKEN)
    page.keyboard.press("Enter")
    expect(card.locator(".tag")).to_have_text("Active")
    assert [each["status"] for each in cloud.rest.items("models") if each["version"] == "candidate"] == ["active"]


def test_the_keyboard_reaches_a_pack_and_keeps_its_place_while_rows_move(cloud, visit):
    page = visit(cloud)
    link = page.get_by_role("link", name="bus-2")
    expect(link).to_be_visible()
    for _ in range(30):
        if page.evaluate("document.activeElement.textContent") != "bus-2":
            page.keyboard.press("Tab")
    cloud.mqtt.publish("bus-2", "state", state_of(0.9, soh=0.5))
    expect(names(page).nth(3)).to_have_text("bus-2")
    cloud.mqtt.publish("bus-2", "state", state_of(0.9, soh=0.95))
    expect(names(page).last).to_have_text("bus-2")
    expect(link).to_be_focused()
    page.keyboard.press("Enter")
    expect(page.get_by_role("heading", level=1)).to_have_text("bus-2")


@pytest.mark.parametrize(("scheme", "width"), [("light", 1280), ("dark", 340)])
def test_every_page_passes_axe_and_fits_the_screen(cloud, visit, scheme, width):
    page = visit(cloud, "", width, color_scheme=scheme)
    ready = {
        "": "tbody th",
        "packs/sim": "tbody td .tag",
        f"packs/{LONG}": ".cells li",
        "alerts": "tbody a",
        "models": "article",
    }
    for place, part in ready.items():
        page.evaluate(f"location.hash = '#/{place}'")
        expect(page.get_by_role("heading", level=1)).to_have_text(re.compile(place.rpartition("/")[2] or "fleet", re.I))
        expect(page.locator(part).first).to_be_visible()
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        if LONG not in place:  # it is slow on so many cells
            found = Axe().run(page)
            assert found.violations_count == 0, found.generate_report()
    page.get_by_role("button", name="Dark theme").click()
    page.reload()
    assert (
        page.evaluate("getComputedStyle(document.documentElement).colorScheme")
        == {"light": "dark", "dark": "light"}[scheme]
    )
