"""What every live source shares: names, frames, ages and the pack's wiring."""

import json
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellgauge import CellgaugeError
from cellgauge_edge.sources.payloads import values_in
from tests.support.data import modelled, profile
from tests.support.live import Scripted

NAN = float("nan")


def flat(document):
    return values_in(json.dumps(document).encode())


def one_by_one(current_a, *cells_v, **others):
    values = {"current_a": current_a} | {f"cell{n}_v": volts for n, volts in enumerate(cells_v, 1)} | others
    return [flat({name: value}) for name, value in values.items() if value is not None]


@pytest.mark.parametrize(
    ("frame", "source"),
    [
        ({"time_s": 1.7e9, "current_a": -2, "voltage_v": [3.7, 3.6], "temperature_c": 20}, ""),
        ({"ts": 1.7e12, "current_mA": -2000, "cells": [3700, 3600], "temps": [20, 20], "voltage": 7.3}, ""),
        ({"timestamp": "2023-11-14T22:13:20Z", "pack": {"current": "-2", "temp": 20}, "cell1": 3.7, "cell2": 3.6}, ""),
        (
            {"t": 1.7e9, "limits": {"current": 9}, "I": -2, "temp": 20, "cells": [{"voltage": v} for v in (3.7, 3.6)]},
            "",
        ),
        (
            {"a": 1.7e9, "b": -20, "c": {"x0": 3.7, "x1": 3.6}, "d": 68},
            'map = {time = "a", current = "b", cells = "c.x{n}", temperature = "d"}\n'
            'units = {current = "0.1 A", temperature = "F"}\nfirst_number = 0',
        ),
    ],
)
def test_a_frame_is_understood_by_its_names_or_by_the_map(tmp_path, frame, source):
    (row,) = Scripted(tmp_path, "series = 2", source).send(0, flat(frame))
    assert row == pytest.approx([1.7e9, -2, 3.7, 3.6, 20, 20])


def test_values_that_come_one_by_one_make_one_sample_and_a_fast_current_is_averaged(tmp_path):
    feed = Scripted(tmp_path, "series = 2")
    rows = feed.send(0, *one_by_one(-1, 3.7, 3.6, temp=20), *one_by_one(-3))
    assert rows == [[0, -2, 3.7, 3.6, 20, 20]]


def test_what_stops_coming_is_flagged_and_not_used_until_it_is_back(tmp_path):
    feed = Scripted(tmp_path, "series = 2")
    for at_s in range(10):
        feed.send(at_s, *one_by_one(-1, 3.7, 3.6, temp1=20, temp2=30))
    assert feed.source.condition().stale == []
    rows = [feed.send(at_s, *one_by_one(-1, 3.7, temp1=20))[0] for at_s in range(10, 20)]
    np.testing.assert_array_equal([rows[0], rows[-1]], [[10, -1, 3.7, 3.6, 20, 30], [19, -1, 3.7, NAN, 20, NAN]])
    condition = feed.source.condition()
    assert (list(condition.faults), condition.stale) == (["stale-values", "sensor-lost"], ["cell 2", "sensor 2"])

    assert [len(feed.send(at_s, *one_by_one(None, 3.7, 3.6))) for at_s in range(20, 30)] == [1] * 5 + [0] * 5
    assert "current" in feed.source.condition().stale
    feed.send(60)
    assert list(feed.source.condition().faults) == ["source-silent"]
    feed.send(61, *one_by_one(-1, 3.7, 3.6, temp1=20, temp2=30))
    assert feed.source.condition().faults == {}


def test_a_slow_source_is_not_stale_between_its_turns_but_a_clock_that_stands_still_is(tmp_path):
    feed = Scripted(tmp_path, "series = 1")
    for at_s in range(0, 200, 20):
        feed.send(at_s, flat({"time_s": at_s, "current_a": 1, "voltage_v": 3.7}))
    feed.send(199)
    assert feed.source.condition().faults == {}
    assert not any(feed.send(at_s, flat({"time_s": 180, "current_a": 1, "voltage_v": 3.7})) for at_s in (200, 240, 280))
    assert list(feed.source.condition().faults) == ["source-silent"]


