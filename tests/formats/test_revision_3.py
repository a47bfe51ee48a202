"""A store that release 0.1's cloud wrote, migrated on SQLite and on Postgres.

Each pack has the cycles of one simulated pack of two 50 Ah cells at an SOH of 0.85:

- `car` was set up as `nmc`, for which that release stood in another make's curve. It gave an SOH of 0.96.
- `tested` likewise, and had a capacity test of 42.5 Ah after its fourth cycle.
- `lab` had its own cell file and the same test. Its last two cycles were stored, and not yet weighed.
- `reset` had its clock set back after four cycles.
- `quiet` only ever sent a state.

A model `nmc-pooled` is active for `nmc`, with the trainer's card.
"""

import json
import shutil
from contextlib import closing
from pathlib import Path

import pytest
from alembic import command
from alembic.config import Config
from sqlalchemy import MetaData, func, select

import cellgauge_store
from cellgauge_store import cycles as stored
from cellgauge_store import labels, models, packs, record
from cellgauge_store.database import Store
from tests.formats.uses import holds
from tests.support.data import soh_by_the_library, state_of
from tests.support.processes import until

TRUE_SOH = 0.85


def copy_at_revision_3(source, target):
    config, tables = Config(), MetaData()
    config.set_main_option("script_location", str(Path(cellgauge_store.__file__).parent / "migrations"))
    with source.reading() as old, target.writing() as new:
        config.attributes["connection"] = new
        command.upgrade(config, "0003")
        tables.reflect(new, only=lambda name, _: name != "alembic_version")
        for table in tables.sorted_tables:
            for row in old.execute(select(table)).mappings():
                new.execute(table.insert().values({name: value for name, value in row.items() if value is not None}))
            if (serial := table.autoincrement_column) is not None:
                new.execute(select(func.setval(func.pg_get_serial_sequence(table.name, serial.name), 1000)))


@pytest.fixture
def before(system):
    """What the release's REST routes answered."""
    folder = system.folder / "data"
    shutil.unpack_archive(Path(__file__).parent / "stores/revision-3.tar.xz", folder, filter="data")
    if system.variables["CELLGAUGE_DATABASE_URL"]:
        with closing(Store(f"sqlite:///{folder}/cloud.sqlite")) as source, closing(Store(system.store_url)) as target:
            copy_at_revision_3(source, target)
    return json.loads((folder / "expected.json").read_text())


def test_a_stand_ins_soh_is_hidden_at_once_and_everything_else_is_kept(system, before):
    idle = system.start("cloud", "--role", "api", "--role", "ingest", name="without-a-worker")
    system.mqtt.publish("car", "state", state_of(0.5, 2, soh=before["packs/car"]["soh"], capacity_revision=20))
    until(lambda: system.rest.read("packs/car")["soc"])
    waiting = [system.rest.read(f"packs/{pack}") for pack in ("car", "tested")]
    assert [(each["soh"], each["recomputing"]) for each in waiting] == [(None, True)] * 2
    assert "another make's curve" in waiting[0]["basis"]["note"]
    assert [cell["soh"] for cell in system.rest.items("packs/car/cells")] == [None, None]
    assert (system.rest.items("packs/car/soh"), system.rest.read("packs/car/forecast")["soh"]) == ([], None)
    assert system.rest.read("packs/lab")["soh"] == before["packs/lab"]["soh"]
    assert holds([system.rest.read("packs/lab/passport")], [before["packs/lab/passport"]])
    idle.stop()

    system.start("cloud")
    system.weighed()
    assert [each["id"] for each in system.rest.items("packs")] == ["car", "lab", "quiet", "reset", "tested"]
    for pack in ("car", "tested", "lab", "reset"):
        cycles = [each | {"note": None} for each in system.rest.items(f"packs/{pack}/cycles")]
        assert holds(cycles, [each | {"note": None} for each in before[f"packs/{pack}/cycles"]])
        issued = system.rest.read(f"packs/{pack}/soh?superseded=true&limit=1000")["items"]
        assert holds(issued, before[f"packs/{pack}/soh"])
    for pack in ("car", "tested", "reset"):
        passport = system.rest.read(f"packs/{pack}/passport")
        assert passport["discharge_ah"] == before[f"packs/{pack}/passport"]["discharge_ah"] > 50

    car, released = system.rest.read("packs/car"), before["packs/car"]
    assert (sorted(car["sources"]), car["recomputing"]) == (["cnn-gru-am", "ocv-fit", "soh-net"], False)
    until(lambda: system.mqtt.last("car", "capacity").get("revision", 0) > released["issued_revision"])
    assert system.rest.read("packs/tested")["soh"] == pytest.approx(TRUE_SOH, abs=0.01)
    assert system.rest.read("packs/reset")["issued_revision"] == before["packs/reset"]["issued_revision"]
    assert system.rest.read("packs/lab")["issued_revision"] == before["packs/lab"]["issued_revision"] + 2

    with closing(Store(system.store_url)) as store, store.reading() as connection:
        places = record.newest(connection, packs.find(connection, "car"), 1000)
        assert car["soh"] == soh_by_the_library([stored.load(connection, place.id) for place in places])
        assert labels.counts(connection).keys() == {"sim-nmc"}
        assert models.find(connection, "nmc-pooled").status == "refused"


def test_the_migrated_record_gives_the_releases_result_when_it_is_computed_again(system, before):
    system.start("cloud")
    for pack in ("lab", "reset"):
        system.rest.post(f"/api/v1/packs/{pack}/recomputations").raise_for_status()
    system.weighed()
    for pack in ("lab", "reset"):
        again, released = system.rest.items(f"packs/{pack}/soh"), before[f"packs/{pack}/soh"]
        assert again[0]["revision"] > released[-1]["revision"]
        again = again[: len(released)]
        assert [(each["time_s"], each["sources"]) for each in again] == [
            (each["time_s"], each["sources"]) for each in released
        ]
        assert [each["soh"] for each in again] == pytest.approx([each["soh"] for each in released], abs=0.002)
