import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from cellgauge import CellgaugeError
from cellgauge.health.model import load_model
from cellgauge_store import models
from cellgauge_store.database import Store
from cellgauge_store.tables import metadata
from cellgauge_store.turns import turn
from tests.support.processes import Process, succeed, until


@pytest.fixture(params=["sqlite", "postgres"])
def url(request, tmp_path):
    on_sqlite = request.param == "sqlite"
    return f"sqlite:///{tmp_path}/a.sqlite" if on_sqlite else request.getfixturevalue("postgres").new_database()


@pytest.fixture
def store(url):
    with closing(Store(url)) as store:
        store.migrate()
        yield store


def test_the_migrations_make_the_tables_that_the_code_expects(store):
    with store.reading() as connection:
        assert compare_metadata(MigrationContext.configure(connection), metadata) == []


def test_services_that_start_together_all_open_a_new_store(url):
    opening = "import sys, threading, cellgauge_store.database as d; d.Store(sys.argv[1]).open(threading.Event())"
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda _: succeed("python", "-c", opening, url), range(3)))
    with closing(Store(url)) as store:
        assert store.reachable()


def test_a_store_of_a_later_release_is_refused(store):
    with store.writing() as connection:
        connection.exec_driver_sql("UPDATE alembic_version SET version_num = '9999'")
    with pytest.raises(CellgaugeError, match="later release"):
        store.migrate()


def test_a_file_that_is_no_database_is_named_and_left_alone(tmp_path):
    (tmp_path / "a.sqlite").write_bytes(b"notes" * 1000)
    with closing(Store(f"sqlite:///{tmp_path}/a.sqlite")) as store, pytest.raises(CellgaugeError, match="not a data"):
        store.open(threading.Event())
    assert (tmp_path / "a.sqlite").read_bytes() == b"notes" * 1000


def test_a_model_comes_back_whole_and_one_is_active_for_each_cell_type(store):
    first, second = load_model("nasa-18650"), load_model("nasa-18650")
    second.card = second.card.model_copy(update={"version": "second"})
    with store.writing() as connection:
        added = [models.register(connection, model, "active", "") for model in (first, second, first)]
        assert added == [True, True, False]
        assert models.active_version(connection, "nasa-18650") == "second"
        loaded = models.load(connection, first.card.version)
    assert (loaded.card, loaded.files) == (first.card, first.files)


def test_a_turn_is_one_processs_until_it_ends_or_is_killed(store, url, tmp_path):
    def free(name):
        with turn(store, name) as ours:
            return ours

    holding = (
        "import sys, time, cellgauge_store.database as d, cellgauge_store.turns as t\n"
        "with t.turn(d.Store(sys.argv[1]), 'a') as ours: print(ours, flush=True); time.sleep(100)"
    )
    assert free("a")
    holder = Process(["python", "-c", holding, url], tmp_path / "holder.log")
    try:
        holder.until(lambda: "True" in holder.output)
        assert (free("a"), free("b")) == (False, True)
        with store.writing() as connection:
            models.note_training(connection, "others are not kept from writing", 1)
    finally:
        holder.stop(signal.SIGKILL)
    until(lambda: free("a"), 10)
