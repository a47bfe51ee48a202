import re
import signal
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest
from alembic import command
from alembic.autogenerate import compare_metadata
from alembic.config import Config
from alembic.migration import MigrationContext

from cellgauge import CellgaugeError
from cellgauge.cell.catalogue import load_cell
from cellgauge.cell.schema import NAME_PATTERN
from cellgauge.health.model import GENERAL, load_model
from cellgauge.messages import State
from cellgauge.pack_spec import PackSpec
from cellgauge_store import cycles, history, models, packs, specs, tables
from cellgauge_store.database import Store
from cellgauge_store.paging import Page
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
        assert compare_metadata(MigrationContext.configure(connection), tables.metadata) == []


def test_a_reader_sees_one_moment_and_leaves_writers_as_they_were(store):
    def register(pack_id):
        with store.writing() as connection:
            packs.register(connection, pack_id)

    register("first")
    with store.reading() as connection:
        assert list(packs.ids(connection)) == ["first"]
        register("second")
        assert list(packs.ids(connection)) == ["first"]
    if store.engine.dialect.name == "postgresql":  # SQLite has one writer at a time
        with store.writing() as one, store.writing() as other:  # both of the pool's connections
            levels = {each.exec_driver_sql("SHOW transaction_isolation").scalar() for each in (one, other)}
        assert levels == {"read committed"}


def test_services_that_start_together_all_open_a_new_store(url):
    opening = "import sys, threading, cellgauge_store.database as d; d.Store(sys.argv[1]).open(threading.Event())"
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda _: succeed("python", "-c", opening, url), range(3)))
    with closing(Store(url)) as store:
        assert store.reachable()


def test_a_new_file_is_opened_while_another_service_is_writing_its_first_page(tmp_path):
    with closing(sqlite3.connect(tmp_path / "a.sqlite", check_same_thread=False)) as other:
        other.execute("BEGIN IMMEDIATE")
        (finishing := threading.Timer(0.5, other.commit)).start()
        with closing(Store(f"sqlite:///{tmp_path}/a.sqlite")) as store:
            assert store.open(threading.Event())
        finishing.join()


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
    assert (loaded.card, loaded.files, loaded.cell) == (first.card, first.files, first.cell)


def model_types(store, *changes):
    """Of a new pack for each spec."""
    cycle = simulated_cycles(1, 6, cells=2)[0]
    with store.writing() as connection:
        first = len(packs.ids(connection))
        for number, spec in enumerate(changes, first):
            summary = respecified(cycle, **spec)
            cycles.add(connection, str(number), summary, summary.encode())
        return [packs.find(connection, str(first + number)).model_type for number in range(len(changes))]


def serving(store):
    with store.reading() as connection:
        rows = [packs.find(connection, name) for name in sorted(packs.ids(connection))]
        return [models.serving_version(connection, row.model_type, specs.spec_of(row)) for row in rows]


def file_of(name, digest, make=None):
    return {"cell_type": name, "cell_digest": digest, "make": make}


def test_two_cell_files_with_one_name_share_no_trained_model(store):
    trained = load_model("sim-nmc")
    trained.card = trained.card.model_copy(update={"cell_type": "cell", "source": models.FROM_STORE})
    types = model_types(store, *(file_of("cell", digest) for digest in ("", "aa", "bb", "aa", "bb")))
    assert types == ["cell", "cell", "cell.bb", "cell", "cell.bb"]
    with store.writing() as connection:
        models.register(connection, trained, "active", "")
    assert serving(store)[1:3] == [trained.card.version, None]


@pytest.mark.parametrize(
    ("ours", "namesake"),
    [
        (file_of("cell", "aa"), file_of("cell", "bb")),
        (file_of("cell", "aa"), file_of("cell", "bb", "acme")),
        ({"cell_type": "nmc", "family": "nmc"}, {"cell_type": "nmc", "family": "nmc", "make": "acme"}),
        ({}, file_of("sim-nmc", "bb")),
    ],
)
def test_a_given_model_does_not_serve_another_make_of_the_same_name(store, ours, namesake):
    given = load_model("sim-nmc")
    given.card = given.card.model_copy(update={"cell_type": namesake["cell_type"]})
    model_types(store, ours, namesake)
    with store.writing() as connection:
        models.register(connection, given, "active", "")
    assert serving(store) == [given.card.version, None]


