import copy
import math

import numpy as np
import pytest

from cellgauge.numerics.compiled import compiled
from cellgauge.numerics.simd import Tiles, any_lane, exp, floor, gather, lane_sum, log, read, tile, where, write


@compiled
def _calculate(tiles, values, table, out):
    total = 0.0
    for number in range(len(tiles)):
        cell, x = tile(tiles, number), read(values, 0, number)
        write(out, 0, number, exp(x))
        write(out, 1, number, log(abs(x) ** 3))
        write(out, 2, number, where(~(x > 0) | math.isnan(x), -x / 2, math.sqrt(min(max(x, 1), 4))))
        write(out, 3, number, gather(table, floor(abs(x)), 1))
        cell.matrix[1, 0] += cell.scale * x
        cell.scale = 7
        if any_lane(x > 100):
            total += lane_sum(x)
    return total


@pytest.mark.parametrize("cells", [1, 4, 1001])
def test_lanes_calculate_as_numpy_does(cells):
    rng = np.random.default_rng(cells)
    x, table, out = rng.normal(0, 10, cells), rng.random(200), np.empty((4, cells))
    tiles = Tiles(cells, ["scale", ("matrix", 2, 3)])
    tiles["scale"], tiles["matrix"] = np.arange(cells), np.ones((2, 3))
    tiles = copy.deepcopy(tiles)
    assert _calculate(tiles.array, x[None], table, out) == 0
    chosen = np.where(x > 0, np.sqrt(x.clip(1, 4)), -x / 2)
    expected = [np.exp(x), np.log(np.abs(x) ** 3), chosen, table[np.abs(x).astype(int) + 1]]
    np.testing.assert_allclose(out, expected, rtol=1e-11)
    np.testing.assert_allclose(tiles["matrix"].sum(axis=(1, 2)), 6 + np.arange(cells) * x)
    assert (tiles["scale"] == 7).all()
    assert _calculate(tiles.array, np.full((1, cells), 101.0), table, out) == 101 * 4 * math.ceil(cells / 4)
