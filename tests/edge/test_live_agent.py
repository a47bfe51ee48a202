"""The agent as a process, on live sources."""

import json
import subprocess

import paho.mqtt.publish
import pandas as pd
import pytest

from tests.library.test_field_faults import cycled
from tests.support import servers
from tests.support.data import modelled, profile
from tests.support.live import PACK
from tests.support.processes import HOST, SCRIPTS, environment, succeed


def piped(folder, frames, *flags):
    lines = "".join(f"{frame if isinstance(frame, str) else json.dumps(frame)}\n" for frame in frames)
    command = [SCRIPTS / "cellgauge", "edge", "--pack", "a", "--stdin", *map(str, flags)]
    return subprocess.run(command, input=lines, capture_output=True, text=True, cwd=folder, env=environment())


def frames_of(samples, parallel=1):
    columns = {"time_s": samples.time_s, "current_a": parallel * samples.current_a, "temperature_c": 25}
    return pd.DataFrame(columns | {"voltage_v": samples.voltage_v.tolist()}).to_dict("records")


def test_json_lines_of_cells_in_parallel_give_states_with_no_broker_and_bad_lines_are_counted(tmp_path):
    samples, soc = modelled("samsung-30t", *profile((60, 0), (900, -3)), 0.9)
    frames = ["booting", *frames_of(samples, parallel=2), '{"time_s":']
    done = piped(tmp_path, frames, "--cell", "samsung-30t", "--parallel", 2, "--standalone")
    state = json.loads(done.stdout.splitlines()[-1])
    assert (done.returncode, state["time_s"], state["soc"]) == (0, 960, pytest.approx(soc[-1], abs=0.005))
    assert state["rated_ah"] == pytest.approx(6, abs=0.1)
    assert "1 message(s) ignored so far: not a JSON object" in done.stderr
    assert "broker" not in done.stderr


def test_with_no_cloud_it_learns_the_capacity_itself_and_keeps_it(tmp_path):
    frames, flags = frames_of(cycled([78] * 4)), ("--cell", "nmc", "--capacity-ah", 100, "--standalone")
    for part in (frames[:-5], frames[-5:]):
        state = json.loads(piped(tmp_path, part, *flags).stdout.splitlines()[-1])
        assert state["cells"]["capacity_ah"] == pytest.approx([78], abs=2)


def test_check_says_what_it_heard_and_what_is_missing(tmp_path):
    frames = [{"amps_in": -2, "cells": [3.3, 3.3, 0], "soc": 50}] * 3
    done = piped(tmp_path, frames, "--cell", "samsung-30t", "--check", "--column", "current=none")
    assert done.returncode == 1
    assert (
        "cells: 3.3, 3.3, 0 V, from 'cells.1' to 'cells.3'\n  soc: 50, from 'soc'\n  not used: 'amps_in'" in done.stdout
    )
    assert "Missing\n  the current. Name it in source.map.current." in done.stdout
    done = piped(tmp_path, frames, "--cell", "samsung-30t", "--check", "--column", "current=amps_in")
    assert (done.returncode, done.stdout.splitlines()[-1]) == (0, "Nothing is missing.")
    assert not (tmp_path / "cellgauge-data").exists()


def test_a_bms_on_another_broker_that_falls_silent_is_flagged_as_far_as_rest(embedded, serve):
    bms, mqtt = serve(servers.mosquitto), embedded.mqtt
    source = f'[source]\nkind = "mqtt"\nurl = "{bms.url}"\nroot = "bms/frame"\nstale_s = 2'
    (embedded.folder / "pack.toml").write_text(PACK + source)
    embedded.start("cloud")
    agent = embedded.start("edge", "--config", embedded.folder / "pack.toml", state_period_s=0.1)

    def is_fresh():
        frame = json.dumps({"current_a": -1, "voltage_v": [3.7, 3.8]})
        paho.mqtt.publish.single("bms/frame", frame, hostname=HOST, port=bms.port)
        return mqtt.last("van", "state").get("stale") == []

    agent.until(is_fresh)
    agent.until(lambda: embedded.rest.read("packs/van").get("alerts") == ["source-silent"])
    state = mqtt.last("van", "state")
    assert (state["stale"], state["cells"]["voltage_v"]) == (["current", "cell 1", "cell 2"], [None, None])
    assert embedded.rest.read("packs/van")["stale"] == state["stale"]
    agent.until(is_fresh)
    assert [alert["active"] for alert in mqtt.all("van", "alerts")][:2] == [True, False]

    assert agent.stop() == 0
    agent = embedded.start("edge", "--config", embedded.folder / "pack.toml", "--series", 2, name="again")
    agent.until(lambda: "Nothing fresh" in agent.output)
    agent.until(lambda: mqtt.last("van", "state")["alerts"] == ["source-silent"])


def test_an_agent_that_reads_no_file_does_not_load_the_file_reader():
    script = "import sys, cellgauge_cli.edge.checking, cellgauge_cli.edge.running; print('polars' in sys.modules)"
    assert succeed("python", "-c", script).stdout == "False\n"
