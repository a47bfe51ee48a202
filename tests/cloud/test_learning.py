"""Packs whose agents know only a chemistry and a rating. The cloud must give what the library does for their cycles."""

from dataclasses import replace

import numpy as np
import paho.mqtt.subscribe
import pytest

from cellgauge.cell.catalogue import load_cell
from cellgauge.cell.schema import Cell
from cellgauge.messages import CycleSummary, LearntCell, topic
from cellgauge.offline.replay import find_cycles
from cellgauge.pack_spec import PackSpec
from cellgauge_sim.pack import SimulatedPack
from tests.support.data import as_of_release_1, cycles_under_prior, respecified, soh_by_the_library, state_of
from tests.support.processes import HOST, until

TRUE_SOH = 0.85


@pytest.fixture(scope="module")
def cycles():
    return cycles_under_prior(1, 20, TRUE_SOH)


def result(system, pack):
    system.weighed()
    body = system.rest.read(f"packs/{pack}")
    return {name: body[name] for name in ("soh", "soh_std", "basis")} | {"cell": system.rest.read(f"packs/{pack}/cell")}


def test_the_learnt_cell_is_retained_sent_before_its_capacity_and_served_as_a_file(system, cycles, tmp_path):
    system.start("cloud")
    system.deliver("van", [cycles[0].model_copy(update={"cell_revision": 41}), *cycles[1:]])
    system.weighed()
    pack = system.rest.read("packs/van")
    until(lambda: system.mqtt.last("van", "capacity").get("revision") == pack["issued_revision"])
    until(lambda: system.mqtt.last("van", "cell").get("revision") == pack["issued_cell_revision"])
    assert pack["soh"] == soh_by_the_library(cycles)
    assert sorted(pack["sources"]) == ["cnn-gru-am", "ocv-fit", "soh-net"]
    assert (pack["basis"]["curve_from"], pack["spec"]["family"]) == ("prior", "nmc")
    assert next(kind for kind in system.mqtt.kinds("van") if kind in ("cell", "capacity")) == "cell"
    revisions = [each["revision"] for each in system.mqtt.all("van", "cell")]
    assert 42 <= revisions[0] <= revisions[-1] == pack["issued_cell_revision"]
    assert revisions == sorted(revisions)

    retained = paho.mqtt.subscribe.simple(topic("van", "cell"), hostname=HOST, port=system.broker.port)
    (tmp_path / "cell.json").write_text(system.rest.get("/api/v1/packs/van/cell").text)
    sent = LearntCell.decode(retained.payload).cell
    assert load_cell(tmp_path / "cell.json") == sent.model_copy(update={"rated_ah": 50})
    assert b"rated_ah" not in retained.payload  # an agent refuses a cell with a field that it does not know

    system.mqtt.publish("van", "state", state_of(0.5, 2, cell_revision=42))
    until(lambda: system.rest.read("packs/van")["cell_revision"] == 42)


def test_the_curves_are_the_learnt_cells_and_the_chemistrys(embedded, cycles):
    embedded.start("cloud")
    embedded.deliver("van", cycles)
    cells = {"learnt": Cell.model_validate(result(embedded, "van")["cell"]), "prior": load_cell("nmc", 50)}
    ocv = embedded.rest.read("packs/van/ocv")
    soc = np.array(ocv["soc"])
    for name, cell in cells.items():
        room = np.abs(np.subtract(cell.temperature_c, 25)).argmin()
        expected_v = np.interp(soc, cell.ocv.soc, cell.ocv.voltage_v[room])
        assert np.abs(ocv[name]["voltage_v"] - expected_v)[soc > 0.1].max() < 0.003
    assert np.median(ocv["learnt"]["std_v"]) < np.median(ocv["prior"]["std_v"]) / 2


def test_a_broker_that_lost_what_it_retained_is_given_the_cell_again(embedded, cycles):
    cloud = embedded.start("cloud")
    embedded.deliver("van", cycles[:3])
    embedded.weighed()
    cloud.stop()
    embedded.mqtt.publish("van", "cell", b"", retain=True)
    until(lambda: embedded.mqtt.all("van", "cell")[-1] == {})
    embedded.start("cloud", name="again")
    sent = until(lambda: embedded.mqtt.last("van", "cell"))["cell"]
    assert sent | {"rated_ah": 50} == embedded.rest.read("packs/van/cell")


def test_a_backlog_and_late_cycles_teach_what_the_cycles_in_order_do(system, cycles):
    system.start("cloud")
    for cycle in cycles:
        system.deliver("ordered", [cycle])
        system.weighed()
    system.deliver("backlog", cycles)
    system.deliver("late", cycles[5:])
    before = result(system, "late")
    system.deliver("late", cycles[:5])
    assert result(system, "ordered") == result(system, "backlog") == result(system, "late") != before


def test_a_state_before_the_first_cycle_does_not_hold_capacities_back_until_a_backlog_ends(embedded, cycles):
    embedded.start("cloud", roles="api,ingest")
    embedded.mqtt.publish("van", "state", state_of(0.5, 2, cell_type="nmc", rated_ah=50))
    until(lambda: embedded.rest.read("packs/van").get("rated_ah"))
    embedded.deliver("van", cycles[:2])
    assert embedded.rest.read("packs/van")["recomputing"] is False


