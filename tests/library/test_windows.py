import numpy as np

from cellgauge.numerics.windows import Windows
from cellgauge.signals.screening import Screen
from tests.support.data import samples_of


def windows_of(time_s, values):
    steps = Screen(1, 1)(samples_of(time_s, 0, 3.7))
    found = list(Windows(1, [False], 4, 5).slide(steps.string, np.array(values, float)[:, None, None]))
    return {time_s[row]: window[0, 0].tolist() for part in found for row, window in zip(*part, strict=True)}


def test_a_window_holds_means_over_time_whatever_the_sampling():
    for time_s in (np.arange(31.0), np.arange(301) / 10, np.array([0, 2, 10, 11, 20, 30.0])):
        np.testing.assert_allclose(windows_of(time_s, np.ceil(time_s / 10))[30], [2, 2, 3, 3], atol=1e-5)


def test_nothing_from_before_a_gap_is_in_it():
    assert windows_of([0, 5, 10, 5000, 5005], [1, 2, 3, 7, 8]) == {
        0: [1, 1, 1, 1],
        5: [1, 1, 1, 2],
        10: [1, 1, 2, 3],
        5000: [7, 7, 7, 7],
        5005: [7, 7, 7, 8],
    }
