"""The commands and pack files of the two guides, run as printed."""

import json
import re
import shlex
import threading

import paho.mqtt.publish
import pandas as pd
import pytest

from tests.support import gateways, servers
from tests.support.data import modelled, profile, samples_of
from tests.support.files import text_of
from tests.support.live import PACK, described
from tests.support.processes import HOST, ROOT, SCRIPTS, Process, succeed


def blocks(page, language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", (ROOT / "docs" / page).read_text())


def test_use_your_own_log(tmp_path):
    samples, soc = modelled("samsung-30t", *profile((120, 0), (1800, -3), step_s=5), 1.0)
    columns = samples.time_s / 60, 1000 * samples.current_a, samples.voltage_v
    (tmp_path / "export.txt").write_text("A test\n" + text_of("Test (Min),mAmps,Volts", *columns).replace(",", "\t"))
    (commands,) = blocks("logs.md", "sh")
    succeed("sh", "-ec", commands, cwd=tmp_path)
    assert pd.read_csv(tmp_path / "soc.csv").soc.iloc[-1] == pytest.approx(soc[-1], abs=0.02)
    assert (
        pd.read_csv(tmp_path / "log.csv").current_a.min()
        == pd.read_csv(tmp_path / "log.bdf.csv")["Current / A"].min()
        == -3
    )


def test_connect_your_own_pack(tmp_path, stack, serve):
    broker, stop = serve(servers.mosquitto), threading.Event()
    (tmp_path / "pack.toml").write_text(blocks("pack.md", "toml")[0].replace("mqtt://127.0.0.1:1883", broker.url))
    burst = gateways.victron(samples_of([0], -20, [[3.28] * 16]))
    messages = [(f"N/c0619ab1/battery/512/{topic}", payload) for _, topic, payload in burst]

    def gateway():
        while not stop.wait(1):
            paho.mqtt.publish.multiple(messages, hostname=HOST, port=broker.port)

    (thread := threading.Thread(target=gateway)).start()
    stack.callback(thread.join)
    stack.callback(stop.set)
    check, run = (shlex.split(line, comments=True) for line in blocks("pack.md", "sh")[0].splitlines())
    said = succeed(*check, cwd=tmp_path).stdout
    assert "current: -20 A, from 'Dc/0/Current#value'" in said
    assert said.endswith("Nothing is missing.\n")
    agent = Process([SCRIPTS / run[0], *run[1:]], tmp_path / "agent.log", cwd=tmp_path)
    stack.callback(agent.stop)
    state = json.loads(agent.until(lambda: re.findall(r"(?m)^\{.*\}\n", agent.output)[2:])[0])
    assert (state["voltage_v"], state["current_a"], state["alerts"]) == (pytest.approx(52.48), -20, [])
    assert agent.stop() == 0


def test_its_frame_on_standard_input(tmp_path):
    state = json.loads(succeed("sh", "-ec", blocks("pack.md", "sh")[1], cwd=tmp_path).stdout)
    assert state["cells"]["voltage_v"] == [3.71, 3.7]


def test_its_other_sources_are_valid(tmp_path):
    assert [described(tmp_path, PACK + text)[1].kind for text in blocks("pack.md", "toml")[1:]] == ["mqtt", "can"]
