"""Forecasts from a pack's siblings, by the real service."""

from contextlib import closing

import numpy as np
import pytest

from cellgauge_store import packs, siblings
from cellgauge_store.database import Store
from tests.support.data import respecified, simulated_cycles
from tests.support.processes import until


def lived(cycle, days, **spec):
    """Two equivalent full cycles a day. SOH falls slowly to 0.94 on day 24, and then fast to 0.8 on day 32."""
    cycle, cycles = respecified(cycle, **{"cell_type": "other"} | spec), []
    for day in range(days):
        capacity_ah = 50 * float(np.interp(day, [0, 24, 32, 40], [1, 0.94, 0.8, 0.66]))
        measured = cycle.cells.model_copy(update={"measured_ah": [capacity_ah], "measured_std_ah": [0.1]})
        fields = {"key": f"day-{day}", "start_s": 86400 * day, "end_s": 86400 * day + 3600}
        cycles.append(cycle.model_copy(update=fields | {"charge_ah": 100, "discharge_ah": 100, "cells": measured}))
    return cycles


@pytest.fixture(scope="module")
def cycle():
    return simulated_cycles(1, 8, cells=1)[0]


def deliver(system, pack, cycles):
    system.deliver(pack, cycles)
    until(lambda: system.rest.read(f"packs/{pack}/forecast")["time_s"] == cycles[-1].end_s)


def test_a_forecast_starts_from_the_packs_of_the_same_make_and_no_others(system, cycle):
    system.start("cloud")
    deliver(system, "middle", lived(cycle, 17, make="acme"))
    alone = system.rest.read("packs/middle/forecast")
    assert (alone["siblings"], alone["cycles_left"]["expected"]) == (0, pytest.approx(128, rel=0.15))

    deliver(system, "stranger", lived(cycle, 17, make="zenith"))
    deliver(system, "old", lived(cycle, 36, make="acme"))
    body, passport = (system.rest.read(f"packs/middle/{route}") for route in ("forecast", "passport"))
    assert (body["siblings"], body["cycles_left"]["expected"]) == (1, pytest.approx(32, rel=0.2))
    assert (passport["siblings"], passport["cycles_left"]) == (1, body["cycles_left"])
    assert system.rest.read("packs/stranger/forecast") == alone

    deliver(system, "new", lived(cycle, 1, make="acme"))
    body = system.rest.read("packs/new/forecast")
    assert (body["siblings"], body["time_left_s"]) == (2, None)
    assert body["cycles_left"]["low"] < 64 < body["cycles_left"]["high"]


def test_only_the_longest_histories_of_a_large_fleet_are_read(system, cycle):
    system.start("cloud")
    for number in range(siblings.MOST_SIBLINGS + 1):
        system.deliver(f"pack-{number:02}", lived(cycle, 1))
    deliver(system, "veteran", lived(cycle, 3))
    system.weighed()
    with closing(Store(system.store_url)) as store, store.reading() as connection:
        found = siblings.histories(connection, packs.find(connection, "pack-00"))
    assert sorted(len(each.points) for each in found) == [1] * (siblings.MOST_SIBLINGS - 1) + [3]
