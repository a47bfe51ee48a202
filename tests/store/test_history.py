"""The history of packs and cells, on SQLite and Postgres."""

from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellgauge.signals.samples import MAX_CELLS
from cellgauge_store import cell_history, cell_readings, history
from cellgauge_store.database import Store
from cellgauge_store.paging import Page
from tests.support.past import DAY_S, HOUR_S, add_points, state_with

ALWAYS = (0, 2**40)


@pytest.fixture(params=["sqlite", "postgres"])
def connection(request, tmp_path):
    on_sqlite = request.param == "sqlite"
    url = f"sqlite:///{tmp_path}/a.sqlite" if on_sqlite else request.getfixturevalue("postgres").new_database()
    with closing(Store(url)) as store:
        store.migrate()
        with store.writing() as connection:
            yield connection


def cell(connection, number, step_s=1, sensed="cells", page=None):
    return cell_history.listed(connection, "van", number, sensed, page or Page(1000), ALWAYS, step_s)


@given(st.lists(st.tuples(st.none() | st.floats(-1e15, 1e15), st.floats(0, 1), st.booleans()), min_size=1, max_size=20))
def test_readings_come_back_to_half_a_step_or_as_missing_and_never_wrong(cells):
    value, soc, estimated = map(list, zip(*cells, strict=True))
    state = state_with(0, [3.7] * len(soc), value, soc, estimated)
    packed = cell_readings.encode(state.cells.model_copy(update={"voltage_v": value}), "cells")
    (found,), (flags,) = cell_readings.decode([packed], len(soc))
    for got, given_values, largest, step in zip(
        found, (value, soc, value), (32.767, 1, 327.67), (1e-3, 1e-4, 1e-2), strict=True
    ):
        expected = [np.nan if each is None or abs(each) > largest else each for each in given_values]
        np.testing.assert_allclose(got, expected, rtol=0, atol=0.5001 * step)
    assert flags.tolist() == estimated


def test_version_1_keeps_its_bytes_and_a_later_version_is_passed_over():
    state = state_with(0, [3.7, None], [-1.5, 20], [0.5, 1], [False, True])
    packed = bytes.fromhex("01 01 0200  740e 0080  8813 1027  6aff d007  02")
    assert cell_readings.encode(state.cells, "cells") == packed
    assert cell_readings.layout_of(b"\2" + packed[1:]) is None
    assert len(history.point("van", 0, 0, state_with(0, [3.7] * 16))["cells"]) == 102


def test_a_thinned_hour_keeps_its_extremes_and_its_cells(connection):
    states = {at: state_with(at, [3.7, 3.6], current_a=1) for at in range(0, 3 * HOUR_S, 60)}
    states[HOUR_S + 600] = state_with(0, [3.0, 3.1], [20, 61], current_a=-90)
    for pack in ("van", *(f"other-{n}" for n in range(3))):
        add_points(connection, pack, states if pack == "van" else dict.fromkeys(states, states[0]))
    add_points(connection, "never-hourly", {60: states[0], 120: states[HOUR_S + 600]}, hourly=False)
    assert history.prune(connection, 3 * DAY_S, days=90)
    add_points(connection, "van", {HOUR_S + 30: state_with(0, [4.2, 4.2], current_a=7)}, hourly=False)  # comes late
    assert history.prune(connection, 3 * DAY_S, days=90)

    def kept(pack, step_s=1):
        rows = history.listed(connection, pack, Page(999), ALWAYS, step_s)
        return [(row.at, row.current_a, row.min_current_a, row.max_current_a, row.max_temperature_c) for row in rows]

    assert kept("van") == [(0, 1, 1, 1, 20), (HOUR_S, 1, -90, 7, 61), (2 * HOUR_S, 1, 1, 1, 20)]
    assert kept("van", DAY_S) == [(0, 1, -90, 7, 61)]
    assert kept("other-1", DAY_S) == [(0, 1, 1, 1, 20)]
    assert kept("never-hourly") == [(60, 1, -90, 1, 61)]
    assert [each["voltage_v"] for each in cell(connection, 2)] == [3.6] * 3


def test_a_backlog_is_thinned_a_part_at_a_time(connection):
    state = state_with(0, [3.7])
    for n in range(120):
        add_points(connection, f"pack-{n}", dict.fromkeys(range(0, HOUR_S, 60), state))
    assert [history.prune(connection, 3 * DAY_S, days=90) for _ in range(2)] == [False, True]
    assert {len(history.listed(connection, f"pack-{n}", Page(99), ALWAYS, 1)) for n in range(120)} == {1}


def test_a_step_has_the_cells_mean_and_extremes_and_the_range_of_the_others(connection):
    volts = {0: [3.0, 3.5, 3.6], 60: [None, 3.4, 3.9], 120: [3.3, None, None], 600: [None, None, None]}
    add_points(connection, "van", {at: state_with(at, v, estimated=[at == 60] * 3) for at, v in volts.items()})
    names = [f"{prefix}voltage_v" for prefix in ("", "min_", "max_", "others_min_", "others_max_")]
    found = [
        [step[name] for name in ("at", "time_s", *names, "temperature_estimated")] for step in cell(connection, 1, 300)
    ]
    assert found == [[0, 60, 3.15, 3.0, 3.3, 3.4, 3.9, True], [600, 600, *[None] * 5, False]]
    names = [f"{prefix}delta_voltage_v" for prefix in ("", "others_min_", "others_max_")]
    found = [[step[name] for name in names] for step in cell(connection, 1)]
    assert found == [[-0.5, 0, 0.1], [None, -0.25, 0.25], [0, None, None], [None] * 3]


def test_points_without_that_cell_or_sensed_otherwise_are_left_out(connection):
    states = {
        0: state_with(0, [3.7], sensed="string"),
        60: state_with(60, [3.7, 3.6, 3.8], sensed="extremes"),
        120: state_with(120, [3.1, 3.2]),
        180: state_with(180, [3 + n / 1000 for n in range(1, MAX_CELLS + 1)], sensed="cells"),
    }
    add_points(connection, "van", states)
    add_points(connection, "van", {240: states[120]}, cells=None)

    def volts(number, sensed):
        return [(each["voltage_v"], each["others_max_voltage_v"]) for each in cell(connection, number, 1, sensed)]

    assert volts(2, "cells") == [(3.2, 3.1), (3.002, 3.512)]
    assert volts(MAX_CELLS, "cells") == [(3.512, 3.511)]
    assert volts(3, "extremes") == [(3.8, 3.7)]
    assert volts(1, "string")[0] == (3.7, None)
    assert len(cell_history.layouts(connection, "van", ALWAYS)) == 4


@pytest.mark.parametrize("newest_first", [False, True])
def test_pages_of_steps_add_up_to_the_whole(connection, newest_first):
    add_points(connection, "van", {at: state_with(at, [3 + at / 10_000]) for at in range(5, 2505)})
    expected = [(at, pytest.approx(np.mean(range(max(at, 5), min(at + 300, 2505))))) for at in range(0, 2505, 300)]
    for read in (
        lambda page: [(row.at, row.time_s) for row in history.listed(connection, "van", page, ALWAYS, 300)],
        lambda page: [(row["at"], row["time_s"]) for row in cell(connection, 1, 300, page=page)],
    ):
        found = []
        while rows := read(Page(2, found[-1][0] if found else None, newest_first))[:2]:
            found += rows
        assert found == (expected[::-1] if newest_first else expected)
        assert len(read(Page(99, 2**63 - 1, newest_first))) == len(expected) * newest_first
