"""The black-box checks that come with the reference data. To save time, the Samsung cell is not fitted afresh."""

import sys

import pytest

from tests.support.data import DATA, needs_data
from tests.support.processes import succeed

FOLDER = DATA.parent / "acceptance"
CHECKS = [
    "soc.py panasonic_18650pf",
    "soc.py a123_lfp",
    "soc.py samsung_30t --cell samsung-30t",
    "soc.py a123_lfp --cell a123-lfp",
    "loop.py",
    "temperature.py",
    "exports.py",
    "exports.py expected_field.csv",
    "report.py",
    *(f"no_lab.py {check}" for check in ("soc", "soh", "shallow", "retired", "vehicles")),
    "sensors.py",
    "owner.py cloud",
    "owner.py lifecycle",
    "owner.py wear",
]
JOINT = """
import sys, pathlib, pandas, joint
nasa = joint.DATA / "ageing/nasa_pcoe"
capacity_ah = pandas.read_csv(nasa / "capacity.csv").query("cell == 'B0005'").set_index("cycle").capacity_ah
joint.judge(pandas.read_parquet(nasa / "B0005.parquet"), capacity_ah, "nasa-18650", pathlib.Path(sys.argv[1])).exit()
"""
SOH = """
import sys, pathlib, pandas, soh
nasa, verdict = soh.DATA / "ageing/nasa_pcoe", soh.Verdict()
capacity_ah = pandas.read_csv(nasa / "capacity.csv").query("cell == 'B0005'").set_index("cycle").capacity_ah
log, protocol = pandas.read_parquet(nasa / "B0005.parquet"), soh.PROTOCOLS["nasa_pcoe"]
row = soh.judge(verdict, protocol, log, capacity_ah, "nasa-18650", pathlib.Path(sys.argv[1]))
soh.conclude(verdict, {"B0005": row}, protocol.mean_rmse)
"""

pytestmark = [needs_data, pytest.mark.timeout(900)]  # some take two minutes of a core that they must share


@pytest.mark.parametrize("check", CHECKS)
def test_every_limit_is_met(check):
    assert "MISS" not in succeed(sys.executable, "-B", *check.split(), cwd=FOLDER).stdout


def test_the_shipped_model_fed_back_improves_soc_on_a_cell_that_it_has_not_seen(tmp_path):
    assert "2 of 2 met" in succeed(sys.executable, "-B", "-c", JOINT, tmp_path, cwd=FOLDER).stdout


def test_the_shipped_model_reads_that_cells_health_from_part_cycles(tmp_path):
    assert "4 of 4 met" in succeed(sys.executable, "-B", "-c", SOH, tmp_path, cwd=FOLDER).stdout
