"""What the agent writes to its disk, and what it makes of that after a kill. The numbers are field faults'."""

import json
import signal
import sqlite3
import subprocess
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from cellgauge.estimation.gauge import Gauge
from cellgauge_edge.journal import SOONEST_S, Journal
from cellgauge_edge.store import PAGE_BYTES, AgentStore
from cellgauge_sim.pack import SimulatedPack
from tests.edge.test_live_agent import frames_of, piped
from tests.library.test_field_faults import cycled
from tests.support.data import modelled, profile, samples_of, write_log
from tests.support.processes import SCRIPTS, environment, until

PLATEAU = ((1800, -2), (900, 0), (520, 1))
"""From full to the middle, and then a charge of 7 points that is still going on."""


def written(process):
    return int(Path(f"/proc/{process.pid}/io").read_text().split("write_bytes:")[1].split()[0])


@pytest.fixture
def live(stack, tmp_path):
    """Starts an agent that is given frames one by one."""

    def start():
        command = [SCRIPTS / "cellgauge", "edge", "--pack", "a", "--stdin", "--cell", "a123-lfp", "--standalone"]
        variables = environment(CELLGAUGE_STATE_PERIOD_S=0.1)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        agent = stack.enter_context(subprocess.Popen(command, cwd=tmp_path, env=variables, **pipes))
        stack.callback(agent.kill)

        def tell(frames):
            print(*map(json.dumps, frames), sep="\n", file=agent.stdin, flush=True)
            states = map(json.loads, agent.stdout)
            return next(state for state in states if state["time_s"] == frames[-1]["time_s"])

        agent.tell = tell
        return agent

    return start


def test_field_faults_5_and_35_a_live_pack_killed_in_mid_charge_resumes_from_its_journal(live, tmp_path):
    samples, soc = modelled("a123-lfp", *profile(*PLATEAU), 1.0)
    frames, agent = frames_of(samples), live()
    # The agent writes what is due before it gives a state. So one more frame after each wait shows that it has.
    agent.tell(frames[:2759])
    time.sleep(6)  # the discharge has ended, so the whole state is saved
    agent.tell(frames[2759:2760])
    agent.tell(frames[2760:-2])
    time.sleep(SOONEST_S + 1)
    before = agent.tell(frames[-2:-1])
    agent.send_signal(signal.SIGKILL)
    agent.wait()
    with closing(AgentStore(tmp_path / "cellgauge-data/edge/a.sqlite")) as store:
        assert store.load()["gauge.cells"]["soc"][0] < before["soc"] - 0.05, "the journal is not what is tested"

    after = live().tell(frames[-1:])
    assert after["soc"] == pytest.approx(before["soc"], abs=0.002)
    assert after["soc"] == pytest.approx(soc[-1], abs=0.005)


def test_field_faults_5_and_35_a_log_killed_in_mid_charge_is_caught_up_before_the_first_state(embedded):
    samples, _ = modelled("a123-lfp", *profile((1200, 1), (100_000, 0)), 0.4)
    flags = ("--pack", "a", "--cell", "a123-lfp", "--log", write_log(embedded.folder / "a.parquet", samples))
    agent = embedded.start("edge", *flags, "--speed", 10, "--initial-soc", 0.4, state_period_s=0.1)
    agent.until(lambda: embedded.mqtt.last("a", "state").get("time_s", 0) > 150)
    agent.stop(signal.SIGKILL)
    until(lambda: embedded.mqtt.last("a", "status") == {"status": "offline"})
    before = embedded.mqtt.all("a", "state")
    after = embedded.start("edge", *flags).until(lambda: embedded.mqtt.all("a", "state")[len(before) :])[0]
    assert after["time_s"] > 100
    assert after["soc"] == pytest.approx(before[-1]["soc"], abs=0.005)


