from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from cellgauge.cell.catalogue import load_cell
from tests.support.data import write_log
from tests.support.processes import run, succeed
from tests.support.service import in_service

OWNER = "--cell nmc --capacity-ah 3.5"


@pytest.fixture(scope="module")
def service():
    return in_service("samsung-30t", [0.6, 0.7, 0.7])


def cellgauge(folder, line):
    return succeed("cellgauge", *line.split(), cwd=folder)


def test_logs_in_any_order_and_one_given_twice_are_one_history(tmp_path, service):
    samples = replace(service[0], time_s=service[0].time_s + 1.7e9)
    for name, rows in (("whole", slice(None)), ("a", slice(1500)), ("b", slice(1500, None)), ("again", slice(900))):
        write_log(tmp_path / f"{name}.csv", samples[rows])
    assert "SOH rests on the pack's own voltage curve" in cellgauge(tmp_path, f"soh whole.csv {OWNER} -o 1.csv").stderr
    assert "again.csv: 900 rows" in cellgauge(tmp_path, f"soh b.csv a.csv again.csv {OWNER} -o 2.csv").stderr
    assert (tmp_path / "1.csv").read_text() == (tmp_path / "2.csv").read_text()


def test_logs_that_each_begin_at_zero_go_in_the_order_given_and_other_packs_are_refused(tmp_path, service):
    write_log(tmp_path / "a.csv", service[0][:1500])
    write_log(tmp_path / "b.csv", service[0][:1200])
    write_log(tmp_path / "pair.csv", replace(service[0], voltage_v=np.tile(service[0].voltage_v, 2)))
    assert "in the order given" in cellgauge(tmp_path, f"soh a.csv b.csv {OWNER} -o soh.csv").stderr
    assert pd.read_csv(tmp_path / "soh.csv").time_s.iloc[-1] == 14990 + 86400 + 11990
    refused = run("cellgauge", *f"soh a.csv pair.csv {OWNER} -o no.csv".split(), cwd=tmp_path)
    assert "pair.csv has 2 cells' voltages and a.csv has 1" in refused.stderr


def test_a_learnt_file_serves_estimate_far_better_than_the_chemistry(tmp_path, service):
    write_log(tmp_path / "week.csv", service[0])
    write_log(tmp_path / "drive.csv", service[0][200:430])
    cellgauge(tmp_path, f"learn week.csv {OWNER} -o mine.json")
    assert load_cell(tmp_path / "mine.json").capacity_ah == pytest.approx(3.03, abs=0.2)
    cellgauge(tmp_path, "estimate drive.csv --cell mine.json -o learnt.csv")
    cellgauge(tmp_path, f"estimate drive.csv {OWNER} -o prior.csv")
    learnt, prior = (pd.read_csv(tmp_path / f"{name}.csv")[30:] for name in ("learnt", "prior"))
    assert (np.abs(learnt.soc - service[1][230:430]) < 2 * learnt.soc_std).all()
    assert learnt.soc_std.mean() < 0.6 * prior.soc_std.mean()


def test_estimate_learns_from_nothing_later_and_can_be_told_not_to(tmp_path, service):
    write_log(tmp_path / "week.csv", service[0])
    write_log(tmp_path / "half.csv", service[0][:2000])
    cellgauge(tmp_path, f"estimate week.csv half.csv {OWNER} -o out")
    cellgauge(tmp_path, f"estimate week.csv {OWNER} --no-learn -o fixed.csv")
    week, half, fixed = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("out/week", "out/half", "fixed"))
    pd.testing.assert_frame_equal(week[:2000], half)
    assert week.capacity_ah.iloc[-1] == pytest.approx(3.03, abs=0.2)
    assert set(fixed.capacity_ah) == {3.5}


def test_a_log_that_teaches_nothing_gives_no_cell_file(tmp_path, service):
    write_log(tmp_path / "short.csv", service[0][:20])
    refused = run("cellgauge", *f"learn short.csv {OWNER} -o mine.json".split(), cwd=tmp_path)
    assert (refused.returncode, (tmp_path / "mine.json").exists()) == (1, False)
    assert "has not been charged or discharged enough" in refused.stderr


def test_a_network_is_not_used_on_cells_of_another_rating(tmp_path, service):
    write_log(tmp_path / "week.csv", service[0])
    said = cellgauge(tmp_path, "soh week.csv --model nasa-18650 --capacity-ah 3.5 -o soh.csv").stderr
    last = pd.read_csv(tmp_path / "soh.csv").iloc[-1]
    assert "trained on cells of 2 Ah, not 3.5" in said
    assert abs(last.soh - 3.03 / 3.5) < 2 * last.soh_std
