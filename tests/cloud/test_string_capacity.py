"""Capacity tests of a whole string, over REST."""

import numpy as np
import pytest
from sqlalchemy import update

from benchmarks.extremes import as_reported
from cellgauge.cell.catalogue import load_cell
from cellgauge.offline.replay import find_cycles
from cellgauge.pack_spec import PackSpec
from cellgauge_sim.pack import SimulatedPack
from cellgauge_store.database import Store
from cellgauge_store.tables import interventions
from tests.support.data import state_of
from tests.support.processes import until

TRUTH = np.array([0.9, 0.8, 0.86])


def post(system, pack, capacity_ah):
    return system.rest.post(f"/api/v1/packs/{pack}/capacity-tests", json={"capacity_ah": capacity_ah})


def cells_soh(system, pack):
    system.weighed()
    return [cell["soh"] for cell in system.rest.items(f"packs/{pack}/cells")]


def test_one_number_is_the_weakest_cells_and_a_list_is_each_cells(embedded):
    pack = SimulatedPack(4, cells=3)
    pack.plant["health"] = TRUTH
    cycles = find_cycles(pack.read(30 * 3600), load_cell("sim-nmc"), 50)
    embedded.start("cloud")
    for name, capacity_ah in (("string", 40), ("listed", [40] * 3)):
        embedded.deliver(name, cycles)
        assert post(embedded, name, capacity_ah).json()["capacity_ah"] == [40] * 3
    assert cells_soh(embedded, "string") == pytest.approx(TRUTH, abs=0.015)
    assert embedded.rest.read("packs/string")["soh"] == pytest.approx(0.8, abs=0.003)
    assert cells_soh(embedded, "listed") == pytest.approx([0.8] * 3, abs=0.003)

    store = Store(f"sqlite:///{embedded.folder}/data/cloud.sqlite")
    with store.writing() as connection:  # as earlier releases stored one number
        connection.execute(update(interventions).values(cells=None))
    store.close()
    embedded.rest.post("/api/v1/packs/listed/recomputations").raise_for_status()
    until(lambda: cells_soh(embedded, "listed") == cells_soh(embedded, "string"))


def test_the_pack_is_known_well_and_raises_low_soh_though_no_cell_is_known_to_be_the_weakest(embedded):
    embedded.start("cloud", min_soh=0.8)

    def is_recorded():
        embedded.mqtt.publish("van", "state", state_of(0.5, cells=8, cell_type="sim-nmc", rated_ah=50))
        return post(embedded, "van", 38).is_success

    until(is_recorded)
    until(lambda: embedded.rest.read("packs/van")["alerts"] == ["low-soh"])
    pack, passport = (embedded.rest.read(f"packs/van{route}") for route in ("", "/passport"))
    assert (pack["soh"], pack["soh_std"]) == pytest.approx((0.76, 0.007), abs=0.001)
    assert passport["remaining_capacity_std_ah"] < 0.5
    assert min(cell["capacity_std_ah"] for cell in embedded.rest.items("packs/van/cells")) > 2


def test_the_band_of_a_pack_that_reports_only_its_voltage_holds_the_weakest_cell_until_a_test_narrows_it(embedded):
    pack, cell = SimulatedPack(4, cells=8), load_cell("sim-nmc")
    pack.plant["health"] = [0.8] + [0.86] * 7
    spec = PackSpec.of(cell, 50, series=8, sensed="string")
    cycles = find_cycles(as_reported(pack.read(30 * 3600), "string"), cell, 50, spec=spec)
    embedded.start("cloud")
    embedded.deliver("van", cycles)
    embedded.weighed()
    van, (mean_cell,) = embedded.rest.read("packs/van"), embedded.rest.items("packs/van/cells")
    assert 2 * mean_cell["capacity_std_ah"] / 50 < van["soh"] - 0.8 < 2 * van["soh_std"]
    post(embedded, "van", 40).raise_for_status()
    until(lambda: embedded.rest.read("packs/van")["soh_std"] < 0.01)


@pytest.mark.parametrize(
    ("capacity_ah", "detail"),
    [
        (1e9, "body.capacity_ah: Input should be less than or equal to 10000000."),
        ([40, 1e9], "body.capacity_ah.1: Input should be less than or equal to 10000000."),
        ({}, "body.capacity_ah: Input should be a valid number, or a valid list."),
    ],
)
def test_a_bad_capacity_is_refused_in_plain_words(embedded, capacity_ah, detail):
    embedded.start("cloud")
    embedded.mqtt.publish("van", "state", state_of(0.5, cells=2))
    until(lambda: embedded.rest.items("packs"))
    assert post(embedded, "van", capacity_ah).json()["detail"] == detail
