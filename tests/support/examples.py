"""Running the scripts of examples/, and checking what they print against the simulator's truth."""

import io
import re

import pandas as pd

from tests.support.processes import ROOT, succeed

EXAMPLES = ROOT / "examples"
TRUE_SOH = pd.read_csv(EXAMPLES / "logs/truth.csv", index_col="log").soh


def figure(printed, name):
    """A printed percentage and its band, as fractions."""
    return [float(each) / 100 for each in re.search(rf"{name} is ([\d.]+)% \+/- ([\d.]+)%", printed).groups()]


def check_one_pack(printed):
    soh, band = figure(printed, "SOH")
    assert abs(soh - TRUE_SOH["pack.csv"]) < band < 0.1


def check_sample_by_sample(printed):
    learnt_ah = float(re.search(r"holds ([\d.]+) Ah", printed)[1])
    assert abs(learnt_ah / 75 - TRUE_SOH["pack.csv"]) < 0.06
    assert figure(printed, "SOC")[1] < 0.1


def check_lab_fit(printed):
    soc, band = figure(printed, "SOC")
    assert abs(soc - 1) < band < 0.05


def check_fleet(printed):
    rows = pd.read_csv(io.StringIO(printed))
    errors = rows.soh.to_numpy() - TRUE_SOH.filter(like="fleet/").to_numpy()
    assert (abs(errors) < 2 * rows.soh_std).all()
    assert rows.soh.is_monotonic_decreasing


CHECKS = {
    "one_pack.py": check_one_pack,
    "sample_by_sample.py": check_sample_by_sample,
    "lab_fit.py": check_lab_fit,
    "fleet.py": check_fleet,
}


def run_example(python, name, folder, *words, **variables):
    CHECKS[name](succeed(python, EXAMPLES / name, *words, cwd=folder, **variables).stdout)
