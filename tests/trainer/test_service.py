import threading
import tracemalloc
from contextlib import closing

import numpy as np
import pytest

from cellgauge.health.model import load_model
from cellgauge_service.settings import TrainerSettings
from cellgauge_store import cycles, models, packs, record
from cellgauge_store.database import Store
from cellgauge_store.paging import Page
from cellgauge_trainer.service import Trainer
from cellgauge_trainer.soh import from_store
from tests.support.data import simulated_cycles

HEALTH = {"a": 0.95, "b": 0.75, "c": 0.85}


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


def examples_in(store):
    with store.reading() as connection:
        return from_store.examples_from_store(connection, "sim-nmc")[0]


def test_it_waits_for_labels_refuses_a_worse_model_and_does_not_try_again_on_the_same(store, caplog):
    caplog.set_level("INFO")
    Trainer(store, TrainerSettings(train_min_labels=1000), threading.Event()).look()
    assert statuses(store) == ["active"]
    for _ in range(2):
        Trainer(store, TrainerSettings(train_min_labels=5, train_steps=10), threading.Event()).look()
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

    Trainer(store, TrainerSettings(train_min_labels=5, train_steps=10), Meddling()).look()
    assert statuses(store) == ["inactive", "active"]
    with store.reading() as connection:
        assert models.label_counts(connection)["sim-nmc"][1] == 0


def test_labels_are_the_measured_capacities_and_a_wrong_test_does_not_spoil_them(store):
    with store.writing() as connection:
        record.add_test(connection, packs.find(connection, "a"), [30.0, None], 0.25)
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
        record.add_test(connection, packs.find(connection, "d"), [47.0, None], 0.25)
    examples = examples_in(store)
    assert set(examples.soh[examples.group == "d"].round(6)) == {0.94}


def test_memory_does_not_grow_with_the_store(store, fleet, monkeypatch):
    monkeypatch.setattr(from_store, "MOST_EXAMPLES", 60)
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
