"""An agent that was killed goes through its journal, and must then check its sensors as if it had never stopped."""

from dataclasses import replace

import numpy as np
import pytest

from cellgauge.estimation.gauge import Gauge
from cellgauge_edge.journal import Journal
from tests.support.data import modelled, profile


def killed_after(samples, rows):
    """The gauge of an agent that saved its state at the start, and was restarted after so many rows."""
    first, second, journal = Gauge("samsung-30t", 1), Gauge("samsung-30t", 1), Journal(1)
    first.run(samples[:300])
    second.restore(first.snapshot())
    journal.add(first.run(samples[300:rows]), 1, replays=False)
    second.run(journal.read(journal.entries(0)).samples)
    return second


def test_a_wrapped_current_is_still_unwrapped_after_a_restart():
    samples, soc = modelled("samsung-30t", *profile(*[(30, 0), (60, -3)] * 20), 0.9)
    wrapped = replace(samples, current_a=samples.current_a % 655.36)
    gauge = killed_after(wrapped, 900)
    assert gauge.run(wrapped[900:]).steps.string["current_a"] == pytest.approx(samples.current_a[900:])
    assert gauge.soc == pytest.approx([soc[-1]], abs=0.01)


def test_charge_that_only_the_counter_saw_is_journalled_and_counted_once():
    samples, soc = modelled("samsung-30t", *profile(*[(3, -6), (2, -2)] * 400), 0.9)
    counted = replace(samples, counter_ah=np.cumsum(samples.current_a) / 3600)
    sparse = replace(counted, current_a=np.full(len(samples), -3.6), voltage_v=samples.voltage_v.copy())
    sparse.voltage_v[1:] = np.nan
    gauge = killed_after(sparse, 1500)
    before = gauge.soc[0]
    gauge.run(sparse[1500:])
    assert before - gauge.soc[0] == pytest.approx(soc[1499] - soc[-1], abs=0.003)
    assert gauge.soc[0] == pytest.approx(Gauge("samsung-30t", 1).run(sparse).soc[-1, 0], abs=0.003)
