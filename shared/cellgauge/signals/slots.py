"""Which of a BMS's slots hold a cell, and which temperature each cell has. Logs and live sources share this."""

from collections.abc import Iterable, Sequence
from itertools import groupby

import numpy as np

from cellgauge.numerics.arrays import Flags, Floats

FILLED_V = (1.5, 5.5)
"""A spare slot reads 0, the top of its range, or a volt or so that leaks from its neighbour."""


APART_K = 20.0
"""The mean of sensors that are further apart would hide a hot cell, or a failed sensor."""


def is_filled(voltage_v: Floats) -> Flags:
    """Whether each reading can be a cell's voltage, and not a spare slot's."""
    return (voltage_v > FILLED_V[0]) & (voltage_v < FILLED_V[1])


def are_millivolts(readings: Floats) -> bool:
    """Whether more of the readings are cell voltages in millivolts than in volts."""
    return bool(is_filled(readings / 1000).sum() > is_filled(readings).sum())


def ranges(numbers: Iterable[int]) -> str:
    """The numbers as text, with runs shortened, as in `3, 17 to 24`."""
    runs = [[n for _, n in run] for _, run in groupby(enumerate(sorted(numbers)), lambda pair: pair[1] - pair[0])]
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def for_each_cell(sensors_c: Floats, cells: int, sensor_of_cell: Sequence[int] = ()) -> Floats:
    """Each cell's temperature, as (rows, cells), from readings of (rows, sensors).

    Unless each cell has a sensor or is given one, all cells get the mean of the sensors that read. Where the sensors
    are far apart, all get the hottest.
    """
    if sensor_of_cell:
        return sensors_c[:, np.subtract(sensor_of_cell, 1)]
    if sensors_c.shape[1] == cells:
        return sensors_c
    count = np.isfinite(sensors_c).sum(axis=1, keepdims=True)
    mean_c = np.nansum(sensors_c, axis=1, keepdims=True) / np.where(count, count, np.nan)
    low_c, high_c = (each.reduce(sensors_c, axis=1, keepdims=True, initial=np.nan) for each in (np.fmin, np.fmax))
    return np.where(high_c - low_c > APART_K, high_c, mean_c).repeat(cells, axis=1)
