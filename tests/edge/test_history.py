"""The agent's own points of history, on a real broker and with the test's clocks."""

from contextlib import closing

import numpy as np
import pytest

from cellgauge.messages import Acks, CloudTime, State, topic
from cellgauge_edge.history import BATCH, FINE, History
from cellgauge_edge.metering import Meter
from cellgauge_service.link import Broker, Link
from tests.support import servers
from tests.support.data import state_of
from tests.support.processes import until
from tests.support.system import Listener

DAY = 86400


def state(soc, **more):
    return State.model_validate(state_of(soc, **more))


@pytest.fixture
def kept(stack, serve):
    broker = serve(servers.mosquitto)
    link = stack.enter_context(closing(Link(Broker(broker.url), "van", {topic("van", "acks"): 0}, lambda _: None)))
    link.start()
    assert link.wait(30)
    clocks = [1.8e9, 0.0]
    history = History("van", link, 60, lambda: tuple(clocks))
    history.clocks, history.mqtt = clocks, stack.enter_context(closing(Listener(broker.port)))
    return history


def live_through(history, seconds, step_s=60):
    half = state(0.5)
    for _ in range(seconds // step_s):
        history.clocks[:] = [each + step_s for each in history.clocks]
        if history.is_due:
            history.add(half)


def test_a_long_absence_keeps_two_days_whole_and_one_point_an_hour_before(kept):
    live_through(kept, 10 * DAY)
    ages_s = kept.clocks[0] - kept.points["at"]
    assert (ages_s < 2 * DAY).sum() == FINE
    assert (ages_s.max(), -np.diff(ages_s).min()) == (10 * DAY - 60, 3600)
    assert len(ages_s) < 2 * FINE


def test_when_the_clock_is_set_this_runs_points_move_with_it_and_an_earlier_runs_stay(kept):
    live_through(kept, 120)
    kept.restore(earlier := kept.points.copy())
    live_through(kept, 120)
    kept.clocks[0] += 5 * DAY
    live_through(kept, 60)
    assert kept.points["at"].tolist() == [*earlier["at"], *(kept.clocks[0] - age_s for age_s in (120, 60, 0))]


def test_a_cloud_that_never_answers_is_sent_little_and_one_that_does_gets_all(kept):
    live_through(kept, DAY)
    for now_s in range(0, DAY, 5):
        kept.send(now_s)
        until(kept._sent.is_delivered)
    sent = until(lambda: len(heard := kept.mqtt.all("van", "history")) >= 96 and heard)
    assert (len(sent) < 110, {len(each["at"]) for each in sent}) == (True, {BATCH})

    received = set()
    while len(kept.points) > 1:
        last = until(lambda: (each := kept.mqtt.last("van", "history"))["key"] == kept._sent.key and each)
        received |= set(last["at"])
        kept.on_acks(Acks(history=[last["key"]]))
        kept.send(DAY)
    assert len(received) == 1440


@pytest.mark.parametrize(
    ("ahead_s", "there_s", "back_s", "set_by_s", "error_s"),
    [(0, 80, 0, 0, 0), (0, 40, 80, 0, 0), (DAY, 0, 1, 0, DAY), (-DAY, 1, 0, 0, -DAY), (-DAY, 1, 1, DAY, 0)],
    ids=["late", "slow answer", "ahead", "behind", "set meanwhile"],
)
def test_the_clouds_time_tells_a_wrong_clock_from_a_slow_link(kept, ahead_s, there_s, back_s, set_by_s, error_s):
    live_through(kept, BATCH * 60)
    kept.send(0)
    first = until(lambda: kept.mqtt.last("van", "history"))
    answer = Acks(clock=CloudTime(key=first["key"], at=kept.clocks[0] - ahead_s + there_s))
    kept.clocks[:] = [kept.clocks[0] + there_s + back_s + set_by_s, kept.clocks[1] + there_s + back_s]
    kept.on_acks(answer)
    kept.send(1)
    (again,) = until(lambda: kept.mqtt.all("van", "history")[1:])
    assert (first["clock_error_s"], again["clock_error_s"]) == (None, error_s)
    assert again["at"] == [at + set_by_s for at in first["at"]]


def test_on_a_metered_link_a_state_goes_for_news_at_once_for_a_change_each_minute_and_else_each_quarter_hour():
    def sent_at(state_at):
        meter = Meter()
        return [now_s for now_s in range(0, 2000, 10) if meter.passes(state_at(now_s), now_s)]

    assert sent_at(lambda now_s: state(0.5 + now_s / 1e6, rated_ah=50)) == [0, 900, 1800]
    assert sent_at(lambda now_s: state(0.9 - now_s / 3000, rated_ah=50)) == list(range(0, 2000, 60))
    assert sent_at(lambda now_s: state(0.5, rated_ah=50, current_a=-10 * (now_s >= 300))) == [0, 300, 1200]
    assert sent_at(lambda now_s: state(0.5, rated_ah=50, alerts=["over-voltage"] * (now_s == 20)))[:3] == [0, 20, 30]
