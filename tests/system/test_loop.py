"""Agent, broker, cloud and trainer as processes, on the embedded servers and on the deployed ones."""

import signal

import numpy as np
import pandas as pd
import pytest

from cellgauge.gauge import Gauge
from cellgauge.health.model import load_model
from cellgauge.replay import find_cycles, track_health
from cellgauge_sim.pack import CELL_TYPE, SimulatedPack
from tests.support.data import DATA, measured, needs_data, simulated_cycles, write_log
from tests.support.processes import until


@needs_data
def test_the_measured_life_of_b0005_shows_falling_health_and_the_agent_uses_it(system):
    samples, table = measured("ageing/nasa_pcoe/B0005")
    system.start("cloud")
    log = write_log(system.folder / "life.parquet", samples)
    agent = system.start("edge", "--pack", "b0005", "--cell", "nasa-18650", "--log", log, "--speed", 0)
    assert agent.wait() == 0

    (model,) = [each for each in system.rest.items("models") if each["cell_type"] == "nasa-18650"]
    assert model["card"]["trained_on"] == ["B0006", "B0007"]
    history = pd.DataFrame(system.rest.items("packs/b0005/soh"))
    assert (history.model_version == model["version"]).sum() > 250
    labels = pd.read_csv(DATA / "ageing/nasa_pcoe/capacity.csv").query("cell == 'B0005'")
    ends_s = table.groupby("cycle").time_s.max()[labels.cycle]
    error = history.soh - np.interp(history.time_s, ends_s, labels.capacity_ah / 2)
    assert np.sqrt(np.mean(error**2)) < 0.025
    assert history.soh[:10].mean() - history.soh[-10:].mean() == pytest.approx(0.26, abs=0.04)

    pack, state = system.rest.read("packs/b0005"), system.mqtt.last("b0005", "state")
    assert state["capacity_revision"] == pack["capacity_revision"] == history.revision.max()
    assert state["cells"]["capacity_ah"] == pytest.approx([2 * pack["soh"]], abs=1e-4)
    assert state["cells"]["capacity_ah"] == pytest.approx([labels.capacity_ah.iloc[-1]], abs=0.06)
    assert not pack["online"]


def test_the_trainer_makes_a_model_from_stored_cycles_and_the_cloud_uses_it(deployed):
    system = deployed
    system.start("cloud")
    fleet = {}
    for number, health in enumerate([0.76, 0.7, 0.82, 0.88, 0.94, 1.0]):
        cycles = simulated_cycles(number, 50, cells=3, health=(health - 0.02, health + 0.02), ambient_c=25)
        fleet[f"van-{number}"] = [cycle.model_copy(update={"cell_type": "van"}) for cycle in cycles]
        system.deliver(f"van-{number}", fleet[f"van-{number}"][:-4])
    assert until(lambda: system.rest.read("packs/van-0")["sources"]) == ["anchors"]

    trainer = system.start("trainer", train_min_labels=20, train_steps=1500)
    (model,) = trainer.until(lambda: [each for each in system.rest.items("models") if each["cell_type"] == "van"])
    assert model["status"] == "active", model["reason"]
    assert "van-0" not in model["card"]["trained_on"]

    system.deliver("van-0", fleet["van-0"][-4:])
    capacity = until(lambda: [each for each in system.mqtt.all("van-0", "capacity") if each["model_version"]])[-1]
    assert capacity["model_version"] == model["version"]
    assert "cnn-gru-am" in capacity["sources"]
    assert np.mean(capacity["cells"]["soh"]) == pytest.approx(0.755, abs=0.03)


def test_a_killed_agent_estimates_on_without_cloud_or_broker_and_every_cycle_arrives_once(system):
    samples = SimulatedPack(3, cells=4).read(30 * 3600)
    samples.temperature_c[:] = samples.temperature_c[:, :1]
    log = write_log(system.folder / "pack.parquet", samples)
    flags = ("--pack", "van", "--cell", CELL_TYPE, "--log", log)
    agent = system.start("edge", *flags, "--speed", 10_000, state_period_s=0.1)
    agent.until(lambda: len({each["key"] for each in system.mqtt.all("van", "cycles")}) >= 3)
    agent.stop(signal.SIGKILL)
    until(lambda: system.mqtt.last("van", "status") == {"status": "offline"})

    system.broker.stop(signal.SIGKILL)
    agent = system.start("edge", *flags, "--speed", 0)
    agent.until(lambda: "wait for the cloud" in agent.output)
    system.broker.start()
    system.start("cloud")
    assert agent.wait() == 0

    cycles = find_cycles(samples, Gauge(CELL_TYPE, 4).cell, 50)
    assert [each["key"] for each in system.rest.items("packs/van/cycles")] == [cycle.key for cycle in cycles]
    from_file = track_health(cycles, 4, load_model(CELL_TYPE))[-1].soh
    assert [cell["soh"] for cell in system.rest.items("packs/van/cells")] == pytest.approx(from_file, abs=1e-5)


def test_the_cloud_outlasts_its_servers_going_away(deployed):
    system, cycles = deployed, simulated_cycles(1, 12, cells=2)
    cloud = system.start("cloud")
    system.deliver("van", cycles[:2])
    until(lambda: system.rest.read("packs/van")["soh"])

    system.redis.stop()
    assert system.rest.get("/readyz").json() == {"database": True, "broker": True, "live_state": False}
    assert system.rest.read("packs/van")["soh"] > 0.7
    system.redis.start()

    system.postgres.pause()
    try:
        system.mqtt.publish("van", "cycles", cycles[2].encode())
        cloud.until(lambda: "Cannot store a message" in cloud.output)
        assert system.rest.get("/api/v1/packs").status_code == system.rest.get("/readyz").status_code == 503
        assert len(system.mqtt.all("van", "acks")) == 2
    finally:
        system.postgres.start()
    cloud.until(system.rest.ready)
    system.deliver("van", cycles)
    assert len(system.rest.items("packs/van/cycles")) == len(cycles)
