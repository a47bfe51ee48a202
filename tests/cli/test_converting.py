import pandas as pd
import pytest

from cellgauge.logs.reader import read_log
from tests.support.files import table_of
from tests.support.processes import run, succeed

EXPORT = """Date,Amps,Cell 1 (mV),Cell 2 (mV),T1,T2,Cycle,Notes
2024-01-01T00:00:00Z,-1,3700,3710,20,22,1,
2024-01-01T00:00:10Z,-1,3690,0,20,22,1,
2024-01-01T12:00:10Z,0,3695,3705,21,22,2,
"""


@pytest.fixture
def export(tmp_path):
    (tmp_path / "export.txt").write_text(EXPORT)
    return tmp_path / "export.txt"


@pytest.mark.parametrize("name", ["a.csv", "a.csv.gz", "a.parquet", "a.bdf.csv", "a.bdf.parquet"])
def test_what_convert_writes_reads_as_the_export_did(export, name):
    said = succeed("cellgauge", "convert", export, "-o", export.with_name(name)).stderr
    assert "cells is 'Cell 1 (mV)' to 'Cell 2 (mV)' (2) in mV" in said
    assert table_of(read_log(export.with_name(name))).tolist() == table_of(read_log(export)).tolist()


def test_battery_data_format_has_its_own_names(export):
    succeed("cellgauge", "convert", export, "--bdf", "-o", export.with_name("a.csv"))
    assert pd.read_csv(export.with_name("a.csv")).iloc[2, :6].to_dict() == {
        "Test Time / s": 43210,
        "Voltage / V": 7.4,
        "Current / A": 0,
        "Unix Time / s": 1704110410,
        "Cycle Count / 1": 2,
        "Surface Temperature / degC": 21.5,
    }


def test_inspect_shows_what_was_understood_and_the_faults(export):
    said = " ".join(succeed("cellgauge", "inspect", export).stdout.split())
    for part in (
        "Rows 3 rows read, 0 dropped Time 'Date', as dates Current 'Amps' in A",
        "Not used 'Notes'",
        "0 Ah in, 0.002778 Ah out",
        "1 row(s) follow a gap that began under load; the first is at 43210 s",
        "1 row(s) have a voltage that no cell can have; the first is at 10 s",
    ):
        assert part in said


def test_every_command_takes_the_readers_options(export):
    flags = "--column", "cells=Cell 2 (mV)", "--unit", "current=mA", "-o", export.with_name("soc.csv")
    assert "'Amps' in mA" in succeed("cellgauge", "estimate", export, "--cell", "samsung-30t", *flags).stderr
    assert "takes a role and a value" in run("cellgauge", "fit", export, "--column", "Amps", "-o", "a.json").stderr
