"""No command writes one format under the name of another without saying so."""

import gzip

import pytest
from typer.testing import CliRunner

from cellgauge_cli.main import app
from tests.support.files import CLEAN
from tests.support.processes import succeed


@pytest.mark.parametrize(
    ("command", "name"),
    [
        *(("convert", name) for name in ("a.xlsx", "a.XLS", "a.json", "a.tsv", "a.csv.zip", "a.parquet.gz")),
        ("estimate --cell nmc", "a.xlsx"),
        ("estimate second.csv --cell nmc", "a.xlsx"),
        ("simulate --cell nmc --initial-soc 1", "a.mat"),
        ("soh", "a.html"),
        ("learn --cell nmc", "a.csv"),
        ("fit", "a.toml"),
        ("tune --cell nmc --filter ekf", "a.yaml"),
        ("compare --cell nmc", "a.pdf"),
        ("train soc --cell nmc", "a.onnx"),
        ("train temperature --cell nmc", "a.json.gz"),
        ("train soh --capacities c.csv --rated-ah 1", "a.zip"),
    ],
)
def test_a_format_that_is_not_written_is_warned_of_before_the_log_is_opened(tmp_path, command, name):
    said = CliRunner().invoke(app, [*command.split(), "missing.csv", "-o", str(tmp_path / name)]).stderr
    assert said.startswith(f"{tmp_path / name}: ")
    assert "which this command does not write" in said


@pytest.mark.parametrize("name", ["a.txt", "a", "a.dat", "a.2024-05", "a.xlsx.csv", "a.gz", "a.txt.gz", "A.CSV"])
def test_an_ordinary_name_gets_csv(tmp_path, name):
    (tmp_path / "log.csv").write_text(CLEAN)
    done = CliRunner().invoke(app, ["convert", str(tmp_path / "log.csv"), "-o", str(tmp_path / name)])
    assert (done.exception, "does not write" in done.stderr) == (None, False)
    content = (tmp_path / name).read_bytes()
    assert (gzip.decompress(content) if name.endswith(".gz") else content).startswith(b"time_s,current_a,")


def test_standard_output_is_written_and_a_misleading_name_still_gets_its_table(tmp_path):
    (log := tmp_path / "log.csv").write_text(CLEAN)
    assert succeed("cellgauge", "convert", log, "-o", "/dev/stdout").stdout.startswith("time_s,current_a,")
    said = succeed("cellgauge", "convert", log, "-o", tmp_path / "log.xlsx").stderr
    assert ".xlsx names a workbook, which this command does not write. It gets CSV." in said
    assert (tmp_path / "log.xlsx").read_text().startswith("time_s,current_a,")
