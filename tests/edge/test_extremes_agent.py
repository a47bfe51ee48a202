"""The agent as a process, on a pack that reports the string's, the lowest and the highest voltage."""

import json

import jinja2
import numpy as np
import paho.mqtt.publish
import paho.mqtt.subscribe
import pandas as pd
import pytest

from tests.edge.test_live_agent import piped
from tests.support.data import modelled, profile
from tests.support.live import PACK
from tests.support.processes import HOST, succeed

FLAGS = ("--cell", "samsung-30t", "--series", 96, "--standalone")


def drive():
    """A string of 96 cells of 3 Ah, whose lowest is 10 points under the others. With the true SOC of both."""
    steps = profile((120, 0), *[(50, -3), (10, 0)] * 15, step_s=2)
    (usual, usual_soc), (lowest, lowest_soc) = (modelled("samsung-30t", *steps, soc) for soc in (0.8, 0.7))
    usual_v, lowest_v = usual.voltage_v[:, 0], lowest.voltage_v[:, 0]
    columns = {"time_s": usual.time_s, "current_a": usual.current_a, "voltage_v": 95 * usual_v + lowest_v}
    columns |= {"min_cell_v": np.where(usual.time_s % 120 < 70, lowest_v, 0), "max_cell_v": usual_v}
    return pd.DataFrame(columns | {"temperature_c": 25, "soc": 12}).round(4), usual_soc[-1], lowest_soc[-1]


def last_state(done):
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


@pytest.mark.parametrize("source", ["stdin", "folder"])
def test_field_fault_24_the_weakest_cell_limits_the_pack_and_energy_is_the_whole_strings(tmp_path, source):
    log, usual_soc, lowest_soc = drive()
    flags = (*FLAGS, "--max-discharge-a", 4, "--max-charge-a", 2)
    if source == "stdin":  # in two runs, of which the second is too short to find SOC by itself
        for part in log[:-3], log[-3:]:
            done = piped(tmp_path, part.to_dict("records"), *flags)
        assert "sensed was" not in done.stderr
    else:
        (tmp_path / "logs").mkdir()
        for name, part in ("a", log[:200]), ("b", log[200:]):
            part.to_csv(tmp_path / f"logs/{name}.csv", index=False)
        places = ("--log", tmp_path / "logs", "--data-dir", tmp_path / "data")
        done = succeed("cellgauge", "edge", "--pack", "a", "--speed", 0, *places, *flags)
    state = last_state(done)
    assert (state["sensed"], state["series"], state["bms_soc"], state["stale"]) == ("extremes", 96, 0.12, [])
    assert (state["time_s"], state["voltage_v"]) == pytest.approx(
        tuple(log.iloc[-1][["time_s", "voltage_v"]]), abs=0.01
    )
    assert state["limiting_cell"] is state["limiting_cell_charging"] is None
    assert state["cells"]["soc"] == pytest.approx([usual_soc, lowest_soc, usual_soc], abs=0.03)
    assert state["usable_wh"] == pytest.approx(96 * 3.6 * 3 * lowest_soc, rel=0.08)
    for limit in state["power_limits"]:
        assert (limit["discharge_a"], limit["charge_a"]) == (4, 2)
        assert limit["discharge_w"] == pytest.approx(4 * state["voltage_v"], rel=0.05)


def test_check_tells_the_count_of_cells_that_extremes_need(tmp_path):
    frames = drive()[0][:20].to_dict("records")
    for flags in (), ("--check",), ("--check", "--series", 9):
        done = piped(tmp_path, frames, "--cell", "samsung-30t", "--standalone", *flags)
        assert (done.returncode, "It looks like 97." in done.stdout + done.stderr) == (1, True)
    done = piped(tmp_path, frames, *FLAGS, "--check")
    assert "from 'min_cell_v'" in done.stdout
    assert "reports only the string's, the lowest and the highest voltage" in done.stdout
    assert done.stdout.endswith("Nothing is missing.\n")


def test_extremes_reach_rest_and_home_assistant_and_cells_take_over_when_they_come(embedded):
    source = f'series = 4\n[source]\nkind = "mqtt"\nurl = "{embedded.broker.url}"\nroot = "bms"\nstale_s = 600'
    (embedded.folder / "pack.toml").write_text(PACK + source)
    embedded.start("cloud", stale_s=600)
    agent, rest = embedded.start("edge", "--config", embedded.folder / "pack.toml", state_period_s=0.1), embedded.rest
    frame = {"current_a": 0, "voltage_v": 14.8, "min_cell_v": 3.6, "max_cell_v": 3.75, "soc": 61}

    def shown_as(sensed):
        paho.mqtt.publish.single("bms", json.dumps(frame), hostname=HOST, port=embedded.broker.port)
        return rest.read("packs/van").get("sensed") == embedded.mqtt.last("van", "state").get("sensed") == sensed

    agent.until(lambda: shown_as("extremes"))
    pack, cells = rest.read("packs/van"), rest.read("packs/van/cells")["items"]
    assert [pack[name] for name in ("series", "voltage_v", "bms_soc", "limiting_cell")] == [4, 14.8, 0.61, None]
    labelled = [(cell["cell"], cell["label"], cell["voltage_v"]) for cell in cells]
    assert labelled == [(None, "mean", 3.7), (None, "lowest", 3.6), (None, "highest", 3.75)]
    passport = rest.read("packs/van/passport")
    assert (passport["cells"], rest.read("fleet")["cells"]) == (4, 4)
    assert passport["resistance_ohm"] == pytest.approx(4 * cells[0]["resistance_ohm"], rel=0.05)

    retained = paho.mqtt.subscribe.simple("homeassistant/device/van/config", hostname=HOST, port=embedded.broker.port)
    entities, state = json.loads(retained.payload)["components"].values(), embedded.mqtt.last("van", "state")
    shown = {each["name"]: jinja2.Template(each["value_template"]).render(value_json=state) for each in entities}
    assert (shown["Lowest cell voltage"], shown["State of charge, by the BMS"]) == ("3.6", "61.0")
    assert not any(name.startswith("Cell ") for name in shown)

    def tested(capacity_ah):
        return rest.post("/api/v1/packs/van/capacity-tests", json={"capacity_ah": capacity_ah})

    agent.until(lambda: tested([2.8, 2.7, 2.9]).status_code != 409)
    assert "reports only its lowest and highest cell" in tested([2.8, 2.7, 2.9]).text
    assert tested(2.7).status_code == 201
    agent.until(lambda: embedded.mqtt.last("van", "state")["soh"])
    assert embedded.mqtt.last("van", "state")["soh"] == pytest.approx(0.9, abs=0.02)

    frame["cells"] = [3.6, 3.7, 3.75, 3.75]
    agent.until(lambda: shown_as("cells"))
    agent.until(lambda: [len(each["cells"]["soh"]) for each in rest.items("packs/van/soh")] == [4])
    assert [(cell["cell"], cell["label"]) for cell in rest.read("packs/van/cells")["items"]][-1] == (4, None)
    assert agent.until(lambda: embedded.mqtt.last("van", "state")["soh"]) == pytest.approx(0.9, abs=0.02)
