import threading
import tracemalloc
from contextlib import closing

import numpy as np
import pytest

from cellgauge.cell.catalogue import load_cell
from cellgauge.health.model import load_model
from cellgauge.messages import CycleSummary
from cellgauge.offline.replay import find_cycles
from cellgauge_service.settings import TrainerSettings
from cellgauge_sim.pack import SimulatedPack
from cellgauge_store import cycles, interventions, labels, models, packs, training
from cellgauge_store.database import Store
from cellgauge_store.paging import Page
from cellgauge_trainer.service import Trainer
from cellgauge_trainer.soh import from_store
from tests.support.data import as_of_release_1, respecified, simulated_cycles

HEALTH = {"a": 0.95, "b": 0.75, "c": 0.85}
ACME = {"cell_type": "nmc", "family": "nmc", "make": "acme"}


@pytest.fixture(scope="module")
def fleet():
    return {name: simulated_cycles(ord(name), 30, cells=2, health=(soh, soh)) for name, soh in HEALTH.items()}


def fill(store, fleet, copy=0):
    with store.writing() as connection:
        for name, summaries in fleet.items():
            for summary in summaries:
                again = summary.model_copy(update={"key": f"{summary.key}-{copy}"})
                cycles.add(connection, name, again, again.model_dump_json().encode())


@pytest.fixture
def store(tmp_path, fleet):
    with closing(Store(f"sqlite:///{tmp_path}/a.sqlite")) as store:
        store.migrate()
        fill(store, fleet)
        with store.writing() as connection:
            models.register(connection, load_model("sim-nmc"), "active", "shipped")
        yield store


def statuses(store):
    with store.reading() as connection:
        rows = models.listed(connection, Page(100, None))
    return [row.status for row in sorted(rows, key=lambda row: row.registered_at)]


def examples_in(store, model_type="sim-nmc"):
    with store.reading() as connection:
        return from_store.examples_from_store(connection, model_type)[0]


def add_packs(store, summaries, **specs):
    fill(store, {name: [respecified(each, **spec) for each in summaries] for name, spec in specs.items()})


def add_tests(store, *names):
    with store.writing() as connection:
        for name in names:
            interventions.add_test(connection, packs.find(connection, name), [47.0, 47.0], 0.25)


def attempts(store):
    with store.reading() as connection:
        return training.last_attempts(connection)


def train_makes(store):
    """All but the fixture's packs."""
    with store.writing() as connection:
        training.note_attempt(connection, "sim-nmc", 1000, "refused", "")
    Trainer(store, TrainerSettings(train_min_labels=1, train_steps=10), threading.Event()).train_due()
    return attempts(store)


def pools(store):
    """The packs that would be trained on together, apart from the fixture's."""
    with store.reading() as connection:
        names = labels.counts(connection).keys() - {"sim-nmc"}
    return {name: examples_in(store, name).groups for name in names}


def test_it_waits_for_labels_refuses_a_worse_model_and_does_not_try_again_on_the_same(store, caplog):
    caplog.set_level("INFO")
    Trainer(store, TrainerSettings(train_min_labels=1000), threading.Event()).train_due()
    assert statuses(store) == ["active"]
    for _ in range(2):
        Trainer(store, TrainerSettings(train_min_labels=5, train_steps=10), threading.Event()).train_due()
    assert statuses(store) == ["active", "refused"]
    assert caplog.text.count("training on") == 1


def test_a_verdict_against_a_model_that_was_replaced_meanwhile_is_dropped(store):
    other = load_model("sim-nmc")
    other.card = other.card.model_copy(update={"version": "other"})

    class Meddling(threading.Event):
        def is_set(self):
            with store.writing() as connection:
                models.register(connection, other, "active", "given")
            return False

    Trainer(store, TrainerSettings(train_min_labels=5, train_steps=10), Meddling()).train_due()
    assert statuses(store) == ["inactive", "active"]
    assert (attempts(store)["sim-nmc"].outcome, attempts(store)["sim-nmc"].labels) == ("failed", 0)


def test_labels_are_the_measured_capacities_and_a_wrong_test_does_not_spoil_them(store):
    with store.writing() as connection:
        interventions.add_test(connection, packs.find(connection, "a"), [30.0, None], 0.25)
    examples = examples_in(store)
    assert examples.groups == list(HEALTH)
    assert examples.soh == pytest.approx([HEALTH[name] for name in examples.group], abs=0.03)


def test_a_posted_test_labels_a_pack_that_has_no_anchors(store, fleet):
    unmeasured = {"measured_ah": [None] * 2, "measured_std_ah": [None] * 2}
    fill(
        store,
        {"d": [each.model_copy(update={"cells": each.cells.model_copy(update=unmeasured)}) for each in fleet["a"]]},
    )
    assert "d" not in examples_in(store).groups
    with store.writing() as connection:
        interventions.add_test(connection, packs.find(connection, "d"), [47.0, None], 0.25)
    examples = examples_in(store)
    assert set(examples.soh[examples.group == "d"].round(6)) == {0.94}


