"""Health is a function of the stored record: of its cycles and tests in their own time, and of the newest spec."""

import random
import signal

import pytest

from tests.support.data import as_of_release_1, respecified, simulated_cycles, state_of
from tests.support.processes import until
from tests.support.system import Rest

TRUE_AH = 42.5


@pytest.fixture(scope="module")
def cycles():
    return simulated_cycles(1, 30, cells=2, health=(0.85, 0.85))


def health(system, pack):
    """All that is shown of it, and what its agent was last sent."""
    system.weighed()
    revision = system.rest.read(f"packs/{pack}")["issued_revision"]
    sent = until(lambda: (last := system.mqtt.last(pack, "capacity")).get("revision") == revision and last)
    passport = system.rest.read(f"packs/{pack}/passport")
    return (
        sent["cells"],
        sent["time_s"],
        system.rest.items(f"packs/{pack}/cells"),
        passport | {"id": "", "first_seen_at": 0},
    )


def one_by_one(system, pack, cycles):
    for cycle in cycles:
        system.deliver(pack, [cycle])
        until(lambda cycle=cycle: system.mqtt.last(pack, "capacity").get("time_s", -1) >= cycle.end_s)


def test_the_order_in_which_cycles_arrive_does_not_matter(system, cycles):
    system.start("cloud")
    one_by_one(system, "ordered", cycles)
    system.deliver("backlog", cycles)
    one_by_one(system, "late", cycles[:3] + cycles[8:])
    issued = system.rest.items("packs/late/soh")
    system.deliver("late", cycles[3:8])
    one_by_one(system, "shuffled", random.Random(0).sample(cycles, len(cycles)))

    expected = health(system, "ordered")
    assert min(expected[0]["capacity_ah"]) == pytest.approx(TRUE_AH, rel=0.02)
    assert [health(system, pack) for pack in ("backlog", "late", "shuffled")] == [expected] * 3
    assert system.rest.items("packs/late/soh")[: len(issued)] == issued


def test_cycles_that_come_with_a_late_one_each_get_their_revision(embedded, cycles):
    cloud = embedded.start("cloud")
    embedded.deliver("van", cycles[:3] + cycles[4:8])
    embedded.weighed()
    cloud.stop()
    idle = embedded.start("cloud", "--role", "api", "--role", "ingest", name="without-a-worker")
    embedded.deliver("van", [cycles[3], *cycles[8:]])
    idle.stop()
    embedded.start("cloud", name="again")
    embedded.weighed()
    times_s = [each["time_s"] for each in embedded.rest.items("packs/van/soh")]
    assert times_s == [each.end_s for each in cycles[:3] + cycles[4:]]


def test_a_capacity_test_keeps_its_place_when_older_cycles_come_after_it(embedded, cycles):
    embedded.start("cloud")
    for pack, first, then in (("ordered", cycles[:8], cycles[8:]), ("late", cycles[5:8], cycles[8:] + cycles[:5])):
        embedded.deliver(pack, first)
        embedded.rest.post(f"/api/v1/packs/{pack}/capacity-tests", json={"capacity_ah": 38}).raise_for_status()
        embedded.weighed()
        embedded.deliver(pack, then)
    embedded.deliver("untested", cycles)
    assert health(embedded, "late") == health(embedded, "ordered") != health(embedded, "untested")


def test_cycles_after_a_clock_was_set_back_are_the_newest(embedded, cycles):
    worn = simulated_cycles(2, 30, cells=2, health=(0.75, 0.75))
    embedded.start("cloud")
    dated = {"start_s": 1.8e9, "end_s": 1.8e9}
    embedded.deliver(
        "van", [each.model_copy(update={k: v + getattr(each, k) for k, v in dated.items()}) for each in cycles]
    )
    embedded.deliver("van", worn)
    sent, time_s, *_ = health(embedded, "van")
    assert (min(sent["soh"]), time_s) == (pytest.approx(0.75, abs=0.02), worn[-1].end_s)


