"""No command writes one format under the name of another."""

import gzip

import pytest
from typer.testing import CliRunner

from cellgauge.errors import CellgaugeError
from cellgauge_cli.main import app
from tests.support.files import CLEAN
from tests.support.processes import run, succeed


@pytest.mark.parametrize(
    ("command", "name"),
    [
        *(("convert", name) for name in ("a.xlsx", "a.XLS", "a.json", "a.tsv", "a.csv.zip", "a.parquet.gz")),
        ("estimate --cell nmc", "a.xlsx"),
        ("estimate second.csv --cell nmc", "a.xlsx"),
        ("simulate --cell nmc --initial-soc 1", "a.mat"),
        ("soh", "a.html"),
        ("learn --cell nmc", "a.csv"),
        ("fit", "a.html"),
        ("tune --cell nmc --filter ekf", "a.yaml"),
        ("compare --cell nmc", "a.pdf"),
        ("report --cell nmc", "a.pdf"),
        ("export", "a.json"),
        ("train soc --cell nmc", "a.onnx"),
        ("train temperature --cell nmc", "a.json.gz"),
        ("train soh --capacities c.csv --rated-ah 1", "a.zip"),
    ],
)
def test_a_format_that_is_not_written_is_refused_before_the_log_is_opened(tmp_path, command, name):
    (output := tmp_path / name).write_text("kept")
    error = CliRunner().invoke(app, [*command.split(), "missing.csv", "-o", str(output)]).exception
    assert isinstance(error, CellgaugeError)
    assert str(error).startswith(f"{output}: ")
    assert "name" in str(error).removeprefix(str(output))
    assert (output.read_text(), list(tmp_path.iterdir())) == ("kept", [output])


@pytest.mark.parametrize("name", ["a.txt", "a", "a.dat", "a.2024-05", "a.xlsx.csv", "a.gz", "a.txt.gz", "A.CSV"])
def test_an_ordinary_name_gets_csv(tmp_path, name):
    (tmp_path / "log.csv").write_text(CLEAN)
    assert not CliRunner().invoke(app, ["convert", str(tmp_path / "log.csv"), "-o", str(tmp_path / name)]).exception
    content = (tmp_path / name).read_bytes()
    assert (gzip.decompress(content) if name.endswith(".gz") else content).startswith(b"time_s,current_a,")


def test_standard_output_is_written_and_a_refusal_names_the_cure(tmp_path):
    (log := tmp_path / "log.csv").write_text(CLEAN)
    assert succeed("cellgauge", "convert", log, "-o", "/dev/stdout").stdout.startswith("time_s,current_a,")
    refused = run("cellgauge", "convert", log, "-o", tmp_path / "log.xlsx")
    assert refused.returncode == 1
    assert ".xlsx names a workbook, which this command does not write. End the name with .csv," in refused.stderr
