import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from cellgauge import CellgaugeError
from cellgauge.health.model import load_model
from cellgauge.messages import State
from cellgauge_store import cycles, history, models, packs
from cellgauge_store.database import Store
from cellgauge_store.paging import Page
from cellgauge_store.tables import metadata
from cellgauge_store.turns import turn
from tests.support.data import respecified, simulated_cycles, state_of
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


def test_two_cell_files_with_one_name_share_no_trained_model(store):
    cycle, trained = simulated_cycles(1, 6, cells=2)[0], load_model("sim-nmc")
    trained.card = trained.card.model_copy(update={"cell_type": "cell", "source": models.FROM_STORE})
    files = {
        "a": ("aa", "acme"),
        "b": ("bb", None),
        "like-a": ("aa", None),
        "like-b": ("bb", None),
        "c": ("cc", "acme"),
    }
    with store.writing() as connection:
        models.register(connection, trained, "active", "")
        for pack, (digest, make) in files.items():
            summary = respecified(cycle, cell_type="cell", cell_digest=digest, make=make)
            cycles.add(connection, pack, summary, summary.encode())
        types = [packs.find(connection, pack).model_type for pack in files]
        assert types == ["cell", "cell.bb", "cell", "cell.bb", "cell"]
        assert [models.serving_version(connection, each, "cell") for each in types[:2]] == [trained.card.version, None]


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


def test_history_is_thinned_to_hours_and_then_deleted(store):
    now_at, state = 10 * 86400, State.model_validate(state_of(0.5))
    with store.writing() as connection:
        history.add(connection, [history.point("van", at, at - 600, state) for at in range(0, now_at, 600)])
        assert history.prune(connection, now_at, days=7)
        kept = [row.at for row in history.listed(connection, "van", Page(9999), (0, now_at), 1)]
    assert kept == [*range(3 * 86400, 8 * 86400, 3600), *range(8 * 86400, now_at, 600)]


def test_a_password_is_never_part_of_the_stores_name():
    assert "secret" not in Store("postgresql://user:secret@127.0.0.1/db?password=secret").place
