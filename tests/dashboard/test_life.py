"""A pack's life in Chromium, on a desktop and on a phone."""

import zlib
from contextlib import ExitStack
from dataclasses import replace
from datetime import UTC, datetime

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from cellgauge.cell.catalogue import load_cell
from cellgauge.offline.replay import find_cycles
from cellgauge_sim.pack import SimulatedPack
from tests.support import servers
from tests.support.processes import until
from tests.support.system import READ_TOKEN, TOKEN, System

MARKUP = '<img src=x onerror="document.title=1"> Van 7'
START = datetime(2024, 3, 1, tzinfo=UTC)

pytestmark = pytest.mark.parametrize("width", [1280, 390])


@pytest.fixture(scope="module")
def cloud(tmp_path_factory):
    folder = tmp_path_factory.mktemp("life")
    with ExitStack() as stack:
        broker = servers.nats(folder)
        stack.callback(broker.stop)
        system = System(stack, folder, broker)
        system.start("cloud", offline_s=3600)
        samples = SimulatedPack(1, cells=3, health=(0.8, 0.8)).read(24 * 3600)
        dated = replace(samples, time_s=samples.time_s + START.timestamp())
        system.cycles = find_cycles(dated, load_cell("sim-nmc"), 50)
        yield system


@pytest.fixture
def pack(cloud, request, width):
    name = f"van-{zlib.crc32(request.node.name.encode())}"
    cloud.deliver(name, cloud.cycles)
    cloud.weighed()
    return name


def opened(visit, cloud, pack, width, token=TOKEN):
    """Returns once every panel has its content, since each moves the buttons below it as it fills."""
    page = visit(cloud, f"packs/{pack}", width, timezone_id="UTC")
    give(page, token)
    expect(page.get_by_role("heading", name="Capacity tests")).to_be_visible()
    expect(page.get_by_role("img", name="State of health over time").locator("canvas")).to_be_visible()
    expect(page.get_by_text("Loading", exact=True).filter(visible=True)).to_have_count(0)
    return page


def give(page, token):
    page.get_by_label("Token", exact=True).fill(token)
    page.get_by_role("button", name="Continue").click()


def act(page, opener, verb, fields=None, within=None):
    """Returns the dialog, which must have passed axe and fitted the screen."""
    (within or page).get_by_role("button", name=opener, exact=True).click()
    dialog = page.locator("main dialog[open]")  # one that has closed stays until the next frame
    for label, value in (fields or {}).items():
        control = dialog.get_by_label(label)
        control.select_option(label=value) if control.evaluate("e => e.tagName") == "SELECT" else control.fill(value)
    assert dialog.evaluate("e => e.scrollWidth <= e.clientWidth && e.getBoundingClientRect().right <= innerWidth")
    assert Axe().run(page, "main dialog[open]").violations_count == 0
    dialog.get_by_role("button", name=verb, exact=True).click()
    return dialog


def panel(page, title):
    return page.locator("section").filter(has=page.get_by_role("heading", name=title, exact=True))


def soh(page):
    return page.locator(".tile").filter(has_text="State of health")


def is_sound(page):
    found = Axe().run(page)
    assert found.violations_count == 0, found.generate_report()
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_a_pack_is_named_tagged_and_corrected_but_not_with_the_token_that_reads(cloud, visit, pack, width):
    page = opened(visit, cloud, pack, width, READ_TOKEN)
    act(page, "Name and tags", "Save", {"Name": MARKUP, "Tags": "north, <b>vans</b>,"})
    expect(page.get_by_text("This tab's token only reads")).to_be_visible()
    assert cloud.rest.read(f"packs/{pack}")["name"] is None
    give(page, TOKEN)
    expect(page.locator("h1")).to_have_text(MARKUP)
    expect(page.locator(".heading .tag")).to_have_text(["<b>vans</b>", "north"])

    refused = act(page, "Correct", "Correct", {"Full cell, V": "3", "Empty cell, V": "3.5"})
    expect(refused.get_by_role("alert")).to_contain_text("above empty_v")
    refused.get_by_role("button", name="Cancel").click()
    act(page, "Correct", "Correct", {"Rating, Ah": "40"})
    expect(panel(page, "Spec")).to_contain_text("Corrected here 40")
    expect(panel(page, "Events")).to_contain_text("Rating, Ah: 50 to 40")
    until(lambda: cloud.rest.read(f"packs/{pack}")["soh"] == pytest.approx(1, abs=0.03))
    assert is_sound(page)


def test_a_mistyped_test_is_queried_confirmed_and_withdrawn(cloud, visit, pack, width):
    page = opened(visit, cloud, pack, width)
    before, tests = soh(page).locator(".figure").inner_text(), panel(page, "Capacity tests")
    act(page, "Record a test", "Record", {"Capacity, Ah": "14", "Cell": "2"})
    expect(tests).to_contain_text("cell 2")
    expect(tests).to_contain_text("far from the estimate")
    assert is_sound(page)
    act(page, "Confirm", "Confirm", within=tests)
    expect(soh(page)).to_contain_text("28.")
    expect(tests).to_contain_text("Applied")
    act(page, "Withdraw", "Withdraw", within=tests)
    expect(tests).to_contain_text("Withdrawn")
    expect(soh(page).locator(".figure")).to_have_text(before)


def test_cells_and_a_battery_are_replaced_and_a_mistake_is_withdrawn(cloud, visit, pack, width):
    page, path = opened(visit, cloud, pack, width), f"packs/{pack}/replacements"
    act(
        page,
        "Record a replacement",
        "Record",
        {"What is new": "Some cells", "Which cells": "1 3", "When": "2024-03-01T12:00"},
    )
    expect(panel(page, "Replacements")).to_contain_text("Cells 1, 3")
    assert [(each["cells"], each["time_s"]) for each in cloud.rest.items(path)] == [([1, 3], START.timestamp() + 43200)]
    act(page, "Record a replacement", "Record")
    expect(soh(page)).to_contain_text("Not known")
    expect(panel(page, "Events")).to_contain_text("Battery replaced")
    act(page, "Withdraw", "Withdraw", within=panel(page, "Replacements").locator("tr", has_text="The whole battery"))
    expect(soh(page)).to_contain_text("%")
    assert is_sound(page)


def test_a_pack_is_retired_put_back_and_erased(cloud, visit, pack, width):
    page = opened(visit, cloud, pack, width)
    act(page, "Retire", "Retire")
    expect(page.locator(".callout", has_text="Retired")).to_be_visible()
    assert pack not in [each["id"] for each in cloud.rest.items("packs")]
    act(page, "Put back in service", "Put back")
    expect(page.locator(".callout", has_text="Retired")).to_be_hidden()

    refused = act(page, "Erase", "Erase", {"type its id": "another"})
    expect(refused.get_by_role("alert")).to_have_text("That is not its id.")
    refused.get_by_role("button", name="Cancel").click()
    assert cloud.rest.read(f"packs/{pack}")
    act(page, "Erase", "Erase", {"type its id": pack})
    expect(page.locator("h1")).to_have_text("Fleet")
    expect(page.get_by_role("link", name=pack)).to_have_count(0)
    assert cloud.rest.read(f"packs/{pack}") == {}
