"""Agent, broker, cloud and trainer as processes, on the embedded servers and on the deployed ones."""

import os
import signal

import numpy as np
import pandas as pd
import pytest

from cellgauge.estimation.gauge import Gauge
from cellgauge.health.model import load_model
from cellgauge.offline.replay import find_cycles
from cellgauge_sim import lab
from cellgauge_sim.pack import CELL_TYPE, SimulatedPack
from tests.support.data import DATA, measured, needs_data, simulated_cycles, write_log
from tests.support.processes import answers, succeed, until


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


def unlike_the_bench(seed, health):
    """The cycles of a pack whose cells have a flatter voltage than the shipped model's had, and their capacities."""
    pack = SimulatedPack(seed, cells=4, health=(health - 0.03, health + 0.03), ambient_c=25)
    samples = pack.read(40 * 3600)
    samples.voltage_v[:] = 3.8 + 0.85 * (samples.voltage_v - 3.8)
    return find_cycles(samples, None, 50), lab.tested_capacity_ah(pack)


def test_an_unlike_fleet_gets_a_better_model_though_one_of_two_trainers_is_killed(deployed):
    system, shipped = deployed, load_model(CELL_TYPE).card.version
    system.start("cloud")

    def ours():
        return {each["status"]: each for each in system.rest.items("models") if each["cell_type"] == CELL_TYPE}

    def serve(name, seed, health):
        cycles, capacity_ah = unlike_the_bench(seed, health)
        system.deliver(name, [cycle.model_copy(update={"cell_type": CELL_TYPE, "spec": None}) for cycle in cycles])
        until(lambda: system.rest.items(f"packs/{name}/cycles")[-1]["note"])
        return capacity_ah, system.rest.read(f"packs/{name}")

    capacity_ah, before = serve("before", 99, 0.9)
    for seed, health in enumerate(np.linspace(0.7, 1, 8)):
        test = {"capacity_ah": serve(f"van-{seed}", seed, health)[0].tolist()}
        system.rest.post(f"/api/v1/packs/van-{seed}/capacity-tests", json=test).raise_for_status()

    settings = {"train_min_labels": 8, "train_steps": 500, "train_period_s": 0.1}
    first = system.start("trainer", name="first", **settings)
    first.until(lambda: "training on" in first.output)
    os.kill(first.pid, signal.SIGSTOP)
    try:
        beat = system.folder / "beat"
        second = system.start("trainer", name="second", heartbeat_file=beat, **settings)
        second.until(beat.exists)
        beat.unlink()
        second.until(beat.exists)
        assert "training on" not in second.output
    finally:
        first.stop(signal.SIGKILL)
    assert [each["version"] for each in ours().values()] == [shipped]

    second.until(lambda: len(ours()) == 2)
    assert "inactive" in ours(), ours()["refused"]["reason"]
    assert len(ours()["active"]["card"]["trained_on"]) == 6
    after = serve("after", 99, 0.9)[1]
    assert (before["model_version"], after["model_version"]) == (shipped, ours()["active"]["version"])
    errors = [abs(pack["soh"] - capacity_ah.min() / 50) for pack in (before, after)]
    assert errors[1] < min(errors[0] / 2, 0.04)
    assert second.output.count("training on") == 1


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
    succeed("cellgauge", "soh", log, "--cell", CELL_TYPE, "--model", CELL_TYPE, "-o", system.folder / "soh.csv")
    from_file = pd.read_csv(system.folder / "soh.csv").dropna(subset="sources").filter(regex=r"cell\d+_soh$")
    from_cloud = [each["cells"]["soh"] for each in system.rest.items("packs/van/soh")]
    np.testing.assert_allclose(from_cloud, from_file, atol=1e-5)


def test_readyz_answers_while_the_name_of_redis_cannot_be_looked_up(embedded, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import socket, time\n"
        "real = socket.getaddrinfo\n"
        "def hanging(host, *more, **named):\n"
        "    if host == 'redis.invalid':\n"
        "        time.sleep(60)\n"
        "        raise socket.gaierror\n"
        "    return real(host, *more, **named)\n"
        "socket.getaddrinfo = hanging\n"
    )
    embedded.variables["PYTHONPATH"] = tmp_path
    cloud = embedded.start("cloud", roles="api", redis_url="redis://redis.invalid", waited_for=False)
    cloud.until(lambda: answers(embedded.rest.base_url.port))
    assert embedded.rest.get("/readyz", timeout=40).json()["live_state"] is False
    cloud.kill()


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
