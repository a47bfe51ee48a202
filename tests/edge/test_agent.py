import os
import signal
import time

import numpy as np
import pandas as pd
import pytest

from cellgauge_edge.downlink import LINGER_S
from tests.support.data import modelled, profile, write_log
from tests.support.processes import run, until


def capacity(revision, capacity_ah, cells=16):
    arrays = {"capacity_ah": capacity_ah, "capacity_std_ah": 0.3, "soh": capacity_ah / 50}
    return {"revision": revision, "cells": {name: [value] * cells for name, value in arrays.items()}}


def test_only_a_newer_plausible_capacity_is_applied_without_a_jump_and_it_survives_a_restart(embedded):
    mqtt, flags = embedded.mqtt, ("--pack", "van", "--simulate", "--rate-hz", 10)
    agent = embedded.start("edge", *flags, state_period_s=0.1)
    agent.until(lambda: mqtt.last("van", "state").get("time_s", 0) > 2)
    before = mqtt.last("van", "state")
    assert (before["capacity_revision"], before["cells"]["capacity_ah"]) == (0, [50] * 16)

    mqtt.publish("van", "capacity", capacity(5, 42))
    until(lambda: mqtt.last("van", "state")["capacity_revision"] == 5)
    assert mqtt.last("van", "state")["cells"]["soc"] == pytest.approx(before["cells"]["soc"], abs=0.005)
    for payload in (capacity(4, 45), capacity(6, 4200), capacity(7, 45, cells=3), b"{", {"revision": "new"}):
        mqtt.publish("van", "capacity", payload)
    mqtt.publish("van", "acks", b"\xff")
    agent.until(lambda: agent.output.count("was ignored") == 5)
    assert "4200 Ah is not plausible" in agent.output
    assert "it is for 3 cells" in agent.output

    second = run("cellgauge", "edge", *flags, **embedded.variables)
    assert "in use by another agent" in second.stderr

    assert agent.stop(signal.SIGTERM) == 0
    until(lambda: mqtt.last("van", "status") == {"status": "offline"})
    stopped_s = mqtt.last("van", "state")["time_s"]
    embedded.start("edge", *flags).until(lambda: mqtt.last("van", "state")["time_s"] > stopped_s)
    after = mqtt.last("van", "state")
    assert (after["capacity_revision"], after["cells"]["capacity_ah"]) == (5, [42] * 16)


def test_field_fault_5_an_agent_killed_on_the_plateau_resumes_its_soc(embedded):
    samples, soc = modelled("a123-lfp", *profile((1800, -2), (900, 0), (520, 1), (200_000, 0)), 1.0)
    flags = ("--pack", "lfp", "--cell", "a123-lfp", "--log", write_log(embedded.folder / "lfp.parquet", samples))
    agent = embedded.start("edge", *flags, "--speed", 2000, state_period_s=0.1)
    agent.until(lambda: embedded.mqtt.last("lfp", "cycles").get("kind") == "charge")
    agent.stop(signal.SIGKILL)
    until(lambda: embedded.mqtt.last("lfp", "status") == {"status": "offline"})
    before = embedded.mqtt.all("lfp", "state")

    agent = embedded.start("edge", *flags)
    after = agent.until(lambda: embedded.mqtt.all("lfp", "state")[len(before) :])[0]
    assert soc[-1] - soc.min() == pytest.approx(0.07, abs=0.002)
    assert after["soc"] == pytest.approx(before[-1]["soc"], abs=0.005)
    assert after["soc"] == pytest.approx(soc[-1], abs=0.005)


def test_missing_readings_are_null_in_state_and_counted(embedded):
    samples, soc = modelled("samsung-30t", *profile((100, -1)), 0.8)
    samples.voltage_v[-5:], samples.current_a[50], samples.time_s[60] = np.nan, np.nan, np.nan
    log = write_log(embedded.folder / "holes.csv", samples)
    agent = embedded.start("edge", "--pack", "a", "--cell", "samsung-30t", "--log", log, "--speed", 0)
    assert agent.wait() == 0
    state = embedded.mqtt.last("a", "state")
    assert (state["voltage_v"], state["cells"]["voltage_v"], state["bad_samples"]) == (None, [None], 7)
    assert state["soc"] == pytest.approx(soc[-1], abs=0.005)


def test_a_short_log_is_heard_through_a_broker_that_is_slow_to_answer(embedded):
    samples, _ = modelled("samsung-30t", *profile((100, -1)), 0.8)
    flags = ("--pack", "a", "--cell", "samsung-30t", "--log", write_log(embedded.folder / "a.csv", samples))
    os.kill(embedded.broker.pid, signal.SIGSTOP)
    try:
        agent = embedded.start("edge", *flags, "--speed", 0, "--print")
        agent.until(lambda: '"soc"' in agent.output)
        time.sleep(2 * LINGER_S)
    finally:
        os.kill(embedded.broker.pid, signal.SIGCONT)
    assert agent.wait() == 0
    until(lambda: embedded.mqtt.last("a", "state").get("time_s") == samples.time_s[-1], 20)


def test_a_cell_with_no_sensor_gets_a_temperature_that_is_marked_as_estimated(embedded):
    samples, _ = modelled("panasonic-18650pf", *profile((60, 0), (1200, -5)), 0.95, temperature_c=3)
    table = pd.read_csv(write_log(embedded.folder / "cold.csv", samples))
    table.drop(columns="temperature_c").assign(ambient_c=0).to_csv(embedded.folder / "cold.csv", index=False)
    flags = ("--pack", "a", "--cell", "panasonic-18650pf", "--log", embedded.folder / "cold.csv", "--speed", 0)
    embedded.start("edge", *flags).until(lambda: embedded.mqtt.last("a", "state").get("time_s") == samples.time_s[-1])
    state = embedded.mqtt.last("a", "state")
    assert state["cells"]["temperature_estimated"] == [True]
    assert 3 < state["cells"]["temperature_c"][0] < 20