def test_no_two_makes_share_a_model_type_whatever_their_names(store):
    nmc = {"cell_type": "nmc", "family": "nmc"}
    makes = [
        *(file_of("cell", "aa", make) for make in ("acme", "other", None, "bb")),
        *(file_of(name, "bb") for name in ("cell", "cell.acme", "nmc.acme", "nmc.other", "sim-nmc")),
        *({"make": make} for make in ("acme", "other", None)),
        *(nmc | {"make": make} for make in ("acme", "other.x", "m" * 63 + "a", "m" * 63 + "b")),
        file_of("nmc.other", "bb", "x"),
        file_of("general-lfp", "aa"),
        file_of("general-oxide", ""),
    ]
    types = model_types(store, *makes)
    assert len(set(types) - {None, *GENERAL.values()}) == len(makes)
    assert all(re.fullmatch(NAME_PATTERN, name) for name in types)
    assert model_types(store, *reversed(makes)) == types[::-1]
    assert model_types(store, file_of("cell", "cc", "acme")) == ["cell.acme"]


def test_a_shipped_cell_in_any_size_is_one_model_type(store):
    cell = load_cell("nasa-18650")
    sizes = [PackSpec.of(cell), PackSpec.of(cell.scaled_to(3 * cell.capacity_ah), parallel=3)]
    assert model_types(store, *(each.model_dump(exclude={"series", "curve"}) for each in sizes)) == ["nasa-18650"] * 2


def test_a_shipped_model_serves_a_make_still_when_the_trainer_has_replaced_it_for_others(store):
    shipped, trained = load_model("sim-nmc"), load_model("sim-nmc")
    trained.card = trained.card.model_copy(update={"version": "trained", "source": models.FROM_STORE})
    with store.writing() as connection:
        for model in (shipped, trained):
            models.register(connection, model, "active", "")
    assert model_types(store, {}, {"make": "acme"}) == ["sim-nmc", "sim-nmc.acme"]
    assert serving(store) == ["trained", shipped.card.version]


def test_an_upgrade_parts_the_makes_that_shared_a_name_and_keeps_the_other_names(url):
    config = Config()
    config.set_main_option("script_location", str(Path(models.__file__).parent / "migrations"))
    files = [file_of("cell", "aa"), file_of("cell", "bb"), file_of("cell", "aa", "acme")]
    cycle = simulated_cycles(1, 6, cells=2)[0]
    with closing(Store(url)) as store:
        with store.writing() as connection:
            config.attributes["connection"] = connection
            command.upgrade(config, "0005")
            for pack, spec, name in zip("abc", files, ("cell", "cell.bb", "cell"), strict=True):
                packs.register(connection, pack)
                stored = {"spec": respecified(cycle, **spec).spec.model_dump(), "cell_type": "cell", "model_type": name}
                connection.execute(tables.packs.update().where(tables.packs.c.id == pack).values(stored))
        store.migrate()
        assert model_types(store, files[1], files[0]) == ["cell.bb", "cell"]
        with store.writing() as connection:
            cycles.add(connection, "c", summary := respecified(cycle, **files[2]), summary.encode())
            assert packs.find(connection, "c").model_type == "cell.acme"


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
            packs.register(connection, "others-are-not-kept-from-writing")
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


def test_a_brief_row_has_the_specs_series_and_what_is_sensed(store):
    spec = PackSpec.of(load_cell("samsung-30t"), series=96, sensed="extremes")
    with store.writing() as connection:
        for pack_id in "bus", "new":
            packs.register(connection, pack_id)
        connection.execute(tables.packs.update().where(tables.packs.c.id == "bus").values(spec=spec.model_dump()))
        found = {row.id: (row.sensed, row.series) for row in packs.listed(connection, Page(10))}
    assert found == {"bus": ("extremes", 96), "new": (None, None)}
