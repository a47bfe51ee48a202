import sqlite3
from contextlib import closing

import numpy as np
import pytest

from cellgauge import CellgaugeError
from cellgauge_edge.store import AgentStore
from tests.support.data import simulated_cycles


def test_a_summary_stays_until_it_is_committed_and_a_refused_one_is_kept(tmp_path):
    cycles = simulated_cycles(1, 12, cells=1)[:3]
    with closing(AgentStore(tmp_path / "a.sqlite")) as store:
        store.save({"soc": np.array([0.5])}, cycles + cycles)
        store.settle([cycles[0].key], {cycles[1].key: "no"})
    with closing(AgentStore(tmp_path / "a.sqlite")) as store:
        assert store.load() == {"soc": 0.5}
        assert store.waiting() == [cycles[2].key]
        store.retry_refused()
        assert [store.summary(key) for key in store.waiting()] == [cycle.encode() for cycle in cycles[1:]]


def test_a_damaged_file_is_kept_aside(tmp_path):
    (tmp_path / "a.sqlite").write_bytes(b"noise" * 1000)
    with closing(AgentStore(tmp_path / "a.sqlite")) as store:
        assert store.load() is None
    assert next(tmp_path.glob("*.damaged-*")).read_bytes() == b"noise" * 1000


def test_a_file_of_a_later_release_is_refused(tmp_path):
    with closing(sqlite3.connect(tmp_path / "a.sqlite")) as database:
        database.execute("PRAGMA user_version = 99")
    with pytest.raises(CellgaugeError, match="format version 99"):
        AgentStore(tmp_path / "a.sqlite")