@pytest.mark.skipif(not Path("/proc/self/io").exists(), reason="only Linux counts a process's writes")
def test_field_fault_35_a_point_of_soc_costs_a_small_part_of_the_days_100_mb(live):
    """At four full cycles a day, there are 800 points."""
    samples, soc = modelled("a123-lfp", *profile((300, -1)), 0.9)
    frames, agent = frames_of(samples_of(samples.time_s, samples.current_a, samples.voltage_v.repeat(16, 1))), live()
    agent.tell(frames[:50])
    time.sleep(SOONEST_S + 0.5)
    before = written(agent)
    for first in range(50, 300, 25):
        agent.tell(frames[first : first + 25])
        time.sleep(SOONEST_S)
    assert 800 * (written(agent) - before) / (100 * (soc[50] - soc[-1])) < 50e6


def test_the_journals_means_keep_the_charge_the_gaps_and_what_was_missing():
    driven = SimulatedPack(1, cells=2, rate_hz=10).read(900)
    driven.time_s[3000:] += 80
    driven.time_s[6000:] += 5000
    driven.voltage_v[:, 1], driven.current_a[100] = np.nan, np.nan
    journal, whole, replayed = Journal(2), Gauge("sim-nmc", 2, gap_s=90), Gauge("sim-nmc", 2, gap_s=90)
    entries, steps = [], []
    for first in range(0, len(driven), 333):
        journal.add(estimates := whole.run(driven[first : first + 333]), 33.3, replays=False)
        entries += journal.entries(first)
        steps.append(estimates.steps.string)
    means = journal.read(entries).samples
    ours, theirs = replayed.run(means).steps.string, np.concatenate(steps)
    assert len(means) < len(driven) / 40
    for name in ("step_s", "gap_s"):
        assert ours[name].sum() == pytest.approx(theirs[name].sum())
    assert ours["current_a"] @ ours["step_s"] == pytest.approx(theirs["current_a"] @ theirs["step_s"], rel=1e-6)
    assert np.isnan(means.voltage_v[:, 1]).all()
    assert replayed.soc[0] == pytest.approx(whole.soc[0], abs=0.005)


@pytest.mark.parametrize(
    "damaged", [("samples", b"\0" * 9), ("played", b"abc"), ("points", b"a"), ("?", b""), ("played", 1)]
)
def test_a_journal_is_read_up_to_its_first_damaged_entry(damaged, caplog):
    journal = Journal(2)
    journal.add(Gauge("sim-nmc", 2).run(SimulatedPack(1, cells=2).read(60)), 60, replays=False)
    sound = journal.entries(0)
    missed = journal.read([*sound, damaged, *sound])
    assert len(missed.samples) == len(journal.read(sound).samples) > 0
    assert "journal is damaged" in caplog.text


def test_a_file_with_larger_pages_is_rewritten_and_loses_nothing(tmp_path):
    with closing(AgentStore(path := tmp_path / "a.sqlite")) as store:
        store.save({"soc": np.array([0.5])}, [])
    with closing(sqlite3.connect(path)) as database:
        database.executescript("PRAGMA journal_mode=DELETE; PRAGMA page_size=4096; VACUUM; PRAGMA journal_mode=WAL;")
    with closing(AgentStore(path)) as store:
        assert store.load() == {"soc": 0.5}
    with closing(sqlite3.connect(path)) as database:
        assert [database.execute(f"PRAGMA {name}").fetchone()[0] for name in ("page_size", "journal_mode")] == [
            PAGE_BYTES,
            "wal",
        ]


def test_field_fault_42_a_run_with_a_cloud_keeps_what_the_agent_learnt_alone(embedded):
    def learnt():
        with closing(AgentStore(embedded.folder / "data/edge/a.sqlite")) as store:
            return {
                name: each.tobytes() for name, each in store.load().items() if name in ("own.tracker", "own.learnt")
            }

    cell = ("--cell", "nmc", "--capacity-ah", 100)
    piped(embedded.folder, frames_of(cycled([78] * 2)), *cell, "--standalone", "--data-dir", "data")
    before = learnt()
    agent = embedded.start("edge", "--pack", "a", "--simulate", "--cells", 1, *cell)
    agent.until(lambda: embedded.mqtt.last("a", "state"))
    assert agent.stop() == 0
    assert len(before) == 2
    assert learnt() == before
