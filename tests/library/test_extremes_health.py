"""The SOH of simulated strings that have a cell file and report only their extremes."""

from dataclasses import replace

import numpy as np
import pytest

from cellgauge.cell.catalogue import load_cell
from cellgauge.health.extremes import Deficit
from cellgauge.health.installation import Installation
from cellgauge.health.tracker import Tracker
from cellgauge.messages import CycleSummary
from cellgauge.offline.replay import find_cycles
from cellgauge.pack_spec import PackSpec
from cellgauge_sim.pack import SimulatedPack
from tests.library.test_string_tests import HEALTH, measure, use
from tests.support.reports import as_extremes

CELL = load_cell("sim-nmc", 50)
SPEC = PackSpec.of(CELL, 50, series=len(HEALTH), sensed="extremes")
STARTING_SOC = {
    "at the top": 1 - 0.1 / HEALTH,
    "in the middle": 0.5 + 0.3 / HEALTH,
    "at the bottom": 0.7 / HEALTH,
    # The weak cell is neither the lowest nor the highest, at any SOC.
    "not at all": np.array([0.8, 0.72, 0.8, 0.88, 0.8, 0.82, 0.8, 0.8]),
}
"""By where the string is balanced."""


def new_pack(balanced="in the middle", health=HEALTH):
    pack = SimulatedPack(2, len(HEALTH), 0.2)
    pack.plant["health"], pack.plant["soc"] = health, STARTING_SOC[balanced]
    return pack


def run(pack, hours=48):
    return find_cycles(as_extremes(pack.read(hours * 3600)), CELL, 50, spec=SPEC)


def after(cycles):
    installation = Installation(SPEC)
    use(installation, cycles)
    return installation


def error_and_std(installation, pack):
    return abs(installation.tracker.soh.min() - pack.plant["health"].min()), installation.tracker.pack_soh_std


@pytest.mark.parametrize(
    ("balanced", "limit"), [("at the top", 0.01), ("at the bottom", 0.01), ("in the middle", 0.02)]
)
def test_the_soh_of_a_balanced_string_is_its_weakest_cells(balanced, limit):
    pack = new_pack(balanced)
    installation = after(CycleSummary.decode(each.encode()) for each in run(pack))
    error, std = error_and_std(installation, pack)
    assert error < min(limit, 2 * std)
    assert std < 1.5 * limit
    assert installation.tracker.soh[0] == pytest.approx(pack.plant["health"].mean(), abs=0.01)


def test_a_weak_cell_that_imbalance_hides_stays_in_the_band_however_long_the_pack_is_used():
    pack = new_pack("not at all")
    installation = after(run(pack))
    early_std = installation.tracker.pack_soh_std
    use(installation, run(pack, 200))
    error, std = error_and_std(installation, pack)
    assert error < 2 * std
    assert std > 0.9 * early_std


def test_imbalance_is_not_taken_for_lost_capacity():
    pack = new_pack("not at all", health=0.88)
    error, std = error_and_std(after(run(pack)), pack)
    assert error < min(0.04, 2 * std)  # the cells' SOC is 16 points apart


def test_later_cycles_keep_what_a_test_of_the_string_has_shown():
    pack = new_pack("not at all")
    installation = after(run(pack))
    measure(installation, pack.plant["health"].min())
    installation = Installation(SPEC, Tracker.model_validate_json(installation.tracker.model_dump_json()))
    use(installation, run(pack))
    error, std = error_and_std(installation, pack)
    assert error < 0.01
    assert std < 0.015


@pytest.mark.parametrize("tested", ["before", "after"])
@pytest.mark.parametrize("cells", [[5], slice(None)], ids=["one cell", "every cell"])
def test_a_sudden_loss_is_followed_and_counted_once(cells, tested):
    pack = new_pack("at the top")
    installation = after(run(pack))
    if tested == "before":
        measure(installation, pack.plant["health"].min())
    pack.plant["health"][cells] -= 0.1
    pack.plant["soc"] = 1 - 0.1 / pack.plant["health"]
    if tested == "after":
        measure(installation, pack.plant["health"].min())
        assert max(error_and_std(installation, pack)) < 0.01
    use(installation, run(pack, 24))
    error, std = error_and_std(installation, pack)
    assert error < min(0.02, 2 * std)


def test_the_summaries_of_an_earlier_agent_give_a_band_that_holds_the_weakest_cell():
    pack = new_pack()
    cycles = [CycleSummary.model_validate(each.model_dump(exclude={"weakest_ah"})) for each in run(pack)]
    error, std = error_and_std(after(cycles), pack)
    assert error < 2 * std


def test_extremes_that_are_not_read_bound_nothing():
    samples = as_extremes(new_pack().read(24 * 3600))
    voltage_v = samples.voltage_v.copy()
    voltage_v[100:, 1] = np.nan
    cycles = find_cycles(replace(samples, voltage_v=voltage_v), CELL, 50, spec=SPEC)
    assert any(each.cells.measured_ah[0] for each in cycles)
    assert not any(each.weakest_ah for each in cycles)


def test_the_weakest_cells_capacity_stays_when_every_cell_comes_to_be_sensed():
    tracker = after(run(new_pack())).tracker
    sensed = Installation(SPEC.model_copy(update={"sensed": "cells"}), tracker).tracker
    assert sensed.soh == pytest.approx([tracker.soh.min()] * len(HEALTH))
    assert sensed.pack_soh_std == pytest.approx(tracker.pack_soh_std)


@pytest.mark.parametrize("most", [0.021, 0.06, 0.5])
def test_the_deficit_is_that_of_the_documented_density_between_its_bounds(most):
    drawn = 0.02 + np.random.default_rng(0).exponential(0.015 * np.sqrt(2 * np.log(16)), 400_000)
    drawn = drawn[drawn < most]
    assert Deficit(series=16, least=0.02, most=most).estimate() == pytest.approx((drawn.mean(), drawn.var()), rel=0.03)
