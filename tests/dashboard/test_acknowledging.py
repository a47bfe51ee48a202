"""Acknowledging and silencing in Chromium, and whether the page shows that notifications fail."""

import time
from contextlib import ExitStack

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from cellgauge.alerts.episodes import raising
from tests.support import servers
from tests.support.data import alerting, state_of
from tests.support.processes import until
from tests.support.receivers import SECRET, Webhook
from tests.support.system import TOKEN, System

SIZES = pytest.mark.parametrize(("width", "scheme"), [(1280, "light"), (390, "dark")])


@pytest.fixture(scope="module")
def cloud(tmp_path_factory):
    folder = tmp_path_factory.mktemp("acknowledging")
    with ExitStack() as stack:
        broker, good, bad = servers.nats(folder), Webhook(), Webhook()
        for server in (broker, good, bad):
            stack.callback(server.stop)
        system, bad.status = System(stack, folder, broker), 401
        urls = f"{good.url} {bad.ntfy_url}"
        system.start("cloud", stale_s=3600, offline_s=3600, notify_urls=urls, notify_group_s=0)
        yield system


def troubled(cloud, pack, name):
    """A named pack with an alert, and a function that gives that alert's body."""
    alert = raising("low-soc", 0, "SOC fell to 9.2 ± 1.8 %, below the limit of 10 %. Charge the pack.")
    cloud.mqtt.publish(pack, "state", state_of(0.09, **alerting(alert)))
    until(lambda: cloud.rest.read(f"alerts?pack={pack}")["items"])
    cloud.rest.patch(f"/api/v1/packs/{pack}", json={"name": name}).raise_for_status()
    return lambda: cloud.rest.read(f"alerts?pack={pack}")["items"][0]


def signed_in(visit, cloud, place, width, scheme):
    page = visit(cloud, place, width, color_scheme=scheme)
    page.get_by_label("Token").last.fill(TOKEN)
    page.keyboard.press("Enter")
    return page


def check(page, width):
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    found = Axe().run(page)
    assert found.violations_count == 0, found.generate_report()


@SIZES
def test_the_alerts_page_acknowledges_silences_and_shows_delivery(cloud, visit, width, scheme):
    stored = troubled(cloud, f"van-{width}", name := f"<b>Van</b> {width}")
    page = signed_in(visit, cloud, "alerts", width, scheme)
    expect(page.get_by_text("Notifications are failing")).to_be_visible()  # it pushes the rows down as it comes
    row = page.get_by_role("row").filter(has=page.get_by_role("link", name=name))
    row.get_by_role("button", name=f"Acknowledge: Low SOC on {name}").click()
    expect(row).to_contain_text("Acknowledged")
    expect(row.get_by_role("button", name="Silence")).to_be_focused()
    page.keyboard.press("Enter")
    page.get_by_role("combobox", name="For").select_option(label="1 week")
    check(page, width)
    page.get_by_role("dialog").get_by_role("button", name="Silence").click()
    expect(row).to_contain_text("Silenced until")
    assert stored()["silenced_until"] == pytest.approx(time.time() + 7 * 86400, abs=300)

    addresses = page.locator(".addresses li")
    expect(addresses.filter(has_text="JSON 1")).to_contain_text("Working")
    expect(addresses.filter(has_text="ntfy 2")).to_contain_text("Its server answered 401.")
    assert SECRET not in page.content()
    check(page, width)

    page.get_by_role("button", name="Silenced", exact=True).click()
    row.get_by_role("button", name="End silence").click()
    expect(page.get_by_text("No alert is silenced")).to_be_visible()
    assert (stored()["silenced_until"], bool(stored()["acknowledged_at"])) == (None, True)


@SIZES
def test_a_packs_callout_does_the_same_and_a_failure_is_shown(cloud, visit, width, scheme):
    stored = troubled(cloud, f"bus-{width}", "Night bus")
    page = signed_in(visit, cloud, f"packs/bus-{width}", width, scheme)
    callout = page.locator("li.callout", has_text="Low SOC")
    page.route("**/acknowledge", lambda route: route.abort(), times=1)
    callout.get_by_role("button", name="Acknowledge").click()
    expect(page.get_by_role("dialog")).to_contain_text("The cloud cannot be reached.")
    page.get_by_role("button", name="Try again").click()
    expect(callout).to_contain_text("Acknowledged")
    callout.get_by_role("button", name="Silence").click()
    page.get_by_role("dialog").get_by_role("button", name="Silence").click()
    expect(callout).to_contain_text("Silenced until")
    assert stored()["silenced_until"] == pytest.approx(time.time() + 86400, abs=300)
    check(page, width)
    callout.get_by_role("button", name="End silence").click()
    expect(callout).not_to_contain_text("Silenced until")
    assert stored()["silenced_until"] is None