@pytest.mark.parametrize("mistyped_ah", [54, 31])
def test_a_corrected_rating_gives_what_the_right_one_would_have(system, cycles, mistyped_ah):
    mistyped = [respecified(each, rated_ah=mistyped_ah) for each in cycles]
    system.start("cloud")
    system.deliver("right", cycles[:-2])
    system.deliver("van", mistyped[:-2])
    system.weighed()
    issued = system.rest.items("packs/van/soh")
    assert issued[-1]["soh"] != pytest.approx(0.85, abs=0.02)

    system.mqtt.publish("van", "state", state_of(0.5, 2, cell_type="sim-nmc", rated_ah=50, time_s=1e6))
    system.mqtt.publish("right", "state", state_of(0.5, 2, cell_type="sim-nmc", rated_ah=50, time_s=1e6))
    until(lambda: system.rest.read("packs/van")["superseded_revision"])
    until(lambda: all(system.rest.read(f"packs/{pack}")["soc"] for pack in ("van", "right")))
    assert health(system, "van") == health(system, "right")
    assert system.rest.read("packs/van")["soh"] == pytest.approx(0.85, abs=0.01)
    history = system.rest.read("packs/van/soh?superseded=true&limit=1000")["items"]
    assert history == [each | {"superseded": True} for each in issued] + system.rest.items("packs/van/soh")

    system.deliver("right", cycles[-2:])
    system.deliver("van", mistyped[-2:])  # they had waited in the outbox
    assert health(system, "van") == health(system, "right")
    assert system.rest.read("packs/van")["spec"]["rated_ah"] == 50


def test_a_corrected_number_of_cells_keeps_the_capacity_and_the_throughput(embedded, cycles):
    wider = simulated_cycles(1, 32, cells=3, health=(0.85, 0.85))[-1]
    assert wider.start_s >= cycles[-1].end_s
    unmeasured = wider.cells.model_copy(update={"measured_ah": [None] * 3, "measured_std_ah": [None] * 3})
    embedded.start("cloud")
    embedded.deliver("van", cycles)
    embedded.weighed()
    embedded.deliver("van", [wider.model_copy(update={"cells": unmeasured})])
    sent, _, cells, passport = health(embedded, "van")
    assert sent["capacity_ah"] == pytest.approx([TRUE_AH] * 3, rel=0.03)
    assert (len(cells), embedded.rest.read("packs/van")["spec"]["series"]) == (3, 3)
    assert passport["charge_ah"] == pytest.approx(sum(each.charge_ah for each in (*cycles, wider)), abs=0.01)


def test_another_cell_file_keeps_the_capacity_and_is_not_taken_for_a_change_of_resistance(embedded, cycles):
    def refitted(cycle):
        """Its model has twice the resistance, so the same cells show half the ratio."""
        ratios = [ratio and ratio / 2 for ratio in cycle.cells.resistance_ratio]
        cycle = cycle.model_copy(update={"cells": cycle.cells.model_copy(update={"resistance_ratio": ratios})})
        return respecified(cycle, cell_type="refitted", cell_digest="0123")

    life = simulated_cycles(1, 90, cells=2, health=(0.85, 0.85))
    embedded.start("cloud")
    embedded.deliver("van", life[:25])
    embedded.weighed()
    embedded.deliver("van", list(map(refitted, life[25:])))
    sent, *_, passport = health(embedded, "van")
    assert min(sent["capacity_ah"]) == pytest.approx(TRUE_AH, rel=0.03)
    assert sent["resistance_growth"] == pytest.approx([0, 0], abs=0.1)
    assert passport["charge_ah"] == pytest.approx(sum(each.charge_ah for each in life), abs=0.01)


def test_a_recomputation_needs_the_token_survives_a_kill_and_gives_the_same_result(system, cycles):
    cloud = system.start("cloud", open_reads=True)
    system.deliver("van", cycles)
    expected, issued = health(system, "van"), system.rest.items("packs/van/soh")
    with Rest(system.rest.base_url.port, None) as stranger:
        assert stranger.post("/api/v1/packs/van/recomputations").status_code == 401
    assert system.rest.post("/api/v1/packs/nobody/recomputations").status_code == 404

    reply = system.rest.post("/api/v1/packs/van/recomputations")
    cloud.stop(signal.SIGKILL)
    assert (reply.status_code, reply.json()) == (202, {"superseded_revision": len(issued)})
    system.start("cloud", name="again")
    assert health(system, "van") == expected
    again = system.rest.items("packs/van/soh")
    assert [each["revision"] - len(issued) for each in again] == [each["revision"] for each in issued]
    assert [each["cells"] for each in again] == [each["cells"] for each in issued]


def test_an_agent_of_the_last_release_is_served_and_its_upgrade_loses_nothing(embedded, cycles):
    embedded.start("cloud")
    embedded.deliver("new", cycles)
    for cycle in cycles[:10]:
        embedded.mqtt.publish("old", "cycles", as_of_release_1(cycle))
    until(lambda: embedded.mqtt.last("old", "capacity").get("time_s") == cycles[9].end_s)
    assert embedded.rest.read("packs/old")["soh"] == pytest.approx(0.85, abs=0.02)
    embedded.deliver("old", cycles[10:])
    assert health(embedded, "old") == health(embedded, "new")
    assert embedded.rest.read("packs/old")["superseded_revision"] == 0
    assert embedded.mqtt.all("old", "cell") == []
