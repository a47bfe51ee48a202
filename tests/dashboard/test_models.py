"""The Models page in Chromium."""

from contextlib import closing

from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from cellgauge.health.model import load_model
from cellgauge_store import training
from cellgauge_store.database import Store
from tests.support.data import cycles_under_prior, respecified, simulated_cycles
from tests.support.processes import until

MARKUP = '<img src=x onerror="document.title=1"><b>bold</b>'


def test_the_page_follows_the_trainer_from_absent_to_training(embedded, visit):
    embedded.start("cloud", open_reads=True)
    page = visit(embedded, "models")
    expect(page.get_by_text("Nothing to train for yet")).to_be_visible()
    absent = page.locator(".callout", has_text="No trainer runs")
    expect(absent.locator("code").first).to_have_text("cellgauge trainer")

    embedded.deliver("unnamed", cycles_under_prior(1, 6, 0.9)[:1])
    for seed, soh in enumerate((0.95, 0.8)):
        embedded.deliver(f"van-{seed}", simulated_cycles(seed, 30, cells=2, health=(soh, soh)))
    embedded.weighed()  # the worker adds labels
    (fleet,), row = embedded.rest.items("trainer"), page.get_by_role("row", name="sim-nmc")
    expect(row).to_contain_text(f"{fleet['labels']} labels100 needed")
    expect(row).to_contain_text(f"Waiting for {100 - fleet['labels']} more labels")
    expect(row).to_contain_text("No attempt yet")
    expect(page.locator(".callout", has_text="1 pack with no make")).to_contain_text("--make")

    with closing(Store(embedded.store_url)) as store, store.writing() as connection:
        training.note_attempt(connection, "sim-nmc", None, "failed", MARKUP)
    expect(row.locator(".tag")).to_have_text("Failed")
    expect(row).to_contain_text(MARKUP)
    assert page.locator("main img").count() == 0

    trainer = embedded.start("trainer", train_min_labels=5, train_steps=100_000)
    expect(row.get_by_role("progressbar", name="Training of sim-nmc")).to_be_visible(timeout=90_000)
    expect(page.get_by_text("Running", exact=True)).to_be_visible()
    expect(absent).to_be_hidden()
    page.set_viewport_size({"width": 340, "height": 800})
    until(lambda: page.evaluate("document.documentElement.scrollWidth") <= 340, 10)
    found = Axe().run(page)
    assert found.violations_count == 0, found.generate_report()

    trainer.until(lambda: "training on" in trainer.output)  # nothing can stop the import of torch before that
    trainer.stop()
    expect(row).to_contain_text("Waiting for a trainer")
    expect(absent).to_contain_text("The last was seen")


def test_many_model_types_are_paged_and_a_general_model_says_whom_it_serves(embedded, visit):
    embedded.start("cloud", open_reads=True)
    cycle = cycles_under_prior(1, 6, 0.9)[0]
    for number in range(21):
        embedded.deliver(f"van-{number}", [respecified(cycle, make=f"make-{number:02}")])
    page = visit(embedded, "models")
    expect(page.locator("tbody th")).to_have_count(20)
    page.get_by_role("button", name="Next").click()
    expect(page.locator("tbody th")).to_contain_text(["nmc.make-20"])

    general, card = page.locator("section", has_text="General model general-lfp"), load_model("general-lfp").card
    expect(general).to_contain_text("every LFP pack whose cell is learnt")
    expect(general.locator("dl div", has_text="For cells rated")).to_contain_text("Any")
    rmse = general.locator("dl div", has_text="RMSE from one cycle alone")
    expect(rmse).to_contain_text(f"{100 * card.validation.rmse:.2f}")
    expect(page.get_by_text("not the tracked error")).to_be_visible()
