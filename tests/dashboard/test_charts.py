"""The charts of a pack's history and of one cell's, and the downloads, in Chromium."""

import itertools
import math
import re
from contextlib import ExitStack

import pandas as pd
import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from cellgauge_store import packs, tables
from tests.dashboard.pixels import colours
from tests.support import servers
from tests.support.past import DAY_S, HOUR_S, WEAK, add_health, add_points, daily, state_with, this_hour, writing
from tests.support.processes import until
from tests.support.system import System

NOW = this_hour() // (4 * HOUR_S) * (4 * HOUR_S)
"""A month is drawn in steps of 48 minutes. With this, they and so the ends of a drag fall alike at any time of day."""
OUTAGE = range(NOW - 14 * HOUR_S, NOW - 10 * HOUR_S)
SPIKE_AT = NOW - 20 * DAY_S + 600
TIMES = sorted({*range(NOW - 400 * DAY_S, NOW, HOUR_S), *range(NOW - DAY_S, NOW + 1, 60), SPIKE_AT} - set(OUTAGE))
SIZES = pytest.mark.parametrize(("width", "scheme"), [(1280, "light"), (390, "dark")])


def fading(days):
    return {
        NOW - (300 - day) * DAY_S: [1 - day * (4e-4 if n == WEAK else 1e-4) - n / 500 for n in range(1, 9)]
        for day in days
    }


@pytest.fixture(scope="module")
def cloud(tmp_path_factory):
    """`house` has 400 days, with an outage and one minute at 90 A, and `imported` ten days with no cells."""
    folder = tmp_path_factory.mktemp("charts")
    with ExitStack() as stack:
        broker = servers.nats(folder)
        stack.callback(broker.stop)
        system = System(stack, folder, broker)
        with writing(system) as connection:
            states = {at: daily(at) for at in TIMES}
            states[SPIKE_AT] = states[SPIKE_AT].model_copy(update={"current_a": -90})
            add_points(connection, "house", states)
            add_health(connection, "house", fading(range(0, 301, 5)))
            old = {at: daily(at) for at in range(NOW - 60 * DAY_S, NOW - 50 * DAY_S, HOUR_S)}
            add_points(connection, "imported", old, cells=None, temperature_c=None)
            connection.execute(tables.packs.update().where(tables.packs.c.id == "imported").values(retired_at=NOW))
            add_points(connection, "reset", {NOW - 60 * n: state_with(-n % 60, [3.7]) for n in range(180, 0, -1)})
            packs.register(connection, "empty")
        system.mqtt.publish("house", "state", daily(NOW), retain=True)
        system.start("cloud", open_reads=True, history_step_s=1, history_days=500, stale_s=3600, offline_s=3600)
        until(lambda: not system.rest.read(f"packs/house/history?since={SPIKE_AT}&until={SPIKE_AT}")["items"])
        yield system


def chart(page, name):
    found = page.get_by_role("figure").filter(has=page.get_by_role("img", name=name))
    found.locator(".u-over").scroll_into_view_if_needed()
    return found


def point_at(chart, share):
    box = chart.locator(".u-over").bounding_box()
    chart.page.mouse.move(box["x"] + min(max(share * box["width"], 1), box["width"] - 1), box["y"] + box["height"] / 2)


def read_at(chart, share):
    """The readout there, or nothing."""
    point_at(chart, share + 0.05)
    point_at(chart, share)
    chart.page.evaluate("new Promise(requestAnimationFrame)")
    return "".join(chart.locator(".readout:visible").all_inner_texts()).replace("\N{MINUS SIGN}", "-")


def time_at(chart, share):
    """As the readout gives it there, or NaN."""
    time = pd.Timestamp(read_at(chart, share).partition("\n")[0].replace("\u202f", " "))
    return time.timestamp() if time is not pd.NaT else math.nan


def until_days(chart, days):
    until(lambda: (time_at(chart, 1) - time_at(chart, 0)) / DAY_S == pytest.approx(days, rel=0.05), 30)


def accessible(page, width):
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    found = Axe().run(page)
    assert found.violations_count == 0, found.generate_report()


