import sys

import pytest
from distributed import LocalCluster

from tests.support.examples import CHECKS, EXAMPLES, run_example
from tests.support.processes import HOST


@pytest.mark.parametrize("name", sorted(path.name for path in EXAMPLES.glob("*.py")))
def test_each_example_is_listed_and_finds_the_truth(name, tmp_path):
    assert f"[`{name}`]" in (EXAMPLES / "README.md").read_text()
    assert name in CHECKS
    run_example(sys.executable, name, tmp_path)


@pytest.mark.slow
def test_the_fleet_example_runs_on_a_dask_cluster(tmp_path):
    options = {"host": HOST, "scheduler_port": 0, "dashboard_address": f"{HOST}:0", "local_directory": str(tmp_path)}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        run_example(sys.executable, "fleet.py", tmp_path, cluster.scheduler_address)
        assert cluster.scheduler.n_tasks >= 3
