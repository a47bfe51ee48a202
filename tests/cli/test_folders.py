"""Commands on folders, on files of several packs, and on packs that report only their extremes."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from cellgauge import CellgaugeError
from cellgauge.logs.hints import Hints
from cellgauge.logs.writing import write_table
from cellgauge_cli.reading import read_all
from tests.support.data import modelled, profile
from tests.support.processes import run, succeed

CELL = "--cell samsung-30t"


def cellgauge(folder, line):
    return succeed("cellgauge", *line.split(), cwd=folder)


@pytest.fixture(scope="module")
def drive():
    samples, soc = modelled("samsung-30t", *profile((300, 0), *[(300, -3), (100, 1)] * 6, step_s=5), 0.9)
    columns = {"time_s": samples.time_s, "current_a": samples.current_a, "voltage_v": samples.voltage_v[:, 0]}
    return pd.DataFrame(columns).assign(temperature_c=25), soc


def test_a_folder_is_one_history_and_its_own_output_is_not_read(tmp_path, drive):
    (tmp_path / "logs").mkdir()
    drive[0].to_csv(tmp_path / "whole.csv", index=False)
    for name, rows in (("9", slice(200)), ("10", slice(200, None))):
        drive[0][rows].to_csv(tmp_path / f"logs/{name}.csv", index=False)
    cellgauge(tmp_path, f"estimate whole.csv {CELL} -o whole_soc.csv")
    cellgauge(tmp_path, f"estimate logs/10.csv logs/9.csv {CELL} -o soc.parquet --plot")
    whole = pd.read_csv(tmp_path / "whole_soc.csv")
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "soc.parquet"), whole)
    assert f"SOC ends at {100 * whole.soc.iloc[-1]:.1f} %" in (tmp_path / "soc.html").read_text()
    for _ in range(2):
        assert "not counted" not in cellgauge(tmp_path, "convert logs -o logs/all.csv").stderr
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "logs/all.csv"), drive[0], check_dtype=False)


def test_a_file_is_split_by_its_column_of_packs_under_safe_names(tmp_path, drive):
    names = {"../up": 0.0, "up": 0.1, "=A B": 0.2}
    packs = [drive[0].assign(Rig=name, voltage_v=drive[0].voltage_v - drop) for name, drop in names.items()]
    pd.concat(packs).sort_values("time_s").to_csv(tmp_path / "all.csv", index=False)
    cellgauge(tmp_path, "convert all.csv --column pack=Rig -o out/log.csv.gz")
    found = {path.name: drive[0].voltage_v[0] - pd.read_csv(path).voltage_v[0] for path in (tmp_path / "out").iterdir()}
    assert found == pytest.approx({"log-up.csv.gz": 0, "log-up-2.csv.gz": 0.1, "log-A-B.csv.gz": 0.2}, abs=1e-9)
    refused = run("cellgauge", "inspect", "all.csv", "--column", "pack=Rig", "--only", "upp", cwd=tmp_path)
    assert "No pack is named 'upp'. Did you mean up?" in refused.stderr


def test_extremes_are_converted_and_estimated_with_no_cells_number_and_the_bmss_soc_only_beside(tmp_path, drive):
    cell_v = drive[0].voltage_v
    log = drive[0].assign(voltage_v=16 * cell_v, min_cell_v=cell_v - 0.002, max_cell_v=cell_v + 0.002)
    log.to_csv(tmp_path / "bare.csv", index=False)
    log.assign(bms_soc=0.2).to_csv(tmp_path / "log.csv", index=False)
    cellgauge(tmp_path, "convert log.csv -o plain.csv")
    plain = pd.read_csv(tmp_path / "plain.csv")
    pd.testing.assert_frame_equal(plain, log.assign(bms_soc=0.2), check_like=True, check_dtype=False)
    cellgauge(tmp_path, f"estimate log.csv bare.csv {CELL} -o out")
    out, bare = (pd.read_csv(tmp_path / f"out/{name}.csv") for name in ("log", "bare"))
    assert np.abs(out.soc - drive[1])[60:].max() < 0.02
    assert set(out.pop("bms_soc")) == {0.2}
    pd.testing.assert_frame_equal(out, bare)
    assert "lowest_soc" in out
    assert not [name for name in out if "cell" in name]


@pytest.mark.parametrize("name", ["out.csv", "out.csv.gz", "out.parquet"])
def test_a_table_is_written_in_order_and_a_failure_half_way_leaves_the_old_one(tmp_path, name):
    def blocks(fails):
        yield from (pl.DataFrame({"n": [2 * n, 2 * n + 1]}) for n in range(12))
        if fails:
            raise CellgaugeError("bad row")

    write_table(tmp_path / name, blocks(False))
    with pytest.raises(CellgaugeError):
        write_table(tmp_path / name, blocks(True))
    assert (pd.read_parquet if "parquet" in name else pd.read_csv)(tmp_path / name).n.tolist() == list(range(24))
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_compare_takes_a_folder_as_one_history(tmp_path, drive):
    (tmp_path / "logs").mkdir()
    (tmp_path / "logs/notes.txt").write_text("The shunt was changed.\n")
    drive[0].to_csv(tmp_path / "whole.csv", index=False)
    for name, rows in (("a", slice(200)), ("b", slice(200, None))):
        drive[0][rows].to_csv(tmp_path / f"logs/{name}.csv", index=False)
    for log in ("logs", "whole.csv"):
        assert "default" in cellgauge(tmp_path, f"compare {log} {CELL} --filter default --true-soc 0.9").stdout


def test_logs_that_are_read_one_by_one_leave_out_a_folders_other_files(tmp_path, drive, capsys):
    (tmp_path / "notes.txt").write_text("The shunt was changed.\n")
    with pytest.raises(CellgaugeError, match=r"notes\.txt: no column is known"):
        read_all([tmp_path], Hints())
    (tmp_path / "cell.json").write_text("[1]")
    drive[0].to_csv(tmp_path / "run.csv", index=False)
    assert [log.name for log in read_all([tmp_path], Hints(), [tmp_path / "cell.json"])] == ["run"]
    assert [line for line in capsys.readouterr().err.splitlines() if "left out" in line and "notes.txt" in line]
    with pytest.raises(CellgaugeError, match=r"notes\.txt"):
        read_all([tmp_path / "run.csv", tmp_path / "notes.txt"], Hints())
