"""Currents that cannot be counted, and outages, on simulated packs of which only the chemistry is known."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import cellgauge
from cellgauge.cell.catalogue import load_cell
from cellgauge.estimation.intake import Intake
from cellgauge.signals.samples import Samples
from cellgauge_sim.makes import IRON_PHOSPHATE, MAKES, NICKEL_RICH
from cellgauge_sim.pack import SimulatedPack
from tests.library.test_sensors import HOUR, Played
from tests.support.data import modelled, profile, samples_of

BOTH = pytest.mark.parametrize("make", [NICKEL_RICH, IRON_PHOSPHATE], ids=["nmc", "lfp"])


@cache
def _service(make, seed):
    pack, parts, soc = SimulatedPack(seed, 8, 0.1, make=MAKES[make]), [], []
    for _ in range(36 * 60):
        parts.append(pack.read(60))
        cells = pack.truth().cells
        held_ah, room_ah = (min(each * cells.capacity_ah) for each in (np.array(cells.soc), 1 - np.array(cells.soc)))
        soc.append(held_ah / (held_ah + room_ah))
    samples = Samples.joined(parts)
    return samples, np.interp(samples.time_s, [part.time_s[-1] for part in parts], soc)


def service(make, seed=3):
    """A day and a half at 10 s: the prior, a copy of the samples, the true SOC, and the rows of hours 14 to 20."""
    samples, soc = _service(make, seed)
    copy = samples_of(
        samples.time_s, samples.current_a.round(2), samples.voltage_v.round(3), samples.temperature_c[:, 0]
    )
    during = (samples.time_s > 14 * HOUR) & (samples.time_s < 20 * HOUR)
    return load_cell(MAKES[make].cell_type, MAKES[make].rated_ah), copy, soc, during


@BOTH
@pytest.mark.parametrize("seed", [1, 3, 5])
def test_a_sound_pack_raises_nothing(make, seed):
    cell, samples, *_ = service(make, seed)
    assert not Played(cell, samples, tracks_health=True).alerts


def test_nor_does_lfp_that_is_known_by_its_mean_cell_and_leaves_its_knee():
    cell, samples, *_ = service(IRON_PHOSPHATE)
    mean = samples_of(samples.time_s, samples.current_a, samples.voltage_v.mean(axis=1), samples.temperature_c[:, 0])
    assert not Played(cell, mean, tracks_health=True).alerts


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_an_outage_of_a_log_that_never_stops_may_hide_use_on_the_plateau(seed):
    cell, samples, soc, during = service(IRON_PHOSPHATE, seed)
    kept = Samples.joined([samples[: during.argmax()], samples[np.flatnonzero(during)[-1] :]])
    played = Played(cell, kept, tracks_health=True)
    assert played.honest(np.interp(kept.time_s, samples.time_s, soc), first=during.argmax()) > 0.9


@BOTH
@pytest.mark.parametrize("reading", [np.nan, 0.0])
def test_the_band_grows_while_a_bms_does_not_answer(make, reading):
    cell, samples, soc, during = service(make)
    samples.current_a[during] = samples.voltage_v[during] = reading
    assert Played(cell, samples).honest(soc, first=during.argmax()) > 0.95


def test_so_it_does_in_the_public_estimator_and_narrows_again():
    estimator = cellgauge.Estimator("samsung-30t")
    for time_s in range(0, 4500, 10):
        estimator.step(time_s, *((np.nan, np.nan) if 600 < time_s <= 3600 else (0.0, 3.7)))
        assert time_s != 3600 or estimator.soc_std > 0.2
    assert estimator.soc_std < 0.05


@BOTH
def test_a_bms_that_freezes_under_load_is_named_and_teaches_no_capacity(make):
    cell, samples, soc, during = service(make)
    sound_ah = Played(cell, samples, tracks_health=True).gauge.capacity_ah
    first = np.argmax(during & (samples.current_a < -30))
    for column in (samples.current_a, samples.voltage_v):
        column[first : np.flatnonzero(during)[-1]] = column[first]
    played = Played(cell, samples, tracks_health=True)
    assert played.honest(soc, first) > 0.9
    assert list(played.alerts) == ["sensor-fault"]
    assert played.gauge.capacity_ah == pytest.approx(sound_ah, rel=0.04)


@BOTH
def test_a_current_beyond_its_sensors_range_is_named(make):
    cell, samples, soc, _ = service(make)
    played = Played(cell, replace(samples, current_a=samples.current_a.clip(-50, 50)), tracks_health=True)
    assert played.honest(soc) > 0.93
    assert "range is too small" in played.alerts["sensor-fault"].message


@BOTH
def test_a_current_that_sticks_away_from_zero_is_named(make):
    cell, samples, soc, _ = service(make)
    samples.current_a[len(samples) // 2 :] = -5
    played = Played(cell, samples)
    assert played.honest(soc, first=len(samples) // 2) > 0.9
    assert "stands still" in played.latest["sensor-fault"].message


@pytest.mark.parametrize(("noise_v", "digits"), [(0, 4), (0.02, 4), (0.001, 2)])
def test_a_cyclers_steady_currents_are_not_doubted(noise_v, digits):
    cell = load_cell("a123-lfp")
    samples, _ = modelled(cell, *profile(*[(900, 0), (3000, -2), (900, 0), (3000, 2)] * 5, step_s=10), 0.92)
    voltage_v = samples.voltage_v + np.random.default_rng(0).normal(0, noise_v, samples.voltage_v.shape)
    assert not Intake(cell, 1)(replace(samples, voltage_v=voltage_v.round(digits))).string["added_soc_std"].any()


def test_a_current_with_no_sign_is_not_taken_to_wrap_at_a_range_that_it_has_passed():
    cell, samples, *_ = service(IRON_PHOSPHATE)
    steps = Intake(cell, 8)(replace(samples, current_a=np.abs(samples.current_a)))
    assert not steps.string["unwrapped"][360:].any()
