"""What else befalls a pack that runs for years."""

import random
import shutil
import signal
import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import psutil
import pytest

from cellgauge_edge.store import PAGE_BYTES
from cellgauge_sim.pack import SimulatedPack
from tests.support.data import simulated_cycles
from tests.support.processes import until

HOUR, DAY = 3600, 86400


def days(count, seed=1):
    return SimulatedPack(seed, cells=2).read(count * DAY)


def alerts(system, pack="van"):
    return [(alert["name"], alert["active"]) for alert in system.mqtt.all(pack, "alerts")]


def test_thirty_days_offline_are_caught_up(deployed):
    deployed.broker.kill()
    agent, keys = deployed.replay("van", days(30)[::2], speed=0)
    agent.until(lambda: "wait for the cloud" in agent.output)
    deployed.broker.start()
    deployed.start("cloud")
    assert agent.wait() == 0
    assert len(keys) > 100
    assert [each["key"] for each in deployed.rest.items("packs/van/cycles")] == keys
    state = deployed.mqtt.last("van", "state")
    assert (state["outbox"], state["dropped_cycles"]) == (0, 0)


def test_duplicates_and_reordering_give_the_same_cycles_and_the_same_health(system):
    cycles = simulated_cycles(1, 40, cells=2)
    system.start("cloud")
    system.deliver("orderly", cycles)
    system.deliver("muddled", random.Random(0).sample(2 * cycles, 2 * len(cycles)))
    system.weighed()
    assert system.stored("muddled") == system.stored("orderly") == [cycle.key for cycle in cycles]
    assert system.rest.read("packs/muddled")["soh"] == system.rest.read("packs/orderly")["soh"] > 0.7


def test_a_damaged_file_gives_up_its_outbox_and_a_wiped_one_stores_nothing_twice(embedded):
    agent, keys = embedded.replay("van", days(2), speed=0)
    agent.until(lambda: embedded.mqtt.last("van", "state").get("outbox") == len(keys))
    assert agent.stop() == 0
    path = embedded.folder / "data/edge/van.sqlite"
    with closing(sqlite3.connect(path)) as database:
        (page,) = database.execute("SELECT rootpage FROM sqlite_master WHERE name = 'state'").fetchone()
    with path.open("r+b") as file:
        file.seek(PAGE_BYTES * (page - 1))
        file.write(b"\xff" * PAGE_BYTES)
    embedded.start("cloud")
    again = embedded.start("edge", "--pack", "van", "--simulate", "--cells", 2, name="again")
    again.until(lambda: embedded.stored("van") == keys)
    assert f"{len(keys)} cycles were saved from it" in again.output
    assert again.stop() == 0

    embedded.weighed()
    revision = embedded.rest.read("packs/van")["issued_revision"]
    shutil.rmtree(path.parent)
    agent.start()
    assert agent.wait() == 0
    assert embedded.stored("van") == keys
    assert embedded.mqtt.last("van", "state")["capacity_revision"] == revision > len(keys) / 2


@pytest.mark.skipif(not hasattr(psutil.Process, "rlimit"), reason="it fills the disk by a limit that only Linux has")
def test_full_disks_are_reported_and_lose_nothing(embedded):
    def leave_room(process, size):
        psutil.Process(process.pid).rlimit(psutil.RLIMIT_FSIZE, (size, psutil.RLIM_INFINITY))

    cloud = embedded.start("cloud")
    agent, keys = embedded.replay("van", days(2), speed=15_000, state_period_s=0.1)
    agent.until(lambda: embedded.stored("van"))
    leave_room(agent, 8000)
    agent.until(lambda: "disk-failing" in embedded.mqtt.last("van", "state")["alerts"])
    count = len(embedded.stored("van"))
    agent.until(lambda: len(embedded.stored("van")) > count + 1)

    leave_room(cloud, 8000)
    cloud.until(lambda: embedded.rest.get("/readyz").json()["database"] is False)
    for process in (cloud, agent):
        leave_room(process, psutil.RLIM_INFINITY)
    cloud.until(embedded.rest.ready)
    assert agent.wait() == 0
    assert embedded.stored("van") == keys
    assert alerts(embedded)[0] == ("disk-failing", True)


def test_a_full_outbox_is_an_alert_and_keeps_the_newest(embedded):
    agent, keys = embedded.replay("van", days(2), speed=0, outbox_mb=0.012, state_period_s=0.1)
    state = agent.until(lambda: "wait for the cloud" in agent.output and embedded.mqtt.last("van", "state"))
    assert "outbox-full" in state["alerts"]
    assert "its oldest cycles are being lost" in agent.output
    embedded.start("cloud")
    assert agent.wait() == 0
    assert 0 < state["dropped_cycles"] < len(keys)
    assert embedded.stored("van") == keys[state["dropped_cycles"] :]
    assert alerts(embedded)[-1] == ("outbox-full", False)


def test_a_clock_that_starts_in_1970_leaps_to_2100_and_is_set_back_loses_nothing(embedded):
    samples = days(2)
    wrong_s = np.select([samples.time_s < 16 * HOUR, samples.time_s < 32 * HOUR], [0, 4.1e9], 1.7e9)
    embedded.start("cloud")
    agent, keys = embedded.replay("van", replace(samples, time_s=samples.time_s + wrong_s), speed=0)
    assert agent.wait() == 0
    assert [each["key"] for each in embedded.rest.items("packs/van/cycles")] == keys
    pack = embedded.rest.read("packs/van")
    assert pack["age_s"] < 60
    assert pack["soh"] == pytest.approx(min(SimulatedPack(1, cells=2).truth().cells.capacity_ah) / 50, abs=0.03)


def test_of_two_agents_with_one_id_the_later_gives_way_and_both_say_so(system):
    system.start("cloud")
    first = system.start("edge", "--pack", "van", "--simulate", "--cells", 3, state_period_s=0.2)
    first.until(lambda: system.mqtt.last("van", "state"))
    second, keys = system.replay("van", days(1), speed=0, name="second", data_dir=system.folder / "other")
    second.until(lambda: "wait for the cloud" in second.output)
    assert "keeps its cycles to itself" in second.output
    assert system.rest.read("packs/van")["alerts"] == ["duplicate-agent"]
    assert {len(state["cells"]["soc"]) for state in system.mqtt.all("van", "state")} == {3}
    assert system.stored("van") == []

    second.stop(signal.SIGKILL)
    until(lambda: {"status": "offline"} in system.mqtt.all("van", "status"))
    until(lambda: system.mqtt.last("van", "status") == {"status": "online"}, timeout_s=30)
    second.start()
    assert first.stop() == 0
    assert second.wait() == 0
    assert system.stored("van") == keys
