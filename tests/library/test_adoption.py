"""A learnt cell is checked, swapped in without a jump, and given up if it predicts voltage worse than the last."""

import numpy as np
import pytest

from cellgauge import CellgaugeError
from cellgauge.cell.catalogue import load_cell
from cellgauge.cell.schema import Cell
from cellgauge.estimation.gauge import Gauge
from cellgauge.messages import CapacityCells, LearntCell
from cellgauge.pack_spec import PackSpec
from tests.support.data import measured, modelled, needs_data, profile
from tests.support.filters import feed

TRUE = load_cell("samsung-30t")
RATED_AH = 3.0
TRIP = profile((600, 0), *[(200, -3), (40, 1), (60, 0)] * 15, step_s=5)


def gauge_of(family="nmc", rated_ah=RATED_AH, filter_name="default", cells=1, **known):
    cell = load_cell(family, rated_ah)
    return Gauge(cell, cells, filter_name, spec=PackSpec.of(cell, **{"series": cells} | known))


def changed(cell=TRUE, ocv=lambda volts: volts, ohm_times=1.0, **fields):
    table = cell.model_dump() | {"networks": {}} | fields
    table["ocv"]["voltage_v"] = ocv(np.array(cell.ocv.voltage_v)).tolist()
    for branch in table["branches"]:
        branch["resistance_ohm"] = (ohm_times * np.array(branch["resistance_ohm"])).tolist()
    return Cell.model_validate(table)


def learnt(revision, cell=TRUE):
    return LearntCell(revision=revision, cell=cell)


@pytest.fixture(scope="module")
def trip():
    return modelled(TRUE, *TRIP, 0.95)


@pytest.mark.parametrize("filter_name", ["default", "counting", "ekf", "dekf", "srckf"])
def test_soc_does_not_jump_when_the_cell_is_swapped(trip, filter_name):
    gauge, half = gauge_of(filter_name=filter_name), len(trip[0]) // 2
    gauge.run(trip[0][:half])
    before = gauge.soc
    gauge.adopt(learnt(1))
    assert (gauge.cell_revision, gauge.cell, gauge.soc) == (1, TRUE, before)
    assert np.abs(np.diff([before[0], *gauge.run(trip[0][half : half + 20]).soc[:, 0]])).max() < 0.01


