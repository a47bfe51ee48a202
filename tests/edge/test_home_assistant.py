import json

import jinja2
import paho.mqtt.subscribe
import pytest

from tests.support.processes import HOST


def test_an_agent_announces_a_device_whose_templates_read_its_own_messages(embedded):
    agent = embedded.start(
        "edge", "--pack", "van", "--simulate", "--cells", 3, "--standalone", "--speed", 3000, max_temperature_c=-10
    )
    agent.until(lambda: (state := embedded.mqtt.last("van", "state")).get("soh") and state["alerts"])
    agent.stop()
    first, state = embedded.mqtt.all("van", "state")[0], embedded.mqtt.last("van", "state")
    retained = paho.mqtt.subscribe.simple("homeassistant/device/van/config", hostname=HOST, port=embedded.broker.port)
    config = json.loads(retained.payload)
    assert (config["origin"]["name"], config["device"]["name"]) == ("cellgauge", "van")
    assert config["state_topic"] == "cellgauge/v1/packs/van/state"
    entities = config["components"]
    assert len({each["unique_id"] for each in entities.values()}) == len(entities)
    assert (entities["soc"]["device_class"], entities["soc"]["unit_of_measurement"]) == ("battery", "%")

    def render(template, message):
        return jinja2.Template(template, undefined=jinja2.StrictUndefined).render(value_json=message)

    def values(message):
        return {name: render(each["value_template"], message) for name, each in entities.items()}

    shown = values(state)
    assert float(shown["soc"]) == pytest.approx(100 * state["soc"], abs=0.051)
    assert 75 < float(shown["soh"]) < 97
    assert float(shown["power"]) == pytest.approx(state["current_a"] * state["voltage_v"], abs=0.51)
    assert float(shown["cell_3_voltage"]) == pytest.approx(state["cells"]["voltage_v"][2], abs=0.00051)
    assert (shown["problem"], values(state | {"alerts": []})["problem"]) == ("ON", "OFF")
    assert "rose above -10" in json.loads(render(entities["problem"]["json_attributes_template"], state))["messages"][0]
    unknown = values(first | {"voltage_v": None, "soh": None})
    assert unknown["soh"] == unknown["power"] == unknown["voltage"] == "None"

    will, fresh = (each["value_template"] for each in entities["soc"]["availability"])
    assert {render(will, each) for each in embedded.mqtt.all("van", "status")} <= {"online", "offline"}
    assert render(will, {"status": "offline"}) == render(fresh, state | {"stale": ["current"]}) == "offline"
    assert render(fresh, state) == "online"
