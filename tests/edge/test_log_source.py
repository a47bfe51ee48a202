from types import SimpleNamespace

from cellgauge_edge.sources.log import LogSource
from tests.support.data import samples_of


def test_a_log_plays_in_its_own_time_but_a_gap_is_not_waited_out():
    source = LogSource(samples_of([100, 101, 102, 50_000, 50_010], 0, 3.7), gap_s=1200)
    assert [source.read(seconds).time_s.tolist() for seconds in (1, 2, 5, 5)] == [
        [100, 101],
        [102, 50_000],
        [],
        [50_010],
    ]
    assert source.read(1) is None


def test_a_log_that_has_grown_is_resumed_and_another_starts_at_its_top():
    first = LogSource(samples_of(range(50), 0, 3.7), 1200)
    first.read(29)
    grown, other = LogSource(samples_of(range(90), 0, 3.7), 1200), LogSource(samples_of(range(90), 0, 3.8), 1200)
    for source, expected_s in ((grown, 30), (other, 0)):
        source.restore(first.snapshot())
        assert source.read(1).time_s[0] == expected_s


def test_a_long_log_plays_and_resumes_across_its_blocks_and_only_one_is_read_ahead():
    whole, loaded = samples_of(range(100), 0, 3.7), []

    def blocks():
        for first in range(0, 100, 25):
            loaded.append(first)
            yield whole[first : first + 25]

    first = LogSource(recording := SimpleNamespace(cells=1, blocks=blocks), 1200)
    assert (first.read(10).time_s[-1], loaded) == (10, [0])
    assert (first.read(50).time_s.tolist(), loaded) == (list(range(11, 61)), [0, 25, 50])
    (second := LogSource(recording, 1200)).restore(first.snapshot())
    assert [second.read(seconds).time_s.tolist() for seconds in (2, 99)] == [[61, 62], list(range(63, 100))]
    assert second.read(1) is None
