import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.forecast import NONE, SAME_AGE, WHOLE, backtest, generated_fleet
from cellgauge.health.forecast import History, Span, forecast
from cellgauge.health.history import MAX_POINTS

DAY = 86400


def life(soh, std=0.005):
    """A cycle every two days."""
    history = History()
    for cycle, each in enumerate(soh):
        history = history.with_point(cycle, 2 * DAY * cycle, each, std)
    return history


def kneed(first, last, lasts=1000):
    """From one share of its life to another, a pack that falls steadily to 0.92 and then six times as fast to 0.8."""
    shares = np.linspace(first, last, 100 if last > first else 1)
    soh = np.interp(shares, [0, 0.8, 1, 1.2], [1, 0.92, 0.8, 0.68])
    return History(points=[(at, DAY * at, each, 0.005) for at, each in zip(lasts * (shares - first), soh, strict=True)])


def left_of(history, *siblings):
    return forecast(history, 0.8, siblings).cycles_left


def width(span):
    return span.high / span.low


def test_a_straight_fade_is_forecast_at_its_true_remaining_life_in_cycles_and_in_time():
    found = forecast(life(np.linspace(1, 0.9, 1001)))
    assert found.cycles_left.expected == pytest.approx(1000, rel=0.02)
    assert 300 < found.cycles_left.low < 700
    assert 1300 < found.cycles_left.high < 2000
    assert found.time_left_s.expected == pytest.approx(2 * DAY * found.cycles_left.expected, rel=1e-3)
    assert found.fade_per_cycle == pytest.approx(1e-4, rel=0.01)


def test_a_lower_end_of_life_is_further_and_a_knee_brings_it_nearer():
    steady, knee = life(np.linspace(1, 0.9, 300)), life(np.interp(np.arange(300), [0, 220, 299], [1, 0.98, 0.9]))
    left = [forecast(*each).cycles_left.expected for each in ((knee, 0.8), (steady, 0.8), (steady, 0.7))]
    assert 1.3 * left[0] < left[1] < left[2] / 1.3


@pytest.mark.parametrize(
    ("soh", "note"),
    [([], "needs 8"), ([0.9] * 5, "needs 8"), ([0.9] * 50, "no fade"), (np.linspace(0.9, 0.95, 50), "no fade")],
)
def test_with_nothing_to_go_on_it_says_so(soh, note):
    found = forecast(life(soh))
    assert note in found.note
    assert str(found) == found.note
    assert not found.cycles_left or found.cycles_left.expected is None


def test_a_worn_out_pack_has_nothing_left():
    assert forecast(life([0.7])).cycles_left == Span(0, 0, 0)


def test_a_long_history_keeps_its_ends_and_its_size():
    points = life(np.linspace(1, 0.9, 2000)).points
    assert (len(points), points[0][0], points[-1][0]) == (MAX_POINTS, 0, 1999)
    assert np.diff(np.array(points)[:, 0]).max() < 25


ROW = st.tuples(st.floats(0, 30), st.floats(-1e6, 1e6), st.floats(0.05, 2), st.floats(0.005, 0.2))


def history_of(rows):
    history, cycles = History(), 0
    for moved, *others in rows:
        history = history.with_point(cycles := cycles + moved, *others)
    return history


@pytest.mark.filterwarnings("error")
@given(st.lists(ROW) | st.lists(ROW, min_size=8), st.lists(st.lists(ROW, min_size=8), max_size=2))
def test_any_histories_give_an_ordered_band(rows, siblings):
    found = forecast(history_of(rows), 0.8, map(history_of, siblings))
    for span in (found.cycles_left, found.time_left_s):
        if span:
            values = [np.inf if each is None else each for each in vars(span).values()]
            assert 0 <= values[0] <= values[1] <= values[2]


@pytest.mark.parametrize("leap_s", [-4e9, 4e9])
def test_a_clock_that_is_set_does_not_change_the_time_left(leap_s):
    steady = life(np.linspace(1, 0.9, 100))
    leapt = History(points=[(at, time_s + leap_s * (at > 80), *rest) for at, time_s, *rest in steady.points])
    assert forecast(leapt).time_left_s == forecast(steady).time_left_s


