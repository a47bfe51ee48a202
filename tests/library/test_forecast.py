import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellgauge.health.forecast import MOST_POINTS, History, Span, forecast

DAY = 86400


def life(soh, std=0.005):
    """A cycle every two days."""
    history = History()
    for cycle, each in enumerate(soh):
        history = history.after(cycle, 2 * DAY * cycle, each, std)
    return history


def test_a_steady_fade_is_forecast_within_the_band_in_cycles_and_in_time():
    found = forecast(life(np.linspace(1, 0.9, 1001)))
    assert found.cycles_left.low < found.cycles_left.expected < 1000 < found.cycles_left.high
    assert found.cycles_left.expected > 600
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
    assert (len(points), points[0][0], points[-1][0]) == (MOST_POINTS, 0, 1999)
    assert np.diff(np.array(points)[:, 0]).max() < 25


@given(
    st.lists(st.tuples(st.floats(0, 30), st.floats(-1e6, 1e6), st.floats(0.05, 2), st.floats(0.005, 0.2)), min_size=8)
)
def test_any_history_gives_an_ordered_band(rows):
    history, cycles = History(), 0
    for moved, *others in rows:
        history = history.after(cycles := cycles + moved, *others)
    for span in (forecast(history).cycles_left, forecast(history).time_left_s):
        if span:
            values = [np.inf if each is None else each for each in vars(span).values()]
            assert 0 <= values[0] <= values[1] <= values[2]


@pytest.mark.parametrize("leap_s", [-4e9, 4e9])
def test_a_clock_that_is_set_does_not_change_the_time_left(leap_s):
    steady = life(np.linspace(1, 0.9, 100))
    leapt = History(points=[(at, time_s + leap_s * (at > 80), *rest) for at, time_s, *rest in steady.points])
    assert forecast(leapt).time_left_s == forecast(steady).time_left_s
