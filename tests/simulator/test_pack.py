import numpy as np
import pytest

from cellgauge_sim import lab
from cellgauge_sim.makes import IRON_PHOSPHATE, MAKES, NICKEL_RICH
from cellgauge_sim.pack import SimulatedPack


@pytest.mark.parametrize("seed", range(1, 5))
def test_a_pack_has_16_unequal_worn_cells_that_drive_charge_rest_and_age(seed):
    pack = SimulatedPack(seed)
    before_ah = np.array(pack.truth().cells.capacity_ah)
    samples = pack.read(86400)
    assert len(before_ah) == 16
    assert 40 <= before_ah.min() < before_ah.max() - 1
    assert before_ah.max() <= 47.5
    assert (pack.truth().cells.capacity_ah < before_ah).all()
    for doing in (samples.current_a < -10, samples.current_a > 10, np.abs(samples.current_a) < 0.5):
        assert doing.mean() > 0.1
    assert 2.95 < np.nanmin(samples.voltage_v) < np.nanmax(samples.voltage_v) < 4.25


def test_a_restored_pack_goes_on_as_it_would_have():
    first, second = SimulatedPack(1, cells=2), SimulatedPack(1, cells=2)
    first.read(5000)
    second.restore(first.snapshot())
    np.testing.assert_array_equal(first.read(100).voltage_v[40:], (second.read(40), second.read(60))[1].voltage_v)


@pytest.mark.parametrize("make", MAKES, ids=lambda make: make.cell_type)
def test_the_stated_capacity_is_what_a_slow_discharge_measures(make):
    pack = SimulatedPack(1, cells=3, make=make)
    assert lab.tested_capacity_ah(pack) == pytest.approx(pack.truth().cells.capacity_ah, rel=0.005)


@pytest.mark.parametrize(
    ("number", "nominal_v", "window_v"), [(NICKEL_RICH, 3.7, (2.9, 4.2)), (IRON_PHOSPHATE, 3.25, (2.6, 3.6))]
)
def test_a_make_has_its_chemistrys_voltage_and_moves_the_charge_of_its_rating(number, nominal_v, window_v):
    pack = SimulatedPack(2, cells=1, make=MAKES[number])
    assert lab.slow_discharge(pack.plant).voltage_v.mean() == pytest.approx(nominal_v, abs=0.06)
    start, samples, end = pack.truth().cells, pack.read(6 * 3600), pack.truth().cells
    moved_ah = (end.soc[0] - start.soc[0]) * end.capacity_ah[0]
    assert samples.current_a.sum() / 3600 == pytest.approx(moved_ah, abs=0.02 * MAKES[number].rated_ah)
    voltage_v = pack.read(2 * 86400).voltage_v
    assert window_v[0] - 0.05 < np.nanmin(voltage_v) < window_v[1] - 0.01 < np.nanmax(voltage_v) < window_v[1] + 0.05
