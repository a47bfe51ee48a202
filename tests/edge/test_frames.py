import math

import pytest

from cellgauge_edge.sources.frames import Assembler
from cellgauge_edge.sources.roles import CURRENT, VOLTAGE
from cellgauge_edge.sources.settings import LiveSettings


@pytest.mark.parametrize(("stale_s", "last_used_s"), [(None, 35), (5, 35), (100, 100)])
def test_cells_that_come_seldom_are_used_for_the_longer_of_their_period_and_the_owners_limit(stale_s, last_used_s):
    assembler, cell = Assembler(LiveSettings(kind="stdin", cells_period_s=10, stale_s=stale_s)), ("cells", 0)
    frames = assembler.add(0, {CURRENT: 1, VOLTAGE: 3.3, cell: 3.3})
    for time_s in range(1, 120):
        frames += assembler.add(time_s, {CURRENT: 1, VOLTAGE: 3.3})
    assert max(frame.time_s for frame in frames if not math.isnan(frame.values[cell])) == last_used_s
