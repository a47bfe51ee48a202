"""The commands and pack files of the manual, run as printed."""

import json
import re
import shlex
import sys

import numpy as np
import pandas as pd
import pytest

from cellgauge.cell.catalogue import load_cell
from cellgauge_sim.makes import MAKES, NICKEL_RICH
from cellgauge_sim.pack import SimulatedPack
from tests.support import servers
from tests.support.data import modelled, profile, write_log
from tests.support.files import text_of
from tests.support.live import PACK, described
from tests.support.manual import blocks
from tests.support.ports import free_port
from tests.support.processes import HOST, SCRIPTS, Process, succeed
from tests.support.receivers import Webhook
from tests.support.system import Rest
from tests.support.venus import victron_on


def test_use_your_own_log(tmp_path):
    samples, soc = modelled("samsung-30t", *profile((120, 0), (1800, -3), step_s=5), 1.0)
    columns = samples.time_s / 60, 1000 * samples.current_a, samples.voltage_v
    (tmp_path / "export.txt").write_text("A test\n" + text_of("Test (Min),mAmps,Volts", *columns).replace(",", "\t"))
    (tmp_path / "logs").mkdir()
    home, _ = modelled(load_cell("lfp", 280), *profile((600, 0), (7200, -50), step_s=30), 0.9)
    for name, rows in (("monday", slice(130)), ("tuesday", slice(130, None))):
        write_log(tmp_path / "logs" / f"{name}.csv", home[rows])
    (commands,) = blocks("logs.md", "sh")
    succeed("sh", "-ec", commands, cwd=tmp_path)
    assert len(pd.read_parquet(tmp_path / "soc.parquet")) == len(home)
    assert pd.read_csv(tmp_path / "soc.csv").soc.iloc[-1] == pytest.approx(soc[-1], abs=0.02)
    assert (
        pd.read_csv(tmp_path / "log.csv").current_a.min()
        == pd.read_csv(tmp_path / "log.bdf.csv")["Current / A"].min()
        == -3
    )


def test_learning_a_cell(tmp_path):
    pack = SimulatedPack(3, rate_hz=0.1, make=MAKES[NICKEL_RICH])
    for month in ("may", "june", "july"):
        samples = pack.read(86400)
        columns = {"time_s": samples.time_s, "current_a": samples.current_a, "voltage_v": samples.voltage_v.sum(axis=1)}
        pd.DataFrame(columns).to_csv(tmp_path / f"{month}.csv", index=False)
    said = succeed("sh", "-ec", *blocks("learning.md"), cwd=tmp_path).stderr
    assert "SOH rests on the pack's own voltage curve" in said
    health, true_ah = pd.read_csv(tmp_path / "soh.csv").iloc[-1], np.mean(pack.truth().cells.capacity_ah)
    assert abs(health.soh - true_ah / 75) < 2 * health.soh_std < 0.1
    assert pd.read_csv(tmp_path / "soc.csv").capacity_ah.iloc[0] == pytest.approx(true_ah, rel=0.08)


def test_connect_your_own_pack(tmp_path, stack, serve):
    broker, webhook, port = serve(servers.mosquitto), Webhook(), free_port()
    stack.callback(webhook.stop)
    victron = victron_on(stack, broker.port)
    script, written = (
        blocks("pack.md", kind)[0].replace("mqtt://venus.local:1883", broker.url) for kind in ("sh", "toml")
    )
    script = re.sub(r"ntfys://\S+", shlex.quote(webhook.url), script).replace("cellgauge serve", "exec cellgauge serve")
    ours = {"CELLGAUGE_HTTP_PORT": port, "CELLGAUGE_MQTT_PORT": free_port(), "CELLGAUGE_NOTIFY_GROUP_S": 1}
    served = Process(["sh", "-ec", script], tmp_path / "serve.log", ours | {"no_proxy": HOST}, cwd=tmp_path)
    stack.callback(served.kill)
    served.until(lambda: "cellgauge is ready" in served.output)
    assert (tmp_path / "pack.toml").read_text().endswith(written)
    assert len(webhook.heard) == 1

    rest = stack.enter_context(Rest(port, (tmp_path / "cellgauge-data/api-token").read_text().strip()))
    assert "<title>cellgauge" in rest.get("/").text
    # Its first state may come before the last cell's voltage.
    (pack,) = served.until(lambda: [p for p in rest.items("packs") if p["status"] == "live" and p["voltage_v"]])
    assert (pack["id"], pack["rated_ah"], pack["voltage_v"]) == ("battery-512", 280, pytest.approx(52.48))
    victron.celsius = 61
    served.until(lambda: any("over-temperature on battery-512" in post["message"] for post in webhook.heard))
    assert served.stop() == 0


