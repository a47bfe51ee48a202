import sys

import pandas as pd
import pytest
from distributed import LocalCluster

from tests.support.examples import CHECKS, EXAMPLES, TRUE_SOH, run_example
from tests.support.manual import blocks
from tests.support.processes import HOST, succeed


@pytest.mark.parametrize("name", sorted(path.name for path in EXAMPLES.glob("*.py")))
def test_each_example_is_listed_and_finds_the_truth(name, tmp_path):
    assert f"[`{name}`]" in (EXAMPLES / "README.md").read_text()
    assert name in CHECKS
    run_example(sys.executable, name, tmp_path)


def test_the_fleet_example_runs_on_a_dask_cluster(tmp_path):
    options = {"host": HOST, "scheduler_port": 0, "dashboard_address": f"{HOST}:0", "local_directory": str(tmp_path)}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        run_example(sys.executable, "fleet.py", tmp_path, cluster.scheduler_address)
        assert cluster.scheduler.n_tasks >= 3


def test_the_readmes_commands_work_as_typed(tmp_path):
    (tmp_path / "examples").symlink_to(EXAMPLES)
    succeed("sh", "-ec", blocks("README.md")[1], cwd=tmp_path)
    health, drive = (pd.read_csv(tmp_path / f"out/{name}.csv") for name in ("soh", "drive"))
    assert abs(health.soh.iloc[-1] - TRUE_SOH["pack.csv"]) < 2 * health.soh_std.iloc[-1]
    assert drive.soc[10] == pytest.approx(1, abs=0.02)
    assert {"soc.html", "report.html", "mine.html"} <= {path.name for path in (tmp_path / "out").iterdir()}
