"""What each release stored opens whole in this one."""

import json
import shutil
import sqlite3
import time
from contextlib import closing
from pathlib import Path

import pytest

from cellgauge.estimation.gauge import Gauge
from tests.formats.uses import ROUTES, cell_figures, holds, model_figures
from tests.support.data import samples_of
from tests.support.processes import run, succeed, until


@pytest.fixture(params=sorted(Path(__file__).parent.glob("*.tar.xz")), ids=lambda path: path.name)
def expected(request, tmp_path):
    shutil.unpack_archive(request.param, tmp_path / "data", filter="data")
    expected = json.loads((tmp_path / "data/expected.json").read_text())
    # History is thinned as it ages, so the unpacked copy's is moved to the last hours, whatever today's date.
    points = expected["packs/van/history"]
    age_s = int(time.time() - points[-1]["at"]) // 3600 * 3600
    with closing(sqlite3.connect(tmp_path / "data/cloud.sqlite")) as database, database:
        assert database.execute("UPDATE history SET at = at + ?", [age_s]).rowcount >= len(points)
    for point in points:
        point["at"] += age_s
    return expected


def test_a_cell_file_and_a_model_folder(expected, tmp_path):
    assert cell_figures(tmp_path / "data/cell.json") == pytest.approx(expected["cell"])
    assert (
        0.2
        < Gauge(tmp_path / "data/cell.json", 1, "net").run(samples_of(range(60), 0, 3.7, float("nan"))).soc[-1, 0]
        < 0.8
    )
    assert model_figures(tmp_path / "data/model") == pytest.approx(expected["model"], abs=1e-4)


def test_a_store_and_an_agents_state_and_outbox(expected, embedded):
    embedded.start("cloud", history_days=36500)
    assert all(holds(embedded.rest.items(route), expected[route]) for route in ROUTES)
    before, old = expected["state"], {each["key"] for each in expected["packs/van/cycles"]}
    agent = embedded.start("edge", "--pack", "van", "--simulate", "--cells", 2)
    agent.until(lambda: len(embedded.committed("van")) == before["outbox"])
    state = until(lambda: embedded.mqtt.all("van", "state"))[0]
    assert (state["time_s"], state["soc"]) == (
        pytest.approx(before["time_s"], abs=30),
        pytest.approx(before["soc"], abs=0.01),
    )
    until(lambda: embedded.rest.read("packs/van")["issued_revision"] > expected["packs/van/soh"][-1]["revision"])
    assert set(embedded.stored("van")) == old | embedded.committed("van")


def test_a_backup_goes_to_postgres_and_back_while_the_cloud_runs(expected, deployed):
    system, kept = deployed, deployed.folder / "data/cloud.sqlite"
    succeed("cellgauge", "restore", kept, **system.variables)
    cloud = system.start("cloud", history_days=36500)
    assert all(holds(system.rest.items(route), expected[route]) for route in ROUTES)
    assert "already holds packs" in run("cellgauge", "restore", kept, **system.variables).stderr
    system.rest.post("/api/v1/packs/van/capacity-tests", json={"capacity_ah": 43}).raise_for_status()
    until(lambda: len(system.rest.items("packs/van/soh")) > len(expected["packs/van/soh"]))
    before = [system.rest.items(route) for route in (*ROUTES, "models")]
    succeed("cellgauge", "backup", system.folder / "backup.sqlite", **system.variables)
    assert cloud.stop() == 0

    system.variables |= {"CELLGAUGE_DATABASE_URL": "", "CELLGAUGE_DATA_DIR": system.folder / "new"}
    assert "is not a backup" in run("cellgauge", "restore", kept.with_name("cell.json"), **system.variables).stderr
    succeed("cellgauge", "restore", system.folder / "backup.sqlite", **system.variables)
    system.start("cloud", name="restored", history_days=36500)
    assert [system.rest.items(route) for route in (*ROUTES, "models")] == before
