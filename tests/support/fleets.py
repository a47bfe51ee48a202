"""Packs with a made-up life, put straight into a cloud's store."""

from contextlib import closing

import numpy as np
from sqlalchemy import update

from cellgauge.health.history import History
from cellgauge.health.tracker import Tracker
from cellgauge.messages import Capacity, CapacityCells
from cellgauge_store.database import Store
from cellgauge_store.tables import installations, packs

RATED_AH, STD = 50.0, 0.01


def usual_soh(cycles):
    return 1 - 0.0002 * cycles


def healthy_lives(count, prefix="pack"):
    """Each id has its equivalent full cycles, and its SOH when first heard and now."""
    rng = np.random.default_rng(0)
    spread = zip(np.linspace(20, 1000, count).tolist(), rng.normal(0, STD, count).tolist(), strict=True)
    return {f"{prefix}-{n}": (at, 1 + off, usual_soh(at) + off) for n, (at, off) in enumerate(spread)}


def plant(system, lives, cell_type="nmc"):
    common = {"first_seen_at": 0, "cell_type": cell_type, "rated_ah": RATED_AH, "cells": 1}
    new, rows, worked = Tracker.new(1, RATED_AH), [], []
    for pack, (cycles, first_soh, soh) in lives.items():
        history = History(points=[(0, 0, first_soh, STD), (cycles, 1, soh, STD)])
        rows.append({"id": pack, "capacity": _capacity(soh), **common})
        worked.append(
            {"pack_id": pack, "cycles": cycles, "tracker": new.model_dump() | {"history": history.model_dump()}}
        )
    with closing(Store(system.store_url)) as store, store.writing() as connection:
        connection.execute(packs.insert(), rows)
        connection.execute(installations.insert(), worked)


def issue(system, pack, soh):
    """As the SOH worker would."""
    with closing(Store(system.store_url)) as store, store.writing() as connection:
        connection.execute(update(packs).filter_by(id=pack).values(capacity=_capacity(soh)))
        connection.execute(update(installations).filter_by(pack_id=pack).values(version=installations.c.version + 1))


def _capacity(soh):
    cells = CapacityCells(capacity_ah=[RATED_AH * soh], capacity_std_ah=[RATED_AH * STD], soh=[round(soh, 5)])
    return Capacity(revision=1, cells=cells).model_dump()
