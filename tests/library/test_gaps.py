"""What the default filter makes of the time in which nothing was logged."""

from dataclasses import replace

import numpy as np
import pytest

from cellgauge.cell.catalogue import load_cell
from cellgauge.estimation.gauge import Gauge
from cellgauge.signals.samples import Samples
from tests.support.data import modelled, profile

NMC, LFP = load_cell("samsung-30t"), load_cell("a123-lfp")


def after_gap(cell, before, gap_s, after, start_soc):
    """The errors and standard deviations after the gap. With no `start_soc`, the cell rested in it."""
    first, soc = modelled(cell, *profile(*before, step_s=5), 1.0)
    if start_soc is None:
        whole, soc = modelled(cell, *profile(*before, (gap_s, 0), *after, step_s=5), 1.0)
        second, soc = whole[len(first) + gap_s // 5 :], soc[len(first) + gap_s // 5 :]
    else:
        second, soc = modelled(cell, *profile(*after, step_s=5), start_soc)
        second, soc = replace(second, time_s=second.time_s + first.time_s[-1] + gap_s)[1:], soc[1:]
    estimates = Gauge(cell, 1).run(Samples.joined([first, second]))
    return estimates.soc[len(first) :, 0] - soc, estimates.soc_std[len(first) :, 0]


def test_a_load_that_goes_on_in_a_gap_on_lfps_plateau_is_in_the_band():
    error, std = after_gap(LFP, [(60, 0), (3600, -0.2)], 10800, [(3600, -0.2)], 0.6)
    assert (np.abs(error) < 2 * std).all()


@pytest.mark.parametrize("gap_s", [120, 7200])
def test_another_battery_or_an_unseen_charge_is_followed_at_once(gap_s):
    error, std = after_gap(NMC, [(60, 0), (1800, -3), (60, 0)], gap_s, [(20, 0), (600, -3)], 0.8)
    assert (np.abs(error) < 2 * std)[3:].all()
    assert np.abs(error[6:]).max() < 0.03


def test_a_night_parked_on_the_plateau_keeps_the_count():
    error, std = after_gap(LFP, [(60, 0), (3600, -1), (60, 0)], 36000, [(20, 0), (600, -1)], None)
    assert np.abs(error).max() < 0.02
    assert std.max() < 0.05


def test_a_full_lfp_charge_is_recognised_though_the_count_was_far_off():
    samples, soc = modelled(LFP, *profile((60, 0), (7000, 0.4), (1600, 0.1), step_s=10), 0.6)
    estimates = Gauge("lfp", 1, capacity_ah=1.5 * LFP.capacity_ah).run(samples)
    assert soc[-1] > 0.995
    assert (np.abs(estimates.soc[:, 0] - soc) < 2 * estimates.soc_std[:, 0]).all()
    assert estimates.soc[-1] > 0.97
