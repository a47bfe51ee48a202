import sqlite3
from contextlib import closing

import numpy as np
import pytest

from cellgauge import CellgaugeError
from cellgauge_edge.disk import Disk
from tests.support.data import simulated_cycles


def test_a_summary_stays_until_it_is_committed_and_a_refused_one_is_kept(tmp_path):
    cycles = simulated_cycles(1, 12, cells=1)[:3]
    with closing(Disk(tmp_path / "a.sqlite")) as disk:
        disk.save({"soc": np.array([0.5])}, cycles + cycles)
        disk.settle([cycles[0].key], {cycles[1].key: "no"})
    with closing(Disk(tmp_path / "a.sqlite")) as disk:
        assert disk.load() == {"soc": 0.5}
        assert disk.waiting() == [cycles[2].key]
        disk.retry_refused()
        assert [disk.summary(key) for key in disk.waiting()] == [cycle.encode() for cycle in cycles[1:]]


def test_a_damaged_file_is_kept_aside(tmp_path):
    (tmp_path / "a.sqlite").write_bytes(b"noise" * 1000)
    with closing(Disk(tmp_path / "a.sqlite")) as disk:
        assert disk.load() is None
    assert next(tmp_path.glob("*.damaged-*")).read_bytes() == b"noise" * 1000


def test_a_file_of_a_later_release_is_refused(tmp_path):
    with closing(sqlite3.connect(tmp_path / "a.sqlite")) as database:
        database.execute("PRAGMA user_version = 99")
    with pytest.raises(CellgaugeError, match="format version 99"):
        Disk(tmp_path / "a.sqlite")