def test_a_pack_that_was_set_up_wrongly_has_no_soh_until_its_spec_is_corrected(embedded, cycles):
    embedded.start("cloud")
    embedded.deliver("right", cycles)
    embedded.deliver("van", cycles_under_prior(1, 20, TRUE_SOH, "lfp")[:-1])
    wrong = result(embedded, "van")
    assert (wrong["soh"], wrong["soh_std"], wrong["cell"], wrong["basis"]["known"]) == (None, None, {}, False)
    assert "lfp" in (note := wrong["basis"]["note"]).lower()
    assert note in embedded.rest.get("/api/v1/packs/van/cell").json()["detail"]
    assert note in embedded.rest.get("/api/v1/stream?once=true").text
    assert embedded.mqtt.all("van", "capacity") == embedded.mqtt.all("van", "cell") == []
    assert embedded.rest.items("packs/van/soh") == []
    assert [cell["soh"] for cell in embedded.rest.items("packs/van/cells")] == [None, None]
    assert embedded.rest.read("packs/van/passport")["soh"] is embedded.rest.read("packs/van/forecast")["soh"] is None

    embedded.deliver("van", cycles[-1:])
    assert result(embedded, "van")["soh"] == pytest.approx(result(embedded, "right")["soh"], abs=0.005)


def test_a_result_is_withdrawn_when_a_changed_spec_leaves_none(embedded, cycles):
    embedded.start("cloud")
    embedded.deliver("van", cycles[:-1])
    until(lambda: embedded.mqtt.last("van", "capacity") and embedded.mqtt.last("van", "cell"))
    embedded.weighed()
    embedded.deliver("van", cycles_under_prior(1, 20, TRUE_SOH, "lfp")[-1:])
    until(lambda: embedded.mqtt.last("van", "capacity") == embedded.mqtt.last("van", "cell") == {})
    embedded.mqtt.publish("van", "state", state_of(0.5, 2, soh=0.9, capacity_revision=3))
    pack = until(lambda: (body := embedded.rest.read("packs/van"))["soc"] and body)
    assert (pack["soh"], pack["issued_cell_revision"], embedded.rest.items("packs/van/soh")) == (None, 0, [])


def test_a_string_with_the_wrong_number_of_cells_is_right_once_that_is_corrected(embedded):
    def as_string(series):
        """Of 10 cells, whose voltage the agent shares among `series`."""
        cell, samples = load_cell("nmc", 50), SimulatedPack(1, cells=1, health=(TRUE_SOH, TRUE_SOH)).read(20 * 3600)
        spec = PackSpec.of(cell, series=series, sensed="string")
        return find_cycles(replace(samples, voltage_v=samples.voltage_v * 10 / series), cell, 50, spec=spec)

    embedded.start("cloud")
    embedded.deliver("right", as_string(10))
    embedded.deliver("van", as_string(11)[:-1])
    wrong = result(embedded, "van")["soh"]
    embedded.deliver("van", as_string(10)[-1:])
    assert result(embedded, "van")["soh"] == pytest.approx(result(embedded, "right")["soh"], abs=0.005) != wrong


def test_packs_of_one_make_share_what_one_has_shown_and_those_of_one_chemistry_do_not(system, cycles):
    others = cycles_under_prior(2, 12, 0.8)
    system.start("cloud")
    system.deliver("first", others)
    system.weighed()
    for pack, make in (("tested", "acme"), ("tested-too", None)):
        system.deliver(pack, [respecified(each, make=make) for each in cycles])
        system.rest.post(f"/api/v1/packs/{pack}/capacity-tests", json={"capacity_ah": 50 * TRUE_SOH}).raise_for_status()
    system.weighed()
    for pack, make in (("sibling", "acme"), ("rival", "other"), ("unnamed", None)):
        system.deliver(pack, [respecified(each, make=make) for each in others])

    alone, sibling = result(system, "first"), result(system, "sibling")
    assert result(system, "unnamed") == alone
    assert result(system, "rival")["soh"] == alone["soh"]
    assert sibling["basis"]["curve_from"] == "make"
    assert abs(sibling["soh"] - 0.8) < 2 * sibling["soh_std"] < 1.5 * alone["soh_std"]


def test_an_agent_of_the_last_release_gets_a_capacity_that_owes_nothing_to_its_stand_ins_anchors(embedded, cycles):
    embedded.start("cloud")
    for pack, measured_ah in (("van", 30.0), ("bus", 60.0)):
        for payload in map(as_of_release_1, cycles):
            payload["cells"] |= {"measured_ah": [measured_ah] * 2, "measured_std_ah": [0.5] * 2}
            embedded.mqtt.publish(pack, "cycles", payload)
        until(lambda pack=pack: len(embedded.committed(pack)) == len(cycles))
    van = result(embedded, "van")
    assert van == result(embedded, "bus")
    assert van["soh"] == soh_by_the_library([CycleSummary.model_validate(as_of_release_1(each)) for each in cycles])
    until(lambda: (sent := embedded.mqtt.last("van", "capacity")) and min(sent["cells"]["soh"]) == van["soh"])
    assert embedded.mqtt.all("van", "cell") == []
    assert "does not ask for a learnt one" in embedded.rest.get("/api/v1/packs/van/cell").json()["detail"]


def test_an_upgraded_agent_gets_a_cell_and_its_stand_ins_resistance_is_no_baseline(embedded):
    cycles = cycles_under_prior(1, 48, TRUE_SOH)
    embedded.start("cloud")
    for payload in map(as_of_release_1, cycles[:15]):
        payload["cells"]["resistance_ratio"] = [each and 2 * each for each in payload["cells"]["resistance_ratio"]]
        embedded.mqtt.publish("van", "cycles", payload)
    until(lambda: len(embedded.committed("van")) == 15)
    embedded.weighed()
    embedded.deliver("van", cycles[15:])
    assert result(embedded, "van")["cell"]
    assert embedded.rest.read("packs/van")["resistance_growth"] == pytest.approx(0, abs=0.1)
