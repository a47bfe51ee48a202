"""Whether one slip in the settings explains a mismatch: a miscounted string, or a rating in mAh.

Each corrected setting is followed as hypotheses of its own, beside those that raise the alert. They only word the
message, so they are not saved, and after a restart they name nothing until they have seen the mismatch themselves.
"""

import numpy as np

from cellgauge.alerts import hypotheses
from cellgauge.alerts.hypotheses import CLEAR_MISFIT, FITS, HYPOTHESIS, PROGRESS, RAISE_MISFIT, VOLTS
from cellgauge.numerics.arrays import Floats, Records
from cellgauge.pack_spec import PackSpec

SIZES = (0.6, 0.77, 1.0, 1.25)
"""The capacities, over the corrected rating, with which a corrected setting must fit."""
MISCOUNTS = (-4, -3, -2, -1, 1, 2, 3, 4)
"""The errors of `series` that are tried, besides a half and a double."""
LEAST_MISCOUNT = 0.045
"""A smaller share of `series` moves a cell's voltage too little to raise the alert, so it cannot be the cause."""
LEAST_MAH = 500.0
"""A smaller rating is not suspected of being in mAh."""
MAH_PER_AH = 1000


class Slips:
    """The corrected settings that still fit a pack's readings."""

    def __init__(self, spec: PackSpec, curves: Floats, ranges_v: Floats, resistance_times: float) -> None:
        """`curves` is SOC at each of `VOLTS`, and `ranges_v` the range at rest, for each curve that the pack may have.

        `resistance_times` is how many times its model's resistance a cell may have.
        """
        series = spec.series
        counts = {series // 2, 2 * series, *(series + each for each in MISCOUNTS)} if spec.sensed == "string" else set()
        settings = [
            (series, 1),
            *((count, 1) for count in sorted(counts) if count > 0 and abs(count / series - 1) > LEAST_MISCOUNT),
        ]
        settings += [(series, MAH_PER_AH)] * (spec.rated_ah >= LEAST_MAH)
        self._spec, self._settings = spec, settings
        """Each a count of cells and a divisor of the rating. The first is the pack as it is set."""
        # The readings stay divided by the series that is set, so each curve is stretched instead.
        self._curves = np.array([np.interp(VOLTS * series / n, VOLTS, each) for n, _ in settings for each in curves])
        self._ranges_v = np.concatenate([ranges_v * count / series for count, _ in settings])
        rows = [
            (number * len(curves) + curve, size / divisor, resistance_times * divisor, FITS, 0, 0, 1, 0)
            for number, (_, divisor) in enumerate(settings)
            for curve in range(len(curves))
            for size in SIZES
        ]
        self._bank, self._progress = np.array(rows, HYPOTHESIS), np.zeros(1, PROGRESS)
        self._sum_v, self._readings = 0.0, 0

    def follow(
        self, load_v: Floats, responses: Floats, patience: float, first: int, stop: int,
        readings: tuple[Records, Floats, Floats, Floats],
    ) -> None:  # fmt: skip
        """Take in the rows from `first` up to `stop`. The other arguments are those of `hypotheses.next_verdict`."""
        if len(self._settings) > 1:
            state = self._progress, self._bank, self._curves, self._ranges_v, load_v, responses
            voltage_v = readings[1][first:stop, 0]
            known_v = voltage_v[voltage_v > 0]
            self._sum_v, self._readings = self._sum_v + float(known_v.sum()), self._readings + len(known_v)
            while first < stop:
                rows = (each[:stop] for each in readings)
                first = hypotheses.next_verdict(*state, self._spec.rated_ah, patience, first, *rows) + 1

    def rating_is_in_mah(self, response_times: float) -> bool:
        """Whether a thousandth of the rating fits. `response_times` is the measured step response over the model's."""
        misfits = self._misfits()
        has_seen = misfits[0] > RAISE_MISFIT / 2 or response_times > MAH_PER_AH / 10
        return bool(self._settings[-1][1] == MAH_PER_AH and has_seen and misfits[-1] < CLEAR_MISFIT)

    def fitting_series(self) -> int | None:
        """The count of cells that fits and puts the mean voltage nearest to half charge's, unless it is the set one."""
        misfits, mean_v = self._misfits(), self._sum_v / max(self._readings, 1)
        half_v = VOLTS[np.abs(self._curves - 0.5).argmin(axis=1)].reshape(len(self._settings), -1)
        fitting = [
            (np.abs(mean_v / own_v - 1).min(), count)
            for (count, divisor), misfit, own_v in zip(self._settings, misfits, half_v, strict=True)
            if divisor == 1 and (misfit < CLEAR_MISFIT or count == self._spec.series)
        ]
        best = min(fitting)[1]
        return best if best != self._spec.series and misfits[0] > RAISE_MISFIT / 2 else None

    def _misfits(self) -> Floats:
        """The least misfit of each setting."""
        return np.asarray(self._bank["misfit"].reshape(len(self._settings), -1).min(axis=1))
