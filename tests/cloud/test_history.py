"""A cell's history and the downloads, from a cloud on SQLite and from one on Postgres."""

import io
import os
import subprocess
import sys
from contextlib import ExitStack
from datetime import UTC, datetime

import pandas as pd
import polars as pl
import pytest

from cellgauge_store import packs
from tests.support import servers
from tests.support.data import simulated_cycles
from tests.support.manual import blocks
from tests.support.past import DAY_S, HOUR_S, WEAK, add_health, add_points, daily, state_with, this_hour, writing
from tests.support.processes import until
from tests.support.system import TOKEN, System

TIMES = range(this_hour() - DAY_S, this_hour(), 30)
FORMULA = '=HYPERLINK("x"),\n;'


@pytest.fixture(scope="module", params=["sqlite", "postgres"])
def cloud(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("history")
    url = request.getfixturevalue("postgres").new_database() if request.param == "postgres" else ""
    with ExitStack() as stack:
        broker = servers.nats(folder)
        stack.callback(broker.stop)
        system = System(stack, folder, broker, url)
        (folder / "tmp").mkdir()
        system.variables["TMPDIR"] = folder / "tmp"
        system.start("cloud", history_step_s=1)
        with writing(system) as connection:
            add_points(connection, "pack-01", {at: daily(at) for at in TIMES[:200]}, cells=None)
            add_points(connection, "pack-01", {at: daily(at, 4 if at < TIMES[400] else 16) for at in TIMES[200:]})
            add_health(connection, "pack-01", {12.5: [0.9, 0.8]}, model_version=FORMULA)
            add_health(connection, "pack-01", {TIMES[0]: [0.9, 0.7, 0.95]}, 2, sources=["ocv-fit", "soh-net"])
            packs.register(connection, "empty")
        yield system


def fetch(cloud, path):
    return io.BytesIO(cloud.rest.get(f"/api/v1/packs/{path}").raise_for_status().content)


def test_a_state_becomes_its_cells_history(cloud):
    state = state_with(7, [3.65, 3.601, 3.7], [None, 21.5, 30], [0.5, 0.45, 0.55], sensed="extremes", series=96)
    cloud.mqtt.publish("bus", "state", state)
    (lowest,) = until(lambda: cloud.rest.items("packs/bus/cells/2/history"))
    expected = {"time_s": 7, "voltage_v": 3.601, "soc": 0.45, "temperature_c": 21.5, "temperature_estimated": False}
    expected |= {"others_min_voltage_v": 3.65, "others_max_soc": 0.55, "others_min_temperature_c": 30}
    assert {name: lowest[name] for name in expected} == expected
    table = pl.read_parquet(fetch(cloud, "bus/history.parquet?cells=true"))
    assert table.select("mean_cell_temperature_c", "lowest_cell_v", "highest_cell_soc").rows() == [(None, 3.601, 0.55)]


def test_a_cells_history_is_paged_and_stepped_like_the_packs(cloud):
    path, items = f"packs/pack-01/cells/{WEAK}/history?step_s={HOUR_S}&since={TIMES[240]}&limit=5", []
    page = {"next": 0}
    while page["next"] is not None:
        page = cloud.rest.read(f"{path}&cursor={page['next']}")
        items += page["items"]
    assert [each["at"] for each in items] == list(TIMES[240::120])
    last = [daily(at, 16).cells.voltage_v for at in TIMES[-120:]]
    assert items[-1]["voltage_v"] == pytest.approx(sum(each[WEAK - 1] for each in last) / 120, abs=1e-6)
    assert items[-1]["others_max_voltage_v"] == max(map(max, last))
    assert cloud.rest.read(f"{path}&order=newest")["items"] == items[:-6:-1]
    assert cloud.rest.read("packs/pack-01/cells/16/history?until=5")["items"] == []


@pytest.mark.parametrize(
    ("path", "status", "cause"),
    [
        ("pack-01/cells/17/history", 404, "has no cell 17: it has reported 16"),
        ("pack-01/cells/0/history", 422, "cell"),
        (f"pack-01/cells/{10**30}/history", 422, "512"),
        (f"pack-01/history.parquet?since={10**30}", 422, "since"),
        ("nobody/soh.parquet", 404, "no pack"),
    ],
)
def test_a_bad_request_is_told_why(cloud, path, status, cause):
    reply = cloud.rest.get(f"/api/v1/packs/{path}")
    assert (reply.status_code, cause in reply.json()["detail"]) == (status, True), reply.text


def test_history_opens_in_pandas_and_polars_with_the_same_typed_values_in_both_formats(cloud):
    table = pl.read_parquet(fetch(cloud, "pack-01/history.parquet?cells=true"))
    assert table["at"].to_list() == [datetime.fromtimestamp(at, UTC) for at in TIMES]
    assert table["current_a"].to_list() == [daily(at).current_a for at in TIMES]
    assert table["cell16_v"].to_list() == [None] * 400 + [daily(at, 16).cells.voltage_v[15] for at in TIMES[400:]]
    assert table["cell04_soc"].null_count() == 200
    text = fetch(cloud, "pack-01/history.csv?cells=true").read()
    from_csv = pl.read_csv(text, try_parse_dates=True, infer_schema_length=None)
    assert from_csv.with_columns(pl.col("at").dt.cast_time_unit("ms")).equals(table)
    assert pl.read_csv(text).shape == table.shape
    for frame in (
        pd.read_csv(io.BytesIO(text), parse_dates=["at"]),
        pd.read_parquet(fetch(cloud, "pack-01/history.parquet?cells=true")),
    ):
        assert (frame["at"][0].timestamp(), frame.cell16_v.dtype, frame.shape) == (TIMES[0], float, table.shape)
    part = pd.read_csv(fetch(cloud, f"pack-01/history.csv?since={TIMES[5]}&until={TIMES[7]}"))
    assert (list(part.time_s), "cell01_v" in part) == (list(TIMES[5:8]), False)
    until(lambda: not list((cloud.folder / "tmp").glob("*cellgauge*")))


def test_health_has_every_cell_that_there_has_been_and_no_formula(cloud):
    table = pl.read_parquet(fetch(cloud, "pack-01/soh.parquet"))
    assert table.select("revision", "time", "soh", "capacity_ah", "cell03_soh", "model_version", "sources").rows() == [
        (1, None, 0.8, 40, None, FORMULA, ""),
        (2, datetime.fromtimestamp(TIMES[0], UTC), 0.7, 35, 0.95, None, "ocv-fit soh-net"),
    ]
    frame = pd.read_csv(fetch(cloud, "pack-01/soh.csv"))
    assert (list(frame), frame.model_version[0], frame.superseded.dtype) == (table.columns, f"'{FORMULA}", bool)
    assert "cell01_soh" not in pl.read_csv(fetch(cloud, "pack-01/soh.csv?cells=false"))


def test_cycles_as_parquet_are_those_of_the_csv(cloud):
    cycles = simulated_cycles(1, 8, cells=1)
    cloud.deliver("cycled", cycles)
    table, text = pd.read_parquet(fetch(cloud, "cycled/cycles.parquet")), pd.read_csv(fetch(cloud, "cycled/cycles.csv"))
    assert list(table.key) == [cycle.key for cycle in cycles] != []
    assert (list(table), list(table.charge_ah)) == (list(text), pytest.approx(list(text.charge_ah)))
    assert table.received_at[0].timestamp() == pytest.approx(text.received_at[0], abs=0.001)


@pytest.mark.parametrize("name", ["history", "soh", "cycles"])
def test_an_empty_pack_gives_columns_and_no_rows(cloud, name):
    table = pl.read_parquet(fetch(cloud, f"empty/{name}.parquet?cells=true"))
    assert (table.height, table.schema["pack"], pl.Null in table.dtypes) == (0, pl.String, False)
    assert list(pd.read_parquet(fetch(cloud, f"empty/{name}.parquet"))) == table.columns
    for read in (pd.read_csv, pl.read_csv):
        assert list(read(fetch(cloud, f"empty/{name}.csv")).columns) == table.columns
    headers = cloud.rest.get(f"/api/v1/packs/empty/{name}.parquet").headers
    assert headers["content-disposition"] == f'attachment; filename="empty-{name}.parquet"'


def test_the_manuals_download_runs(cloud, tmp_path):
    (tmp_path / "cellgauge-data").mkdir()
    (tmp_path / "cellgauge-data/api-token").write_text(TOKEN)
    (commands,), (example,) = blocks("history.md"), blocks("history.md", "python")
    commands = commands.replace("http://127.0.0.1:8000", str(cloud.rest.base_url))
    subprocess.run(["sh", "-ec", commands], cwd=tmp_path, env=os.environ | {"no_proxy": "*"}, check=True)
    example = f"import sys; sys.modules.update(pandas=None, pyarrow=None)\n{example}"  # no extra but dev has them
    said = subprocess.run([sys.executable, "-c", example], cwd=tmp_path, check=True, capture_output=True, text=True)
    assert said.stdout.strip() == f"cell{WEAK:02}_v"


def test_the_cloud_starts_without_polars():
    check = "import sys, cellgauge_cloud.service; sys.exit('polars' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0