def test_a_test_of_the_string_labels_only_its_weakest_cell(store):
    """The third of twelve cells is not among the eight that are spread evenly along the string."""
    pack = SimulatedPack(4, cells=12)
    pack.plant["health"] = np.where(np.arange(12) == 2, 0.8, np.linspace(0.86, 0.92, 12))
    unmeasured = {"measured_ah": [None] * 12, "measured_std_ah": [None] * 12}
    summaries = find_cycles(pack.read(30 * 3600), load_cell("sim-nmc"), 50)
    fill(
        store,
        {"d": [each.model_copy(update={"cells": each.cells.model_copy(update=unmeasured)}) for each in summaries]},
    )
    with store.writing() as connection:
        number = interventions.add_test(connection, packs.find(connection, "d"), 40.0, 0.25)
    examples = examples_in(store)
    labelled = examples[examples.group == "d"]
    assert set(labelled.soh.round(6)) == {0.8}

    with store.writing() as connection:
        interventions.withdraw(connection, interventions.load(connection, number))
        interventions.add_test(connection, packs.find(connection, "d"), [None, None, 40.0] + [None] * 9, 0.25)
    examples = examples_in(store)
    np.testing.assert_array_equal(labelled.curves.voltage_v, examples[examples.group == "d"].curves.voltage_v)


def test_anchors_that_were_read_off_a_stand_in_or_a_prior_are_no_labels(store, fleet):
    old = [CycleSummary.model_validate(as_of_release_1(each) | {"cell_type": "nmc"}) for each in fleet["b"]]
    fill(store, {"old": old, "upgraded": old[:-1]})
    prior = {"cell_type": "nmc", "family": "nmc", "make": "acme"}
    add_packs(store, fleet["b"][-1:], upgraded=prior)
    add_packs(store, fleet["b"], new=prior)
    assert pools(store) == {}
    add_tests(store, "upgraded", "new")
    assert set(examples_in(store, "nmc.acme").soh.round(6)) == {0.94}


def test_packs_of_one_make_are_pooled_and_those_of_one_chemistry_are_not(store, fleet):
    nmc, lfp = ({"cell_type": family, "family": family} for family in ("nmc", "lfp"))
    acme = {"make": "acme"}
    add_packs(store, fleet["a"], d=nmc, e=nmc, f=nmc | acme, g=nmc | acme, h=nmc | {"make": "other"}, i=lfp | acme)
    add_tests(store, *"defghi")
    assert pools(store) == {"nmc.acme": ["f", "g"], "nmc.other": ["h"], "lfp.acme": ["i"]}


@pytest.mark.parametrize(("cell", "is_rival"), [({"cell_type": "mine"}, True), (ACME, False)])
def test_a_model_given_for_a_cell_file_is_the_rival_of_a_makes_first_and_one_for_a_chemistry_is_not(
    store, fleet, cell, is_rival
):
    given, spec = load_model("sim-nmc"), cell | {"make": "acme"}
    given.card = given.card.model_copy(update={"version": "given", "cell_type": cell["cell_type"]})
    add_packs(store, fleet["a"], d=spec, e=spec)
    add_tests(store, *"de")
    with store.writing() as connection:
        models.register(connection, given, "active", "given")
    assert (" for given, " in train_makes(store)[f"{cell['cell_type']}.acme"].reason) == is_rival


def test_two_packs_get_a_model_that_starts_from_the_stores_general_one_and_must_beat_it(store, fleet):
    general = load_model("general-oxide")
    general.card = general.card.model_copy(update={"version": "rolled-back-to"})
    with store.writing() as connection:
        models.register(connection, general, "active", "given")
    add_packs(store, fleet["a"], d=ACME, e=ACME)
    add_tests(store, "d")
    assert "nmc.acme" not in train_makes(store)
    add_tests(store, "e")
    attempt = train_makes(store)["nmc.acme"]
    assert " for rolled-back-to, " in attempt.reason
    with store.reading() as connection:
        assert models.load(connection, attempt.version).card.tuned_from == "rolled-back-to"


def test_a_model_is_for_the_rating_of_one_cell_and_learns_from_no_pack_of_another(store, fleet):
    add_packs(store, fleet["a"], d=ACME | {"parallel": 2}, e=ACME | {"rated_ah": 75.0}, f=ACME | {"rated_ah": 56.0})
    add_tests(store, *"def")
    with store.reading() as connection:
        examples, rated_ah = from_store.examples_from_store(connection, "nmc.acme")
    assert (examples.groups, rated_ah) == (["d", "e"], 25)


def test_an_attempt_that_fails_says_why_and_holds_up_no_other_make(store, fleet):
    other = ACME | {"make": "other"}
    add_packs(store, fleet["a"], d=ACME, e=ACME | {"rated_ah": 56.0}, f=other, g=other)
    add_tests(store, *"defg")
    found = train_makes(store)
    assert (found["nmc.acme"].outcome, found["nmc.acme"].labels) == ("failed", 2)
    assert "the model's rating" in found["nmc.acme"].reason
    assert found["nmc.other"].version


def test_a_fitted_capacity_is_a_label_also_after_the_chemistry_was_corrected(store, fleet):
    add_packs(store, fleet["a"][:-1], d=ACME)
    add_packs(store, fleet["a"][-1:], d=ACME | {"cell_type": "nca", "family": "nca"})
    with store.writing() as connection:
        first = cycles.listed(connection, "d", Page(1))[0]
        labels.put_fitted(connection, first.id, (np.array([47.0, np.nan]), np.array([0.3, np.nan])))
    assert set(examples_in(store, "nca.acme").soh.round(6)) == {0.94}


def test_memory_does_not_grow_with_the_store(store, fleet, monkeypatch):
    monkeypatch.setattr(from_store, "MAX_EXAMPLES", 60)
    peaks = []
    for copies in (range(1, 2), range(2, 30)):
        for copy in copies:
            fill(store, fleet, copy)
        examples_in(store)
        tracemalloc.start()
        assert 20 < len(examples_in(store)) <= 60
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert np.divide(*peaks) > 0.8