@pytest.mark.parametrize(
    ("cell", "reason"),
    [
        (changed(capacity_ah=300), "300 Ah is not plausible"),
        (changed(ocv=lambda volts: 2 * volts), "its OCV runs from"),
        (changed(ocv=lambda volts: 0 * volts + 3.7), "its OCV runs from 3.7 to 3.7"),
        (changed(max_voltage_v=3.0), "outside its own voltage limits"),
        (changed(ohm_times=1000), "its resistance is"),
        (changed(tuning={"default": {"nonsense": 1}}), "no setting nonsense"),
        (changed(tuning={"default": {"noise_v": 1e200}}), "gives no number"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_an_implausible_cell_is_refused_with_the_reason_and_changes_nothing(trip, cell, reason):
    gauge = gauge_of()
    with pytest.raises(CellgaugeError, match=reason):
        gauge.adopt(learnt(1, cell))
    assert (gauge.cell_revision, gauge.offered_revision) == (0, 0)
    np.testing.assert_array_equal(gauge.run(trip[0]).soc, gauge_of().run(trip[0]).soc)


def test_an_old_worn_pack_is_plausible_and_only_a_newer_revision_is_taken():
    gauge = gauge_of()
    gauge.adopt(learnt(3, worn := changed(load_cell("nmc", RATED_AH), ohm_times=11, capacity_ah=0.25 * RATED_AH)))
    gauge.adopt(learnt(2))
    assert (gauge.cell_revision, gauge.cell) == (3, worn)
    with pytest.raises(CellgaugeError, match="set not to learn"):
        gauge_of(learn=False).adopt(learnt(1))


@needs_data
def test_on_a_measured_drive_the_cells_own_fit_stays_and_another_chemistrys_is_given_up():
    samples, table = measured("drive/samsung_30t/25C/udds")
    gauge, third = gauge_of(), len(samples) // 3
    gauge.adopt(learnt(1))
    gauge.run(samples[:third])
    gauge.adopt(learnt(2, changed(load_cell("a123-lfp").scaled_to(RATED_AH))))
    assert gauge.cell_revision == 2
    soc = gauge.run(samples[third:]).soc[-1, 0]
    assert (gauge.cell_revision, gauge.offered_revision, gauge.cell) == (1, 2, TRUE)
    assert "Learnt cell 2 was given up: it missed the voltage by" in gauge.notes.pop()
    assert soc == pytest.approx(1 + table.ah.iloc[-1] / 3.033, abs=0.05)


def test_a_trial_ends_at_the_same_sample_however_it_is_cut_or_restarted(trip):
    def started():
        gauge = gauge_of()
        gauge.adopt(learnt(1, changed(ohm_times=6)))
        return gauge

    whole, gauge, parts = started(), started(), []
    for first in range(0, len(trip[0]), 97):
        parts.append(gauge.run(trip[0][first : first + 97]).soc)
        snapshot, gauge = gauge.snapshot(), gauge_of()
        gauge.restore(snapshot)
    np.testing.assert_allclose(np.concatenate(parts), whole.run(trip[0]).soc, atol=1e-9)
    assert whole.cell_revision == gauge.cell_revision == 0


@pytest.mark.parametrize(
    ("corrected", "revision"),
    [({"rated_ah": 3.24}, 1), ({"rated_ah": 4.8}, 1), ({"cells": 2}, 1), ({"family": "nca"}, 0), ({"full_v": 4.1}, 0)],
    ids=str,
)
def test_field_fault_32_measured_ampere_hours_outlast_a_corrected_spec(trip, corrected, revision):
    old, new = gauge_of(), gauge_of(**corrected)
    old.adopt(learnt(1))
    old.apply(CapacityCells(capacity_ah=[2.9], capacity_std_ah=[0.03], soh=[2.9 / RATED_AH]))
    old.run(trip[0])
    new.restore(old.snapshot())
    assert set(new.capacity_ah) == {2.9}
    assert new.soh == pytest.approx(2.9 / corrected.get("rated_ah", RATED_AH))
    assert new.cell_revision == revision


def test_a_capacity_that_is_only_the_prior_gives_no_soh_and_follows_a_corrected_rating():
    old, new = gauge_of(), gauge_of(rated_ah=4.8)
    old.apply(CapacityCells(capacity_ah=[2.8], capacity_std_ah=[0.45], soh=[2.8 / RATED_AH]))
    new.restore(old.snapshot())
    assert (old.soh, new.soh, new.capacity_ah) == (None, None, 4.8)


def test_with_only_the_strings_voltage_energy_and_power_are_the_whole_packs(trip):
    samples, cycles = trip[0], []
    string = gauge_of("samsung-30t", series=91, sensed="string")
    one = gauge_of("samsung-30t")
    string.run(samples, cycles.append)
    one.run(samples)
    cycles.append(string.detector.finish())
    out_wh = -91 * (samples.current_a.clip(max=0) * samples.voltage_v[:, 0]).sum() * 5 / 3600
    assert sum(cycle.discharge_wh for cycle in cycles) == pytest.approx(out_wh, rel=0.01)
    assert 3.0 < string.pack.usable_wh / string.pack.usable_ah / 91 < 3.7
    assert string.pack.usable_ah == one.pack.usable_ah
    limit = string.pack.power_limits[0]
    assert 2.5 <= limit.discharge_w / limit.discharge_a / 91 < limit.charge_w / limit.charge_a / 91 <= 4.21


@pytest.mark.parametrize(
    "change",
    [lambda gauge: gauge.adopt(learnt(1)), Gauge.start_afresh, lambda gauge: gauge.forget_battery(0)],
    ids=["adopt", "start_afresh", "forget_battery"],
)
def test_single_steps_follow_a_change_of_the_gauge_as_blocks_do(trip, change):
    stepped, in_blocks, before, after = gauge_of(), gauge_of(), trip[0][:150], trip[0][150:200]
    feed(stepped, before)
    in_blocks.run(before)
    change(stepped)
    change(in_blocks)
    np.testing.assert_array_equal(feed(stepped, after), in_blocks.run(after).soc)
