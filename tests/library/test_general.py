"""The general models beside the learner, on simulated service of cells whose make neither has seen."""

import numpy as np
import pytest

from cellgauge.cell.catalogue import load_cell
from cellgauge.health.installation import Installation
from cellgauge.health.model import GENERAL, load_model
from cellgauge.health.tracker import Tracker
from tests.support.service import LIBRARY, cycles_of, in_service

NMC, LFP = load_cell("samsung-30t"), load_cell("a123-lfp")
RATED_AH, SOH = NMC.capacity_ah / 0.85, 0.85
NETWORKS = {"cnn-gru-am", "soh-net"}


@pytest.fixture(scope="module")
def shallow():
    return in_service(NMC, [0.5, 0.6, 0.45, 0.55] * 2)[0]


def follow(samples, family="nmc", rated_ah=RATED_AH, model=None, **known):
    """The installation, and the evidence of each cycle."""
    cycles = cycles_of(samples, family, rated_ah, **known)
    installation = Installation(cycles[0].spec, library=LIBRARY)
    return installation, [installation.add_cycle(cycle, model) for cycle in cycles]


@pytest.mark.parametrize(("cell", "family"), [(NMC, "nmc"), (NMC, "auto"), (LFP, "lfp"), (LFP, "auto")])
def test_a_chemistry_and_a_rating_are_all_that_the_networks_need(cell, family):
    installation, found = follow(in_service(cell, [0.5, 0.6, 0.55])[0], family, cell.capacity_ah / SOH)
    spoken = [each for each in found if set(each.sources) >= NETWORKS]
    assert len(spoken) >= len(found) / 2
    assert spoken[-1].model_version == load_model(GENERAL[cell is LFP]).card.version
    for track in (installation.tracker.networks, installation.tracker):
        assert abs(track.soh[0] - SOH) < min(2 * track.soh_std[0], 0.1)
    assert "the networks' reading" in installation.basis().note


def test_the_same_voltages_are_not_counted_twice(shallow):
    tracker = follow(shallow)[0].tracker
    cycles = cycles_of(shallow, "nmc", RATED_AH)
    alone = Installation(cycles[0].spec, library=LIBRARY)
    for cycle in cycles:
        alone.add_cycle(cycle, general=lambda _: None)
    assert (tracker.main.soh, tracker.main.soh_std) == (alone.tracker.soh, alone.tracker.soh_std)
    assert min(tracker.main.soh, tracker.networks.soh) < tracker.soh < max(tracker.main.soh, tracker.networks.soh)
    assert tracker.soh_std >= min(tracker.main.soh_std, tracker.networks.soh_std)


def test_hundreds_of_like_cycles_leave_a_general_model_as_unsure_as_a_few(shallow):
    installation, _ = follow(shallow)
    first_std, installation.learner._is_due = installation.tracker.networks.soh_std[0], lambda: False
    for cycle in cycles_of(shallow, "nmc", RATED_AH) * 40:
        installation.add_cycle(cycle)
    assert installation.tracker.networks.soh_std[0] > 0.85 * first_std


def test_tracks_that_disagree_widen_the_band(shallow):
    tracker = follow(shallow)[0].tracker
    agreeing_std, tracker.networks.state[0][0] = tracker.soh_std[0], tracker.main.soh[0] + 0.3
    assert tracker.soh_std[0] > 1.5 * agreeing_std


def test_a_capacity_test_settles_both_tracks(shallow):
    installation, _ = follow(shallow)
    installation.add_test(np.array([0.7 * RATED_AH]), 0.005 * RATED_AH)
    assert installation.tracker.soh == pytest.approx([0.7], abs=0.003)
    assert installation.tracker.soh_std < 0.01


def test_only_a_discharge_to_empty_is_a_label_and_then_the_networks_count_for_less(shallow):
    (never, unlabelled), (deep, found) = follow(shallow), follow(in_service(NMC, [0.6, 0.99, 0.6, 0.99])[0])
    assert not any(each.measured for each in unlabelled)
    labels = np.array([each.measured for each in found if each.measured])
    assert labels[:, 0] == pytest.approx(NMC.capacity_ah, rel=0.025)
    assert deep.basis().network_weight < min(never.basis().network_weight, 0.3)


@pytest.mark.parametrize(
    ("family", "rated_ah", "why"),
    [
        ("lfp", RATED_AH, "has not confirmed the chemistry"),
        ("nmc", RATED_AH / 2.5, "has not confirmed the chemistry and the rating"),
        ("lmo", RATED_AH, "manganese spinel"),
    ],
)
def test_they_abstain_on_a_pack_that_is_not_what_they_know(shallow, family, rated_ah, why):
    _, found = follow(shallow, family, rated_ah)
    assert not any(NETWORKS & set(each.sources) for each in found)
    assert why in found[-1].notes[-1]


def test_they_abstain_in_a_cold_that_they_have_not_seen():
    _, found = follow(in_service(NMC, [0.5, 0.5], celsius=-18)[0])
    assert not any(NETWORKS & set(each.sources) for each in found)


def test_their_answer_is_for_the_owners_own_window(shallow):
    whole, reserved = (follow(shallow, empty_v=empty_v)[0].tracker.networks for empty_v in (None, 3.5))
    assert reserved.soh[0] == pytest.approx(0.78 * SOH, abs=0.05)  # this cell holds 22 % below 3.5 V
    assert whole.soh[0] > 1.1 * reserved.soh[0]


def test_a_model_of_another_rating_gives_way_to_the_general_one(shallow):
    _, found = follow(shallow, model=load_model("nasa-18650"))
    assert f"is for cells of 2 Ah, not {RATED_AH:g}" in found[-2].notes[-1]
    assert {each.model_version for each in found} - {None} == {load_model(GENERAL[False]).card.version}


@pytest.mark.parametrize(("rated_ah", "counted_ah"), [(2, 2), (2.04, 2), (8.1, 8), (3, None), (1, None)])
def test_a_model_serves_its_cell_alone_or_in_parallel(rated_ah, counted_ah):
    assert load_model("nasa-18650").rating_for(rated_ah) == counted_ah


def test_both_tracks_are_stored_and_follow_a_corrected_rating(shallow):
    tracker = follow(shallow)[0].tracker
    again = Tracker.model_validate_json(tracker.model_dump_json())
    assert again.rescaled_to(1, 2 * RATED_AH).soh == pytest.approx(tracker.soh / 2, abs=0.003)
    assert again.rescaled_to(3, RATED_AH).soh == pytest.approx([tracker.soh[0]] * 3)


def test_a_tracker_of_version_2_keeps_its_ampere_hours():
    track = {"state": [[45, 0, 0]], "covariance": [np.diag([1, 0.01, 0]).tolist()], "usual": [(0, 0)]}
    tracker = Tracker.model_validate(track | {"format_version": 2, "rated_ah": 50, "lean": {"anchors": [0]}})
    assert tracker.is_known
    assert (tracker.soh[0], tracker.soh_std[0]) == pytest.approx((0.9, 0.02), abs=0.001)


@pytest.mark.parametrize("name", GENERAL.values())
def test_no_cell_that_is_kept_for_scoring_was_trained_on(name):
    assert not {"C", "E", "H", "B0005", "CS2_35"} & set(load_model(name).card.trained_on)