def test_a_value_that_was_held_back_stood_until_just_before_its_change(tmp_path):
    feed = Scripted(tmp_path, "series = 1", "holds_s = 10")
    rows = [row[:2] for at_s, amps in ((0, 0), (9, -50)) for row in feed.send(at_s, *one_by_one(amps, 3.7))]
    assert rows == [[0, 0], [8, 0], [9, -50]]


@pytest.mark.parametrize(
    ("pack", "celsius"),
    [("", [19] * 4), ("sensors = 2", [15] * 4), ("sensor_of_cell = [2, 2, 1, 1]", [20, 20, 10, 10])],
)
def test_fewer_sensors_than_cells(tmp_path, pack, celsius):
    frame = {"current_a": 0, "voltage_v": [3.7] * 4, "temperature_c": [10, 20, 27]}
    assert Scripted(tmp_path, f"series = 4\n{pack}").send(0, flat(frame))[0][-4:] == celsius


@pytest.mark.parametrize("pack", ["series = 16", ""])
def test_field_fault_9_spare_slots_are_left_out_and_named_once(tmp_path, caplog, pack):
    feed, frame = Scripted(tmp_path, pack), flat({"current": 0, "cells": [3.3] * 16 + [0, 1.2, 1.2, 0] + [65.535] * 4})
    feed.queue(0, frame)
    feed.source.count_cells(threading.Event())
    rows = [row for at_s in range(1, 9) for row in feed.send(at_s, frame)]
    assert rows[-1][2:-16] == [3.3] * 16
    assert caplog.messages == ["the script: 16 cells are estimated, and slots 17 to 24 are left out."]
    assert feed.source.condition().faults == {}


@pytest.mark.parametrize(("pack", "faults"), [("", ["sign-reversed"]), ("discharge_positive = true", [])])
def test_field_fault_10_a_reversed_sign_is_found_and_its_setting_named(tmp_path, pack, faults):
    feed, (samples, _) = (
        Scripted(tmp_path, f"series = 1\n{pack}"),
        modelled("samsung-30t", *profile(*[(9, -3), (9, 0)] * 5), 0.8),
    )
    for at_s, current_a, (voltage_v,) in zip(samples.time_s, samples.current_a, samples.voltage_v, strict=True):
        feed.send(at_s, flat({"current": -current_a, "voltage": voltage_v}))
    found = feed.source.condition().faults
    assert list(found) == faults
    assert all("Set discharge_positive = true" in message for message in found.values())


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"[" * 100_000, "nested"),
        (b"[[[[[[[1]]]]]]]", "nested"),
        (b"1" * 2_000_000, "bytes"),
        (b'{"a":', "JSON"),
        (str([1] * 6000).encode(), "values"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_payload_past_a_limit_is_refused(payload, cause):
    with pytest.raises(CellgaugeError, match=cause):
        values_in(payload)


KEYS = st.sampled_from(["time", "current", "voltage", "cells", "cell0", "cell9999", "temp", "ambient", "²", ""])
VALUES = st.recursive(
    st.floats() | st.floats(0, 5) | st.text(max_size=5) | st.none(),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=5,
)


@given(frames=st.lists(st.dictionaries(KEYS, VALUES), max_size=6))
def test_any_frames_give_samples_of_the_packs_shape_with_a_current(tmp_path_factory, frames):
    feed = Scripted(tmp_path_factory.getbasetemp(), "series = 2")
    rows = [row for at_s, frame in enumerate(frames) for row in feed.send(at_s, flat(frame))]
    both_cells, only_the_string = 6, 4
    assert all(len(row) in (both_cells, only_the_string) and np.isfinite(row[:2]).all() for row in rows)
    assert all(len(message) <= 500 for message in feed.source.condition().faults.values())