@SIZES
def test_spans_are_shared_and_show_gaps_and_extremes(cloud, visit, width, scheme, tmp_path):
    page = visit(cloud, "packs/house", width, color_scheme=scheme, timezone_id="UTC")
    current, panel = chart(page, "Current over time"), page.locator("section", has_text="Voltage, current and")
    until_days(current, 1)
    assert read_at(current, 0.5) == ""  # the outage
    when, amperes = re.match(r"(.*)\nCurrent: (\S+)", read_at(current, 0.25)).groups()
    assert float(amperes) == pytest.approx(daily(time_at(current, 0.25)).current_a, abs=0.15)
    expect(page.locator(".readout:visible")).to_contain_text([when] * 4)
    page.screenshot(path=tmp_path / "day.png", full_page=True)

    for name, days in (("1 h", 1 / 24), ("7 days", 7), ("1 year", 365), ("All", 400), ("30 days", 30)):
        panel.get_by_role("button", name=name, exact=True).click()
        expect(page.get_by_role("button", name=name, exact=True, pressed=True)).to_have_count(2)
        until_days(chart(page, "Current over time"), days)
    page.screenshot(path=tmp_path / "month.png", full_page=True)
    accessible(page, width)

    point_at(current, 1 / 3 - 0.05)
    page.mouse.down()
    for share in (1 / 3, 1 / 3 + 0.05):
        point_at(current, share)
    page.mouse.up()
    until_days(current, 3)
    assert any("Range: -90.00 to" in read_at(current, 0.5 + n / 144) for n in range(-6, 7))  # thinned, and still there
    for name, days in (("Earlier", -3), ("Later", 0)):
        panel.get_by_role("button", name=name).click()
        expected = pytest.approx(SPIKE_AT + days * DAY_S, abs=DAY_S / 2)
        until(lambda expected=expected: time_at(chart(page, "Current over time"), 0.5) == expected, 30)


def test_a_retired_pack_with_only_an_imported_past_an_empty_one_and_one_whose_clock_restarts(cloud, visit, tmp_path):
    page = visit(cloud, "packs/imported")
    until_days(chart(page, "Voltage over time"), 1)
    expect(page.get_by_text("No temperature was reported in this span.")).to_be_visible()
    page.screenshot(path=tmp_path / "imported.png", full_page=True)
    expect(visit(cloud, "packs/empty").get_by_text("No history is kept for it yet.").first).to_be_visible()
    until_days(chart(visit(cloud, "packs/reset"), "Voltage over time"), 3 / 24)


def test_live_states_extend_the_charts_and_a_pack_of_one_string_has_no_other_cells(cloud, visit):
    count = itertools.count()

    def publish(volts):
        cloud.mqtt.publish("live", "state", state_with(NOW + next(count), [volts], sensed="string", series=4))

    until(lambda: publish(3.5) or len(cloud.rest.items("packs/live/history")) > 1)
    page = visit(cloud, "packs/live")
    voltage = chart(page, "Voltage over time")
    until(lambda: publish(3.9) or "Voltage: 3.90" in read_at(voltage, 1))
    assert "Voltage: 3.50" in read_at(voltage, 0)
    page.get_by_role("button", name="Mean cell").click()
    dialog = page.get_by_role("dialog", name="Mean cell")
    until(lambda: publish(4.1) or "This cell: 4.100" in read_at(chart(page, "Voltage of this cell"), 1))
    expect(dialog.get_by_text("Other cells")).to_have_count(0)
    expect(dialog.get_by_text("SOH is not known yet.")).to_be_visible()


