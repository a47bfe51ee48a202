"""The agent and its learnt cell, as a process on a real broker."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from cellgauge.cell.catalogue import load_cell, save_cell
from cellgauge.messages import LearntCell
from cellgauge_edge.store import FORMAT_VERSION
from cellgauge_sim.makes import IRON_PHOSPHATE, MAKES, NICKEL_RICH
from cellgauge_sim.pack import SimulatedPack
from tests.edge.test_agent import capacity
from tests.edge.test_live_agent import frames_of, piped
from tests.library.test_adoption import changed
from tests.library.test_field_faults import health_from
from tests.support.data import samples_of, write_log
from tests.support.processes import run, succeed, until

NMC = ("--cell", "nmc", "--capacity-ah", 75)
RELEASE = Path(__file__).parents[1] / "formats/0.1.0.tar.xz"


def standalone(folder, log, *flags):
    """The last state, and the log."""
    done = succeed("cellgauge", "edge", "--pack", "a", "--log", log, "--speed", 0, "--standalone", *flags, cwd=folder)
    return json.loads(done.stdout.splitlines()[-1]), done.stderr


def test_a_retained_cell_is_used_and_kept_and_a_bad_one_is_refused_with_the_reason(embedded):
    mqtt, flags, cell = embedded.mqtt, ("--pack", "van", "--simulate", *NMC), load_cell("sim-nmc").scaled_to(75)
    mqtt.publish("van", "cell", LearntCell(revision=3, cell=cell).encode(), retain=True)
    agent = embedded.start("edge", *flags, state_period_s=0.1)
    state = agent.until(lambda: (state := mqtt.last("van", "state")).get("cell_revision") == 3 and state)
    assert (state["cell_type"], state["rated_ah"], state["soh"]) == ("nmc", 75, None)

    falling = json.loads(LearntCell(revision=5, cell=cell).encode())
    falling["cell"]["ocv"]["voltage_v"][0].reverse()
    for payload in (LearntCell(revision=4, cell=changed(cell, ohm_times=1e4)).encode(), falling, b"{"):
        mqtt.publish("van", "cell", payload)
    agent.until(lambda: agent.output.count("a message on cell was ignored") == 3)
    assert "its resistance is" in agent.output
    assert "must not fall as SOC rises" in agent.output

    mqtt.publish("van", "cell", b"", retain=True)
    assert agent.stop() == 0
    stopped_s = mqtt.last("van", "state")["time_s"]
    embedded.start("edge", *flags).until(lambda: mqtt.last("van", "state")["time_s"] > stopped_s + 1)
    assert mqtt.last("van", "state")["cell_revision"] == 3


def test_a_strings_log_is_learnt_by_the_cloud_before_the_agent_ends(embedded):
    pack = SimulatedPack(3, cells=1, make=MAKES[NICKEL_RICH])
    one = pack.read(24 * 3600)
    log = write_log(embedded.folder / "car.parquet", samples_of(one.time_s, one.current_a, 91 * one.voltage_v))
    flags = ("--pack", "car", "--log", log, "--speed", 0, "--series", 91, "--make", "acme-75", "--full-v", 4.17, *NMC)
    agent = embedded.start("edge", *flags)
    # The cloud comes after the last sample, or the final SOC would depend on how far the log had been read.
    agent.until(lambda: "wait for the cloud" in agent.output)
    embedded.start("cloud")
    assert agent.wait() == 0
    embedded.weighed()
    state, spec = embedded.mqtt.last("car", "state"), embedded.mqtt.last("car", "cycles")["spec"]
    assert (spec["series"], spec["sensed"], spec["make"], spec["full_v"]) == (91, "string", "acme-75", 4.17)
    assert state["cell_revision"] == embedded.mqtt.last("car", "cell")["revision"]
    assert state["soh"] == pytest.approx(pack.truth().cells.capacity_ah[0] / 75, abs=0.06)
    assert state["voltage_v"] == pytest.approx(91 * one.voltage_v[-1, 0], abs=0.01)
    assert 3.3 < state["usable_wh"] / state["usable_ah"] / 91 < 4


def test_a_standalone_agent_learns_the_same_across_a_restart_and_shows_no_soh_before_it_knows(tmp_path):
    pack, flags = SimulatedPack(4, cells=2, make=MAKES[IRON_PHOSPHATE]), ("--cell", "lfp", "--capacity-ah", 100)
    samples, states = pack.read(20 * 3600), []
    for rows in (200, len(samples) // 2, len(samples)):
        done = piped(tmp_path, frames_of(samples[states[-1][0] if states else 0 : rows]), *flags, "--standalone")
        states.append((rows, json.loads(done.stdout.splitlines()[-1])))
    (_, first), (_, second), (_, last) = states
    assert (first["soh"], first["cell_revision"]) == (None, 0)
    assert 0 < second["cell_revision"] < last["cell_revision"]
    whole, _ = standalone(tmp_path, write_log(tmp_path / "a.parquet", samples), *flags, "--data-dir", "whole")
    from_file = health_from(tmp_path / "a.parquet", *flags).iloc[-1]
    assert [whole["soh"], from_file.soh] == pytest.approx([last["soh"]] * 2, abs=0.01)
    assert abs(last["soh"] - min(pack.truth().cells.capacity_ah) / 100) < 2 * from_file.soh_std < 0.07
    kept, _ = standalone(tmp_path, tmp_path / "a.parquet", *flags, "--data-dir", "kept", "--no-learn")
    assert kept["cell_revision"] == 0


@pytest.mark.parametrize(
    ("corrected", "rated_ah", "cells"),
    [(("--capacity-ah", 120), 120, 4), (("--cells", 3), 75, 3), (("--cell", "sim-nmc"), 75, 4)],
    ids=str,
)
def test_field_fault_32_a_corrected_setting_keeps_measured_ampere_hours_and_unsent_cycles(
    embedded, corrected, rated_ah, cells
):
    mqtt, flags = embedded.mqtt, ("--pack", "van", "--simulate", "--cells", 4, *NMC)
    mqtt.publish("van", "capacity", capacity(1, 63, cells=4), retain=True)
    agent = embedded.start("edge", *flags, "--speed", 10_000, state_period_s=0.1)
    agent.until(lambda: mqtt.last("van", "state").get("outbox", 0) >= 2)
    assert agent.stop() == 0
    until(lambda: mqtt.last("van", "status") == {"status": "offline"})
    before, count = mqtt.last("van", "state"), len(mqtt.all("van", "state"))

    agent = embedded.start("edge", *flags, *corrected, name="corrected")
    after = agent.until(lambda: mqtt.all("van", "state")[count:])[0]
    assert (after["cells"]["capacity_ah"], after["outbox"]) == ([63] * cells, before["outbox"])
    assert (after["rated_ah"], after["soh"]) == (rated_ah, pytest.approx(63 / rated_ah))
    embedded.start("cloud")
    agent.until(lambda: len(embedded.stored("van")) == before["outbox"])


def test_the_first_releases_state_keeps_its_capacity_under_a_corrected_rating_and_gets_the_new_version(tmp_path):
    shutil.unpack_archive(RELEASE, tmp_path / "cellgauge-data", filter="data")
    before = json.loads((tmp_path / "cellgauge-data/expected.json").read_text())["state"]
    frames = [{"time_s": before["time_s"] + 1, "current_a": 0, "voltage_v": before["cells"]["voltage_v"]}]
    done = piped(tmp_path, frames, "--pack", "van", "--cell", "nmc", "--capacity-ah", 60, "--standalone")
    state = json.loads(done.stdout.splitlines()[-1])
    assert (state["cells"]["capacity_ah"], state["outbox"]) == (before["cells"]["capacity_ah"], before["outbox"])
    assert state["soh"] == pytest.approx(min(before["cells"]["capacity_ah"]) / 60, abs=1e-4)
    with closing(sqlite3.connect(tmp_path / "cellgauge-data/edge/van.sqlite")) as database:
        assert database.execute("PRAGMA user_version").fetchone()[0] == FORMAT_VERSION > 1


def test_field_fault_27_a_forgotten_parallel_is_named_by_the_agent_and_by_check(tmp_path):
    log = write_log(tmp_path / "a.parquet", SimulatedPack(1, cells=1).read(4 * 3600))
    flags = "--cell", "samsung-30t", "--pack", "a"
    state, _ = standalone(tmp_path, log, *flags)
    (alert,) = [alert for alert in state["alert_details"] if alert["name"] == "model-mismatch"]
    assert ("Is parallel forgotten?" in alert["message"], state["soh"]) == (True, None)
    checked = run("cellgauge", "edge", "--log", log, "--check", *flags)
    assert (checked.returncode, alert["message"] in checked.stdout) == (1, True)
    assert (
        "Nothing is missing." in succeed("cellgauge", "edge", "--log", log, "--check", *flags, "--parallel", 16).stdout
    )


@pytest.mark.parametrize(
    ("cell", "voltage_v", "code", "said"),
    [("lfp", 3.95, 1, "Set cell to nmc or auto"), ("nmc", 3.3, 0, "If the pack is not, it is LFP")],
)
def test_check_doubts_the_chemistry_after_a_few_live_frames(tmp_path, cell, voltage_v, code, said):
    frames = frames_of(samples_of(range(12), 0, voltage_v))
    done = piped(tmp_path, frames, "--cell", cell, "--capacity-ah", 100, "--check")
    assert (done.returncode, said in done.stdout) == (code, True)


def test_a_filter_that_gives_no_number_does_not_end_the_agent(tmp_path):
    save_cell(changed(tuning={"default": {"noise_v": 1e200}}), tmp_path / "broken.json")
    done = piped(tmp_path, frames_of(samples_of(range(100), -1, 3.7)), "--cell", "broken.json", "--standalone")
    assert (done.returncode, "Traceback" in done.stderr) == (0, False)
    assert "Estimation failed and has started afresh" in done.stderr


def test_a_simulated_pack_of_the_first_release_keeps_its_make(embedded):
    shutil.unpack_archive(RELEASE, embedded.folder / "data", filter="data")
    (embedded.folder / "data/edge/van.sqlite").rename(embedded.folder / "data/edge/pack-06.sqlite")
    fleet, packs = embedded.start("fleet", "--speed", 1), ("pack-05", "pack-06")
    fleet.until(lambda: all(embedded.mqtt.last(pack, "state") for pack in packs))
    assert [embedded.mqtt.last(pack, "state")["cell_type"] for pack in packs] == ["nmc", "sim-nmc"]
