"""Labels, general models and the trainer's status, with the cloud and the trainer as processes."""

import signal
import time
from contextlib import closing

import numpy as np
import pytest
from sqlalchemy import select

from cellgauge.health.model import load_model
from cellgauge_store import models, tables, training
from cellgauge_store.database import Store
from tests.support.data import respecified, simulated_cycles
from tests.support.processes import until
from tests.support.service import cycles_of, in_service

TRUE_AH = 3.03
"""Of the laboratory cell whose model makes the voltages."""


@pytest.fixture(scope="module")
def deep():
    return cycles_of(in_service("samsung-30t", [0.99] * 4)[0], "nmc", 3.0, make="acme")


@pytest.fixture(scope="module")
def shallow():
    return cycles_of(in_service("samsung-30t", [0.5] * 5)[0], "nmc", 3.0, make="acme")


def status(system, model_type):
    return next(each for each in system.rest.items("trainer") if each["model_type"] == model_type)


def fitted_ah(system):
    with closing(Store(system.store_url)) as store, store.reading() as connection:
        return [each[0][0] for each in connection.execute(select(tables.cycles.c.fitted_ah)).scalars() if each]


def test_only_deep_cycles_are_labels_and_they_follow_a_correction(system, deep, shallow):
    system.start("cloud")
    for pack, cycles in {"deep": deep[:-2], "shallow": shallow}.items():
        system.deliver(pack, cycles)
        system.weighed()
    make, labels_ah = status(system, "nmc.acme"), fitted_ah(system)
    assert (make["packs"], make["labelled_packs"], make["labels"]) == (2, 1, len(labels_ah))
    assert labels_ah == pytest.approx(np.full(len(labels_ah), TRUE_AH), rel=0.04)

    system.deliver("deep", [respecified(deep[-2], rated_ah=1.0)])  # no fit of three times the rating is believed
    system.weighed()
    assert (fitted_ah(system), status(system, "nmc.acme")["labels"]) == ([], 0)
    system.deliver("deep", [respecified(deep[-1], cell_type="nca", family="nca", rated_ah=3.2)])
    system.weighed()
    assert status(system, "nca.acme")["labels"] >= len(labels_ah)
    assert np.median(fitted_ah(system)) == pytest.approx(TRUE_AH, rel=0.04)


def test_the_general_model_is_the_stores_and_can_be_rolled_back(embedded, shallow):
    shipped, newer = load_model("general-oxide").card.version, load_model("general-oxide")
    newer.card = newer.card.model_copy(update={"version": "newer"})
    embedded.start("cloud")
    with closing(Store(embedded.store_url)) as store, store.writing() as connection:
        models.register(connection, newer, "active", "given")
    for version in ("newer", shipped):
        embedded.rest.post(f"/api/v1/models/{version}/activate").raise_for_status()
        embedded.deliver(version, shallow)
        embedded.weighed()
        assert {each["model_version"] for each in embedded.rest.items(f"packs/{version}/soh")} - {None} == {version}


def test_model_types_come_in_pages_and_packs_with_no_make_are_counted(embedded, shallow):
    embedded.start("cloud")
    assert embedded.rest.read("trainer")["how_to_give_make"] is None
    for pack, make in {"a": "one", "b": "one", "c": "two", "d": "three", "e": None, "f": None}.items():
        embedded.deliver(pack, [respecified(shallow[0], make=make)])
    first = embedded.rest.read("trainer?limit=2")
    second = embedded.rest.read(f"trainer?limit=2&cursor={first['next']}")
    found = [(each["model_type"], each["packs"]) for each in first["items"] + second["items"]]
    assert (found, second["next"]) == ([("nmc.one", 2), ("nmc.three", 1), ("nmc.two", 1)], None)
    assert first["packs_without_make"] == 2
    assert "--make" in first["how_to_give_make"]


def test_the_status_follows_a_trainer_that_is_killed_and_one_that_finishes(deployed):
    system = deployed
    system.start("cloud")
    for seed, soh in enumerate((0.95, 0.8)):
        system.deliver(f"van-{seed}", simulated_cycles(seed, 30, cells=2, health=(soh, soh)))
    idle, before = system.rest.read("trainer"), status(system, "sim-nmc")
    assert (idle["running"], idle["seen_at"]) == (False, None)
    assert "cellgauge trainer" in idle["how_to_start"]
    assert 5 <= before["labels"] < before["labels_needed"] == 100
    assert (before["training"], before["last_attempt"]) == (None, None)

    slow = system.start("trainer", name="slow", train_min_labels=5, train_steps=1000)
    slow.until(lambda: (status(system, "sim-nmc")["training"] or {}).get("progress"))
    busy = system.rest.read("trainer")
    slow.stop(signal.SIGKILL)
    silent_s = time.monotonic() + training.SILENT_S
    assert (busy["running"], busy["how_to_start"], busy["items"][0]["labels_needed"]) == (True, None, 5)
    assert 0 < busy["items"][0]["training"]["progress"] < 1
    until(lambda: time.monotonic() > silent_s + 1 or not system.rest.read("trainer")["running"])
    assert not system.rest.read("trainer")["running"]
    assert status(system, "sim-nmc") == before | {"labels_needed": 5}

    quick = system.start("trainer", name="quick", train_min_labels=5, train_steps=10)
    attempt = quick.until(lambda: status(system, "sim-nmc")["last_attempt"])
    (model,) = (each for each in system.rest.items("models") if each["version"] == attempt["version"])
    assert (attempt["outcome"], attempt["reason"]) == (model["status"], model["reason"])
    assert status(system, "sim-nmc")["labels_needed"] >= before["labels"] + 5
    until(lambda: status(system, "sim-nmc")["training"] is None, 10)
    assert system.rest.read("trainer")["running"]
    assert quick.stop() == 0
    assert not system.rest.read("trainer")["running"]
