"""The dashboard in Chromium, as the fleet and the cloud come and go."""

import os
import signal

import pytest
from playwright.sync_api import expect

from tests.support import servers
from tests.support.data import state_of
from tests.support.processes import HOST, until
from tests.support.system import TOKEN, System


def test_it_asks_for_the_token_follows_the_fleet_shows_what_is_stale_and_reconnects(embedded, visit):
    cloud = embedded.start("cloud", stale_s=3)
    page = visit(embedded)
    page.get_by_role("button", name="Cancel").click()
    page.get_by_role("button", name="Enter the token").click()
    for token in ("not-the-right-token", TOKEN):
        expect(page.get_by_text("That token was refused")).to_be_visible(visible=token == TOKEN)
        page.get_by_label("Token", exact=True).fill(token)
        page.keyboard.press("Enter")
    expect(page.get_by_text("No pack has been heard yet")).to_be_visible()

    row, banner = page.get_by_role("row", name="van"), page.locator("#banner")

    def is_shown_live():
        """One state keeps it live for 3 s, which a busy browser may miss."""
        embedded.mqtt.publish("van", "state", state_of(0.25))
        return "Live25.0" in "".join(row.all_text_contents())

    until(is_shown_live)
    expect(row).to_contain_text("Stale")
    expect(row.locator(".soc")).to_have_css("filter", "grayscale(1)")

    os.kill(cloud.pid, signal.SIGSTOP)  # the connection stays open, and says nothing
    try:
        expect(banner).to_contain_text("These figures are not being updated")
    finally:
        os.kill(cloud.pid, signal.SIGCONT)
    expect(banner).to_be_hidden()
    assert cloud.stop() == 0
    expect(banner).to_contain_text("The cloud cannot be reached")
    cloud.start()
    cloud.until(embedded.rest.ready)
    embedded.mqtt.publish("van", "state", state_of(0.75))
    expect(row).to_contain_text("75.0")
    expect(banner).to_be_hidden()


def test_a_thousand_packs_are_drawn_a_page_at_a_time_and_a_lost_redis_is_named(deployed, visit):
    deployed.start("cloud", open_reads=True)
    for n in range(1000):
        deployed.mqtt.publish(f"pack-{n}", "state", state_of(0.5, soh=1 - n / 4000), qos=0)
    page = visit(deployed)
    expect(page.get_by_text("1 to 50 of 1,000")).to_be_visible()
    expect(page.locator("tbody th")).to_have_text([f"pack-{n}" for n in range(999, 949, -1)])
    page.get_by_role("button", name="Next").click()
    expect(page.locator("tbody th").first).to_have_text("pack-949")
    page.get_by_role("searchbox").fill("pack-123")
    expect(page.locator("tbody th")).to_have_text(["pack-123"])
    deployed.redis.stop()
    expect(page.locator("#banner")).to_contain_text("Redis cannot be reached")


SUBSCRIBE = """([url, topic]) => new Promise((resolve) => {
  const socket = new WebSocket(url, "mqtt"), text = (s) => [0, s.length, ...new TextEncoder().encode(s)];
  const send = (kind, ...body) => socket.send(new Uint8Array([kind, body.length, ...body]));
  let heard = "";
  socket.binaryType = "arraybuffer";
  socket.onerror = () => resolve("refused");
  socket.onopen = () => send(0x10, ...text("MQTT"), 4, 2, 0, 60, ...text("a-page"));
  socket.onmessage = ({ data }) => {
    if (!heard) send(0x82, 0, 1, ...text(topic), 0);
    heard += new TextDecoder().decode(data);
    if (heard.endsWith("}")) resolve(heard.slice(heard.indexOf("{")));
  };
})"""


@pytest.mark.parametrize("kind", ["nats", "mosquitto"])
def test_a_page_subscribes_over_websocket(stack, serve, tmp_path, browser, kind):
    site = serve(servers.pages)
    broker = serve(servers.nats, [site.url]) if kind == "nats" else serve(servers.mosquitto)
    System(stack, tmp_path, broker).mqtt.publish("van", "status", {"status": "online"}, retain=True)
    page = stack.enter_context(browser.new_page())
    asked = [f"ws://{HOST}:{broker.ws_port}/mqtt", "cellgauge/v1/packs/+/status"]
    page.goto(site.url)
    assert page.evaluate(SUBSCRIBE, asked) == '{"status": "online"}'
    if kind == "nats":  # it has no logins
        page.goto(serve(servers.pages).url)
        assert page.evaluate(SUBSCRIBE, asked) == "refused"


@pytest.mark.parametrize("name", ["words.js", "main.js", "uPlot.iife.js", "parts.css"])
def test_a_page_whose_file_is_dropped_loads_again_and_in_the_end_says_that_it_could_not(embedded, visit, name):
    embedded.start("cloud", open_reads=True)
    page, outcomes = visit(embedded), ["abort", "continue_"]
    page.route(f"**/{name}", lambda route: getattr(route, outcomes.pop(0) if outcomes else "abort")())
    with page.expect_response(f"**/{name}"):
        page.reload()
    expect(page.locator("#connection")).to_have_text("Live")
    expect(page.locator("#unloaded")).to_be_hidden()
    assert outcomes == []

    page.reload()
    expect(page.locator("#unloaded")).to_be_visible()
