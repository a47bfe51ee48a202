import json
import os
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from cellgauge.messages import Alert
from cellgauge_sim.faults import Fault
from cellgauge_sim.makes import MAKES, NICKEL_RICH
from cellgauge_sim.pack import SimulatedPack
from tests.support.data import samples_of, write_log
from tests.support.manual import blocks
from tests.support.processes import run, succeed
from tests.support.reports import string_with_a_low_cell

OWNER = "--cell nmc --capacity-ah 3.5"


def report(folder, line):
    said = succeed("cellgauge", "report", *line.split(), "-o", "out.json", "-o", "out.html", cwd=folder).stderr
    return json.loads((folder / "out.json").read_text()), (folder / "out.html").read_text(), said


def test_the_manuals_commands_report_on_a_folder_of_dated_days(tmp_path):
    faults, start_s = [Fault("over-temperature", 30 * 3600, 33 * 3600)], 1.7e9
    pack = SimulatedPack(3, rate_hz=0.1, faults=faults, make=MAKES[NICKEL_RICH])
    (tmp_path / "logs").mkdir()
    for name in ("monday", "tuesday"):
        samples = pack.read(86400)
        samples = replace(samples, time_s=samples.time_s + start_s)
        write_log(tmp_path / f"logs/{name}.csv", samples, temperature_c=samples.temperature_c.max(axis=1))
    said = succeed("sh", "-ec", *blocks("report.md"), cwd=tmp_path).stderr
    assert "Estimating: 100%" in said
    found, page = json.loads((tmp_path / "van.json").read_text()), (tmp_path / "van.html").read_text()
    assert (found["format"], found["format_version"], found["title"]) == ("cellgauge-report", 1, "logs")
    assert abs(found["capacity_ah"] - min(pack.truth().cells.capacity_ah)) < 2 * 75 * found["soh_std"]
    assert found["full_wh"] == pytest.approx(16 * 3.7 * found["capacity_ah"], rel=0.04)
    hot = next(alert for alert in map(Alert.model_validate, found["alerts"]) if alert.name == "over-temperature")
    assert 30 < (found["period"]["zero_s"] + hot.time_s - start_s) / 3600 < 33
    assert found["quality"]["files"] == ["monday.csv", "tuesday.csv"]
    assert "above 45 °C" in hot.message
    assert "<h1><bdi>Van 7</bdi></h1>" in page
    assert "Raised on 16\xa0Nov\xa02023" in page


@pytest.mark.parametrize("sensed", ["cells", "extremes", "string"])
def test_soh_is_that_of_the_command_soh(tmp_path, sensed):
    samples = string_with_a_low_cell()
    string = replace(samples, voltage_v=samples.voltage_v.sum(axis=1, keepdims=True))
    extremes = {"min_cell_v": samples.voltage_v.min(axis=1), "max_cell_v": samples.voltage_v.max(axis=1)}
    write_log(
        tmp_path / "log.csv", samples if sensed == "cells" else string, **extremes if sensed == "extremes" else {}
    )
    line = f"log.csv {OWNER} --series 8 --full-v 4.19 --gap-s 600"
    found, _, _ = report(tmp_path, line)
    succeed("cellgauge", "soh", *line.split(), "-o", "soh.csv", cwd=tmp_path)
    last = pd.read_csv(tmp_path / "soh.csv").iloc[-1]
    assert (found["soh"], found["soh_std"]) == pytest.approx((last.soh, last.soh_std), abs=1e-6)
    assert (found["pack"]["sensed"], found["suspect_cells"]) == (sensed, [5] if sensed == "cells" else [])


def test_a_file_of_two_packs_gives_a_report_on_each_that_says_how_it_was_read(tmp_path):
    rows = [f"{second},{name},{amperes},3.7" for second in range(361) for name, amperes in (("a/1", -1), ("<b>", -2))]
    (tmp_path / "two.csv").write_text("\n".join(["time_s,unit,<i>Strom,voltage_v", *rows]))
    reading = "--column pack=unit --column current=<i>Strom --unit current=A --charge-positive"
    succeed("cellgauge", *f"report two.csv {OWNER} {reading} -o out.json -o out.html".split(), cwd=tmp_path)
    for name, title, amperes in (("a-1", "two: a/1", 1), ("b", "two: <b>", 2)):
        found = json.loads((tmp_path / f"out-{name}.json").read_text())
        assert (found["title"], found["usage"]["discharge_ah"]) == (title, pytest.approx(amperes / 10))
        assert "&lt;i&gt;Strom" in (tmp_path / f"out-{name}.html").read_text()


def test_a_short_log_says_why_soh_is_not_known_and_keeps_its_folder_private(tmp_path):
    (folder := tmp_path / "secret").mkdir()
    name = os.fsdecode(b"caf\xe9.csv")
    write_log(folder / "log.csv", samples_of(range(5), [0, np.nan, 0, 0, 0], 3.7)).rename(folder / name)
    found, page, said = report(tmp_path, f"{folder / name} {OWNER}")
    assert (found["soh"], found["quality"]["unusable_rows"], found["title"]) == (None, 1, "caf?")
    assert "SOH is not known yet" in said
    assert found["quality"]["notes"]
    assert "secret" not in page + json.dumps(found)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"log.csv {OWNER} -o out.pdf", "End the name with .html or .json"),
        (f"empty.csv {OWNER} -o out.html", "empty.csv"),
        ("log.csv --cell nmc -o out.html", "--capacity-ah"),
        ("log.csv --cell out.json -o out.json", "would be overwritten"),
        (f"log.csv {OWNER} --min-voltage-v 4.5 -o out.html", "must be below max_voltage_v"),
        (f"log.csv {OWNER} --max-temperature-c nan -o out.html", "must be a temperature"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(tmp_path, line, message):
    write_log(tmp_path / "log.csv", samples_of(range(5), 0, 3.7))
    (tmp_path / "empty.csv").write_text("time_s,current_a,voltage_v\n")
    refused = run("cellgauge", "report", *line.split(), cwd=tmp_path)
    assert (refused.returncode > 0, message in refused.stderr, "Traceback" in refused.stderr) == (True, True, False)
    assert not list(tmp_path.glob("out*"))