def test_siblings_announce_a_knee_that_the_packs_own_history_does_not():
    pack, found = kneed(0, 0.5), forecast(kneed(0, 0.5), 0.8, [kneed(0, 1.2)] * 3)
    assert left_of(pack).expected == pytest.approx(1500, rel=0.02)
    assert (found.cycles_left.expected, found.siblings) == (pytest.approx(500, rel=0.1), 3)
    assert found.cycles_left.high < 1500


@pytest.mark.parametrize("lasts", [400, 2500])
def test_it_moves_from_the_siblings_pace_to_the_packs_own(lasts):
    siblings = [kneed(0, 1.2)] * 3
    assert left_of(kneed(0, 0.01, lasts), *siblings).expected == pytest.approx(1000, rel=0.15)
    late = left_of(kneed(0, 0.9, lasts), *siblings)
    assert late.expected == pytest.approx(0.1 * lasts, rel=0.4)  # the siblings' pace gives 100
    assert late.low < 0.1 * lasts < late.high


@pytest.mark.parametrize(("pack", "sibling"), [(kneed(0.4, 0.6), kneed(0, 1.2)), (kneed(0, 0.6), kneed(0.5, 1.2))])
def test_either_pack_may_have_been_worn_when_first_tracked(pack, sibling):
    assert left_of(pack, sibling).expected == pytest.approx(400, rel=0.2)


def test_younger_siblings_do_not_outvote_one_that_has_lived_the_way_ahead():
    found = forecast(kneed(0, 0.5), 0.8, [kneed(0, 1.2), *[kneed(0, 0.3)] * 10])
    assert (found.cycles_left.expected, found.siblings) == (pytest.approx(500, rel=0.15), 1)


def test_siblings_that_have_outlasted_a_short_lived_one_count_though_they_are_still_in_life():
    found = left_of(kneed(0, 0), kneed(0, 1.2, 300), *[kneed(0, 0.3, 3000)] * 4)
    assert found.low < 400
    assert found.expected > 2000


def test_a_pack_with_one_estimate_is_forecast_from_its_siblings_in_cycles_alone():
    found = forecast(kneed(0, 0), 0.8, [kneed(0, 1.2), kneed(0, 0), History()])
    assert (found.cycles_left.expected, found.siblings) == (pytest.approx(1000, rel=0.1), 1)
    assert (found.time_left_s, found.fade_per_cycle) == (None, None)
    assert str(found).startswith(f"{found.cycles_left.expected:,.0f} equivalent full cycles")
    assert forecast(History(), 0.8, [kneed(0, 1.2)]).cycles_left is None


def test_siblings_that_disagree_widen_the_band():
    pack = kneed(0, 0.01)  # too young to show which of them it follows
    apart = left_of(pack, *(kneed(0, 1.2, lasts) for lasts in (400, 1000, 2500)))
    assert width(apart) > 2 * width(left_of(pack, *[kneed(0, 1.2)] * 3))
    assert apart.low < 400 < 2400 < apart.high


def test_siblings_that_the_pack_does_not_follow_widen_the_band():
    pack, straight = life(np.linspace(1, 0.87, 651)), life(np.linspace(1, 0.7, 1501))
    unlike = left_of(pack, *[kneed(0, 1.2)] * 3)
    assert width(unlike) > 1.5 * width(left_of(pack, *[straight] * 3))
    assert unlike.low < 350 < unlike.high


def test_siblings_without_fade_give_no_figure():
    assert "no fade" in forecast(life([0.95] * 3), 0.8, [life([0.95] * 50)]).note


@pytest.mark.parametrize("siblings", [WHOLE, SAME_AGE, NONE])
def test_on_generated_lives_it_beats_a_straight_line_and_its_band_holds(siblings):
    table = pd.concat([backtest(generated_fleet(seed, 3), siblings) for seed in range(2000, 2008)])
    assert table.ours.median() < table.line.median()
    assert table.covered.mean() >= 0.8
