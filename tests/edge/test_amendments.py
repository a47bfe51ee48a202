"""An agent follows what its owner tells the cloud."""

import pytest

from tests.support.processes import until

FLAGS = "--pack", "van", "--simulate", "--cells", 2


def state_with(system, agent, holds):
    return agent.until(lambda: (state := system.mqtt.last("van", "state")) and holds(state) and state)


def test_it_gives_up_the_capacity_of_a_withdrawn_test_and_of_a_replaced_battery(embedded):
    def post(path, **body):
        return embedded.rest.post(f"/api/v1/packs/van/{path}", json=body).raise_for_status().json()

    embedded.start("cloud")
    agent = embedded.start("edge", *FLAGS, state_period_s=0.1)
    until(lambda: embedded.rest.read("packs/van").get("cells"))
    test = post("capacity-tests", capacity_ah=14, confirmed=True)
    state_with(embedded, agent, lambda state: state["soh"] == pytest.approx(0.28, abs=0.01))
    embedded.rest.delete(f"/api/v1/packs/van/capacity-tests/{test['id']}").raise_for_status()
    assert state_with(embedded, agent, lambda state: state["soh"] is None)["cells"]["capacity_ah"] == [50, 50]

    post("capacity-tests", capacity_ah=40)
    stopped_s = state_with(embedded, agent, lambda state: state["soh"])["time_s"]
    agent.stop()
    post("replacements", cells=[2])
    embedded.weighed()
    agent = embedded.start("edge", *FLAGS, state_period_s=0.1)
    state = state_with(embedded, agent, lambda state: state["cells"]["capacity_ah"][1] == 50)
    assert (state["time_s"] >= stopped_s, state["cells"]["capacity_ah"][0]) == (True, pytest.approx(40, abs=0.1))

    post("replacements")
    state_with(embedded, agent, lambda state: state["soh"] is None and state["cells"]["capacity_ah"] == [50, 50])
    stopped_s = embedded.mqtt.last("van", "state")["time_s"]
    assert (agent.stop(), agent.output.count("starts afresh")) == (0, 2)
    agent = embedded.start("edge", *FLAGS, name="again", state_period_s=0.1)
    assert state_with(embedded, agent, lambda state: state["time_s"] > stopped_s + 3)["soh"] is None
    assert "starts afresh" not in agent.output


def test_it_follows_a_corrected_spec_across_a_restart_until_its_own_settings_change(embedded):
    def start(capacity_ah, name):
        flags = *FLAGS, "--cell", "nca", "--capacity-ah", capacity_ah, "--speed", 5000
        return embedded.start("edge", *flags, name=name, state_period_s=0.1)

    cloud, agent = embedded.start("cloud"), start(20, "mistyped")
    agent.until(lambda: embedded.rest.read("packs/van").get("spec"))
    change = {"spec": {"cell_type": "nmc", "rated_ah": 50, "max_charge_a": 7}}
    spec = embedded.rest.patch("/api/v1/packs/van", json=change).raise_for_status().json()["spec"]
    state = state_with(embedded, agent, lambda state: (state["cell_type"], state["rated_ah"]) == ("nmc", 50))
    assert max(each["charge_a"] for each in state["power_limits"]) <= 7
    agent.until(lambda: embedded.mqtt.last("van", "cycles")["spec"] == spec)

    agent.stop()
    cloud.stop()
    embedded.mqtt.publish("van", "amendments", b"", retain=True)
    stopped_s = embedded.mqtt.last("van", "state")["time_s"]
    agent = start(20, "restarted")
    assert state_with(embedded, agent, lambda state: state["time_s"] > stopped_s + 3600)["rated_ah"] == 50

    agent.stop()
    embedded.start("cloud", name="again")
    agent = start(48, "edited")
    assert state_with(embedded, agent, lambda state: state["rated_ah"] == 48)["cell_type"] == "nmc"
    until(lambda: embedded.rest.read("packs/van")["corrected"] == ["cell_type", "max_charge_a"])
    until(lambda: embedded.rest.read("packs/van")["rated_ah"] == 48)
