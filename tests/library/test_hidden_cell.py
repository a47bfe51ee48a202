"""The band of simulated strings whose SOH is about the mean cell's, because the BMS hides the weakest."""

import re

import numpy as np
import pytest

from benchmarks.extremes import as_reported
from cellgauge.cell.catalogue import load_cell
from cellgauge.health.hidden import HiddenCell
from cellgauge.health.installation import Installation
from cellgauge.health.tracker import Tracker
from cellgauge.offline.replay import find_cycles, track_health
from cellgauge.offline.results import soh_frame
from cellgauge.offline.soh import HealthHistory
from cellgauge.pack_spec import PackSpec
from cellgauge_sim.makes import FITTED, IRON_PHOSPHATE, MAKES, NICKEL_RICH
from cellgauge_sim.pack import SimulatedPack
from tests.library.test_string_tests import measure
from tests.support.reports import report_of

HEALTH = np.array([0.88, 0.885, 0.875, 0.89, 0.88, 0.81, 0.875, 0.885])


class String:
    """A string with one weak cell, balanced when full, after `hours` of use."""

    def __init__(self, number=FITTED, sensed="string", hours=48, health=HEALTH):
        make = MAKES[number]
        self.pack, self.cell = SimulatedPack(2, len(health), 0.2, make=make), load_cell(make.cell_type, make.rated_ah)
        self.pack.plant["health"], self.pack.plant["soc"] = health, 1 - 0.1 / health
        self.spec = PackSpec.of(self.cell, make.rated_ah, series=len(health), sensed=sensed)
        self.installation = Installation(self.spec)
        self.run(hours)

    def run(self, hours):
        self.samples = self.pack.read(hours * 3600)
        if self.spec.sensed != "cells":
            self.samples = as_reported(self.samples, self.spec.sensed)
        self.cycles = find_cycles(self.samples, self.cell, self.spec.rated_ah, spec=self.spec)
        self.rows = track_health(self.cycles, self.installation, None)

    @property
    def tracker(self):
        return self.installation.tracker

    @property
    def error(self):
        return abs(self.tracker.soh.min() - self.pack.plant["health"].min())


@pytest.mark.parametrize(("number", "sensed"), [(FITTED, "string"), (IRON_PHOSPHATE, "extremes")])
def test_the_packs_band_holds_the_weak_cell_that_the_entries_bands_miss(number, sensed):
    string = String(number, sensed, 72)
    assert 2 * string.tracker.soh_std.max() < string.error < 2 * string.tracker.pack_soh_std
    assert "The band allows for that" in string.installation.basis().note


def test_more_cycles_do_not_narrow_it_and_the_mean_cell_stays_well_known():
    string = String()
    string.run(200)
    assert string.error < 2 * string.tracker.pack_soh_std
    assert string.tracker.soh[0] == pytest.approx(string.pack.plant["health"].mean(), abs=0.015)
    assert max(string.installation.capacity().capacity_std_ah) < 0.015 * string.spec.rated_ah


def test_the_table_the_sentence_and_the_report_give_the_packs_band():
    string = String()
    sentence = HealthHistory(string.installation, string.rows).in_words
    report = report_of(string.samples, string.cell, series=len(HEALTH), sensed="string")
    said = float(re.search(r"deviation ([\d.]+)", sentence)[1]) / 100
    for std in (soh_frame(string.rows, string.spec)["soh_std"][-1], said, report.soh_std):
        assert string.error < 2 * std < 0.1


def test_a_test_narrows_it_and_it_still_holds_when_cycles_lift_the_soh_again():
    string = String()
    measure(string.installation, string.pack.plant["health"].min())
    assert max(string.error, string.tracker.pack_soh_std) < 0.01
    string.installation = Installation(string.spec, Tracker.model_validate_json(string.tracker.model_dump_json()))
    string.run(72)
    assert 0.03 < string.error < 2 * string.tracker.pack_soh_std


def test_a_discharge_of_the_whole_capacity_narrows_it_until_time_passes_or_a_cell_is_replaced():
    string = String()
    tracker, last = string.tracker, string.cycles[-1]
    whole = last.model_copy(update={"charge_ah": 0, "discharge_ah": tracker.soh[0] * tracker.rated_ah})
    tracker.add_cycle(whole, None, anchored=False)
    assert tracker.pack_soh_std < 0.015
    later = tracker.model_copy(deep=True)
    later.add_cycle(last.model_copy(update={"discharge_ah": 0, "end_s": last.end_s + 100 * 86400}), None)
    assert later.hidden_std > 0.03
    string.installation.replace_cells([1], last.end_s)
    assert tracker.hidden.counted_ah == 0


@pytest.mark.parametrize(("sensed", "cells"), [("cells", 8), ("string", 1), ("extremes", 8)])
def test_nothing_is_added_where_an_entry_follows_the_weakest_cell(sensed, cells):
    string = String(sensed=sensed, hours=24, health=HEALTH[:cells])
    assert string.tracker.is_known
    assert string.tracker.pack_soh_std == string.tracker.soh_std[string.tracker.soh.argmin()]
    assert "weakest" not in string.installation.basis().note


def test_the_allowance_ends_when_every_cell_comes_to_be_sensed():
    string = String(hours=24)
    assert Installation(string.spec.model_copy(update={"sensed": "cells"}), string.tracker).tracker.hidden_std == 0


def test_a_learnt_oxide_that_reports_extremes_says_that_its_band_may_miss():
    assert "The band may not cover that" in String(NICKEL_RICH, "extremes").installation.basis().note


def test_the_allowance_is_the_rms_of_the_documented_densities():
    rng = np.random.default_rng(0)
    prior = 100 * rng.exponential(0.015 * np.sqrt(2 * np.log(16)), 400_000)
    for counted_ah, lacking_ah in ((50, prior), (97, rng.uniform(0, 3, 400_000))):
        rms_ah = np.sqrt(np.mean(lacking_ah**2))
        assert HiddenCell(series=16, counted_ah=counted_ah).std_ah(100) == pytest.approx(rms_ah, rel=0.01)