def test_trying_a_pack_file_with_no_cloud(tmp_path, stack, serve):
    victron_on(stack, (broker := serve(servers.mosquitto)).port)
    (tmp_path / "pack.toml").write_text(blocks("pack.md", "toml")[0].replace("mqtt://venus.local:1883", broker.url))
    check, run = (shlex.split(line, comments=True) for line in blocks("pack.md", "sh")[1].splitlines())
    said = succeed(*check, cwd=tmp_path).stdout
    assert "current: -20 A, from 'Dc/0/Current#value'" in said
    assert said.endswith("Nothing is missing.\n")
    agent = Process([SCRIPTS / run[0], *run[1:]], tmp_path / "agent.log", cwd=tmp_path)
    stack.callback(agent.stop)
    state = json.loads(agent.until(lambda: re.findall(r"(?m)^\{.*\}\n", agent.output)[2:])[0])
    assert (state["voltage_v"], state["current_a"], state["alerts"]) == (pytest.approx(52.48), -20, [])
    assert agent.stop() == 0


@pytest.mark.parametrize(("block", "voltage_v"), [(2, [3.7, 3.68, 3.71]), (3, [3.71, 3.7])])
def test_its_frames_on_standard_input(tmp_path, block, voltage_v):
    state = json.loads(succeed("sh", "-ec", blocks("pack.md", "sh")[block], cwd=tmp_path).stdout)
    assert state["cells"]["voltage_v"] == voltage_v


def test_its_other_sources_are_valid(tmp_path):
    assert [described(tmp_path, PACK + text)[1].kind for text in blocks("pack.md", "toml")[1:]] == ["mqtt", "can"]


def test_fitting_comparing_tuning_and_training(tmp_path):
    drive = [(60, 0), *[(40, -4), (20, 1), (30, -1), (10, 0)] * 30]
    logs = {"slow": ([(600, 0), (70_000, -0.15)], 60, 25), "pulses": ([(60, 0), *[(360, -3), (600, 0)] * 6], 5, 25)}
    logs |= {"drive": (drive, 2, 25), "cold": (drive, 2, 10), "warm": (drive, 2, 35)}
    for name, (stretches, step_s, ambient_c) in logs.items():
        time_s, current_a = profile(*stretches, step_s=step_s)
        samples, soc = modelled("samsung-30t", time_s, current_a, 1.0, ambient_c + 3 * np.tanh(time_s / 900))
        write_log(tmp_path / f"{name}.csv", samples, ambient_c=ambient_c)
    fitting = "cellgauge fit slow.csv pulses.csv drive.csv -o mine.json\n"
    fitting += "cellgauge estimate drive.csv --cell mine.json -o soc.csv\n"
    script = "".join([fitting, *blocks("filters.md"), *blocks("temperature.md")])
    for command, briefly in (("train", "--steps 10"), ("tune", "--rounds 1 --trees 4")):  # or it takes ten minutes
        script = re.sub(rf"(?m)^cellgauge {command} .*", rf"\g<0> {briefly}", script)
    succeed("sh", "-ec", script, cwd=tmp_path)
    assert pd.read_csv(tmp_path / "soc.csv").soc.iloc[-1] == pytest.approx(soc[-1], abs=0.03)
    assert load_cell(tmp_path / "mine.json").networks.keys() == {"soc", "temperature"}
    assert {"compare.html", "tuned.json"} <= {path.name for path in tmp_path.iterdir()}


def test_exporting_to_pybamm(tmp_path):
    succeed("sh", "-ec", *blocks("integrations.md"), cwd=tmp_path)
    script = blocks("integrations.md", "python")[0] + "print(voltage[-1])"
    printed = succeed(sys.executable, "-c", script, cwd=tmp_path, PYBAMM_DISABLE_TELEMETRY="true").stdout
    own_v = modelled("samsung-30t", *profile((1800, -load_cell("samsung-30t").capacity_ah)), 0.99)[0].voltage_v[-1, 0]
    assert float(printed) == pytest.approx(own_v, abs=0.015)
