"""A pack's page in Chromium, while its cell is being learnt."""

import re

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from cellgauge.cell.catalogue import load_cell
from tests.dashboard.pixels import ACCENT, SOFT, colours
from tests.support.data import cycles_under_prior, state_of
from tests.support.processes import until


def test_a_page_goes_from_the_prior_and_no_soh_to_the_learnt_curve_and_back(embedded, visit):
    cycles = cycles_under_prior(1, 20, 0.85)
    embedded.start("cloud", open_reads=True, stale_s=3600, offline_s=3600)
    embedded.mqtt.publish("van", "state", state_of(0.5, 2, cell_type="nmc", rated_ah=50))
    note = until(lambda: embedded.rest.read("packs/van").get("basis"))["note"]
    expect(visit(embedded).get_by_text("not known yet", exact=True)).to_have_attribute("title", note)

    page = visit(embedded, "packs/van")
    soh, curve = page.locator(".tile").nth(1), page.get_by_role("img", name="voltage at rest against")
    health = page.get_by_role("img", name="State of health over time")
    expect(soh.locator(".figure")).to_have_text("Not known")
    expect(page.get_by_text(note)).to_be_visible()
    expect(page.get_by_text("Nothing has been learnt yet")).to_be_visible()
    assert ACCENT not in until(lambda: SOFT in (found := colours(curve)) and found)

    embedded.deliver("van", cycles[:-1])
    embedded.weighed()
    pack, ocv = embedded.rest.read("packs/van"), embedded.rest.read("packs/van/ocv")
    expect(soh).to_contain_text(f"{100 * pack['soh']:.1f}")
    expect(page.get_by_text(pack["basis"]["note"])).to_be_visible()
    expect(page.get_by_text(note)).to_be_hidden()
    expect(page.get_by_text(f"Revision {pack['issued_cell_revision']},")).to_be_visible()
    until(lambda: ACCENT in colours(curve) and ACCENT in colours(health))

    middle = ocv["soc"].index(0.5)
    learnt_v, prior_v = (ocv[name]["voltage_v"][middle] for name in ("learnt", "prior"))
    readout = page.locator(".readout:visible")
    for view, expected in (("Curve", [prior_v, learnt_v]), ("Difference", [0, 1000 * (learnt_v - prior_v)])):
        page.get_by_role("button", name=view).click()
        page.locator("section", has_text="Voltage at rest").locator(".u-over:visible").hover()
        expect(readout).to_contain_text("SOC 50")
        shown = [float(each.replace("\N{MINUS SIGN}", "-")) for each in re.findall(r": (\S+)\s", readout.inner_text())]
        assert shown == pytest.approx(expected, abs=0.0006 if view == "Curve" else 0.6)
    with page.expect_download() as saved:
        page.get_by_role("button", name="Download cell").click()
    assert load_cell(saved.value.path()).uncertainty.learnt_cycles > 1
    page.set_viewport_size({"width": 340, "height": 800})
    until(lambda: page.evaluate("document.documentElement.scrollWidth") <= 340, 10)
    found = Axe().run(page)
    assert found.violations_count == 0, found.generate_report()

    embedded.deliver("van", cycles_under_prior(1, 20, 0.85, "lfp")[-1:])  # it is now set up wrongly
    expect(soh.locator(".figure")).to_have_text("Not known")
    expect(page.get_by_text("Prior for lfp").filter(visible=True)).to_be_visible()
    expect(page.get_by_role("button", name="Download cell")).to_be_hidden()
    expect(health.locator("canvas")).to_have_count(0)