@SIZES
def test_a_cell_is_chosen_by_click_or_keyboard_and_drawn_against_the_others(cloud, visit, width, scheme, tmp_path):
    page = visit(cloud, "packs/house", width, color_scheme=scheme)
    chart(page, "Temperature over time")  # the charts push the cells down as they come
    page.get_by_role("button", name=f"Cell {WEAK}").click()
    dialog = page.get_by_role("dialog", name=f"Cell {WEAK}")
    for name in ("Voltage", "State of charge", "State of health"):
        shown = chart(page, f"{name} of this cell")
        own, lowest = re.search(
            r"(?s)This cell: (\S+).*Other cells: (\S+)", until(lambda s=shown: read_at(s, 0.9))
        ).groups()
        assert float(own) < float(lowest)
    assert re.search(r"This cell: 87.4\s%\nOther cells: 95.4 to 96.8\s%\n.*\nCapacity: 43.7", read_at(shown, 1))
    page.screenshot(path=tmp_path / "cell.png")
    accessible(page, width)
    dialog.get_by_role("button", name="30 days").click()
    until_days(chart(page, "Temperature of this cell"), 30)
    dialog.get_by_role("button", name="Difference").click()
    # The median cell is half way from cell 4 to 5, or for temperature from 5 to 6.
    for name, difference in (("State of charge", r"-8.6\spt"), ("Temperature", r"3.5\s°C"), ("Voltage", r"-6[01]\smV")):
        shown = chart(page, f"{name} of this cell")
        assert re.search(f"This cell: {difference}", until(lambda shown=shown: read_at(shown, 0.5)))
    page.screenshot(path=tmp_path / "difference.png")

    dialog.get_by_role("button", name="Next").click()
    expect(page.get_by_role("dialog", name=f"Cell {WEAK + 1}")).to_contain_text("now 48.1")
    page.get_by_role("combobox", name="Cell").select_option("Cell 1")
    page.keyboard.press("Escape")
    expect(page.get_by_role("button", name="Cell 1")).to_be_focused()
    for key in ("ArrowRight", "ArrowDown", "Enter"):
        page.keyboard.press(key)
    page.get_by_role("dialog", name="Cell 6").get_by_role("button", name="Close").click()
    expect(page.get_by_role("dialog")).to_have_count(0)


def test_a_new_battery_is_not_joined_to_the_last_ones_health(cloud, visit):
    with writing(cloud) as connection:
        add_points(connection, "swapped", {at: daily(at) for at in range(NOW - HOUR_S, NOW, 60)})
        add_health(connection, "swapped", fading(range(0, 200, 20)))
    cloud.mqtt.publish("swapped", "state", daily(NOW).model_copy(update={"cell_type": "nmc", "rated_ah": 50}))
    until(lambda: cloud.rest.read("packs/swapped")["cells"])
    page = visit(cloud, "packs/swapped", timezone_id="UTC")
    until_days(chart(page, "State of health over time"), 180)
    chart(page, "Temperature over time")
    page.get_by_role("button", name="Cell 1").click()
    until_days(chart(page, "State of health of this cell"), 180)

    cloud.rest.post("/api/v1/packs/swapped/replacements", json={}).raise_for_status()
    expect(page.get_by_role("dialog").get_by_text("SOH is not known yet.")).to_be_visible()
    with writing(cloud) as connection:
        add_health(connection, "swapped", fading(range(250, 301, 10)), 11)
    until_days(chart(page, "State of health of this cell"), 50)
    # The first state's step may have begun before the replacement, and a later one is drawn only if its time is new.
    times_s = itertools.count(NOW + 60)
    until(
        lambda: (
            cloud.mqtt.publish("swapped", "state", daily(next(times_s)))
            or page.locator(".legend", has_text="Replacement").count()
        )
    )
    page.keyboard.press("Escape")
    until_days(chart(page, "State of health over time"), 50)


@SIZES
def test_history_and_health_are_downloaded(cloud, visit, width, scheme, tmp_path):
    page = visit(cloud, "packs/house", width, color_scheme=scheme)
    until(lambda: len(colours(chart(page, "Current over time"))) > 0)

    def saved(what, **chosen):
        page.get_by_role("button", name=f"Download {what}").click()
        for label, words in chosen.items():
            page.get_by_role("dialog").get_by_label(label).select_option(label=words)
        page.screenshot(path=tmp_path / f"{what}.png")
        with page.expect_download() as download:
            page.get_by_role("button", name="Save").click()
        name = download.value.suggested_filename
        return name, (pd.read_csv if name.endswith(".csv") else pd.read_parquet)(download.value.path())

    name, table = saved("history", Span="What the charts show")
    assert (name, "cell01_v" in table) == ("house-history.csv", False)
    assert list(table.time_s) == [at for at in TIMES if at >= NOW - DAY_S]
    name, table = saved("history", Format="Parquet, for pandas or Polars", Columns="The pack's and each cell's")
    assert (name, table.cell08_v.count(), table.min_current_a.min()) == ("house-history.parquet", len(TIMES) - 1, -90)
    name, table = saved("health")
    assert (name, table.cell03_soh.iloc[-1]) == ("house-soh.csv", pytest.approx(0.874))
    page.get_by_role("button", name="Download history").click()
    accessible(page, width)
