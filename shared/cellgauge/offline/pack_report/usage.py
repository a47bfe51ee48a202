"""How the pack was used: throughput, peaks, and time by SOC, temperature and C-rate."""

import numpy as np

from cellgauge.numerics.arrays import Floats, listed
from cellgauge.offline.pack_report.bins import Extreme, TimeBins
from cellgauge.offline.pack_report.document import BmsSoc, Histogram, Trend, Usage
from cellgauge.offline.pack_report.readings import Readings, row_medians
from cellgauge.pack_spec import PackSpec
from cellgauge.signals.samples import REST_C_RATE

SOC_EDGES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
"""The edges between the classes of SOC. The next two are likewise, for temperature and C-rate."""
TEMPERATURE_EDGES_C = (-10, 0, 10, 20, 25, 30, 35, 45, 55)
C_RATE_EDGES = (-2, -1, -0.3, -REST_C_RATE, REST_C_RATE, 0.3, 1, 2)
VAGUE_STD = 0.1
"""An SOC less certain than this on average cannot be put into tenths."""
# The columns of the time bins. The difference is the BMS's SOC less ours.
SOC = 0
SOC_STD = 1
BMS_SOC = 2
DIFFERENCE = 3
SQUARED_DIFFERENCE = 4
WARMEST_C = 5
COLDEST_C = 6


class _TimeByClass:
    def __init__(self, edges: tuple[float, ...]) -> None:
        self._edges, self._seconds = edges, np.zeros(len(edges) + 1)

    def add(self, values: Floats, step_s: Floats) -> None:
        known = np.isfinite(values)
        self._seconds += np.bincount(np.digitize(values[known], self._edges), step_s[known], len(self._seconds))

    def result(self) -> Histogram | None:
        return Histogram(edges=list(self._edges), seconds=listed(self._seconds, 1)) if self._seconds.any() else None


class _Throughput:
    """In one direction. Charge that moved while no voltage was read counts at the mean voltage of the rest."""

    def __init__(self) -> None:
        self.ah = self._ah_with_voltage = self._wh = 0.0

    def add(self, moved_ah: Floats, pack_v: Floats) -> None:
        self.ah += float(moved_ah.sum())
        self._ah_with_voltage += float(moved_ah[np.isfinite(pack_v)].sum())
        self._wh += float(np.nansum(moved_ah * pack_v))

    @property
    def wh(self) -> float | None:
        if not self._ah_with_voltage:
            return None if self.ah else 0.0
        return round(self._wh * self.ah / self._ah_with_voltage, 4)


class UsageCollector:
    """Gathers throughput, peaks, histograms and trends."""

    def __init__(self, spec: PackSpec) -> None:
        self._spec, self._bins = spec, TimeBins(COLDEST_C + 1)
        self._in, self._out = _Throughput(), _Throughput()
        self._by_soc, self._by_temperature = _TimeByClass(SOC_EDGES), _TimeByClass(TEMPERATURE_EDGES_C)
        self._by_c_rate = _TimeByClass(C_RATE_EDGES)
        self._peaks = {name: Extreme() for name in ("peak_charge_a", "peak_discharge_a")}
        self._peaks |= {"min_cell_v": Extreme(-1), "max_cell_v": Extreme()}
        self._peaks |= {"min_temperature_c": Extreme(-1), "max_temperature_c": Extreme()}

    def add(self, readings: Readings) -> None:
        """Add a block."""
        spec, current_a, step_s = self._spec, readings.current_a, readings.step_s
        trusted_v = np.where(readings.is_doubted, np.nan, readings.logged_v)
        summed_v = trusted_v[:, : spec.summed]
        pack_v = spec.stands_for * summed_v.sum(axis=1)
        partial = np.isnan(pack_v)
        pack_v[partial] = spec.series * row_medians(summed_v[partial])
        self._in.add(readings.moved_ah.clip(min=0), pack_v)
        self._out.add((-readings.moved_ah).clip(min=0), pack_v)

        coldest_c, warmest_c = (pick.reduce(readings.temperature_c, axis=1) for pick in (np.fmin, np.fmax))
        self._by_soc.add(readings.soc, step_s)
        self._by_temperature.add(warmest_c, step_s)
        self._by_c_rate.add(current_a / spec.rated_ah, step_s)
        for name, values in {
            "peak_charge_a": np.where(current_a > 0, current_a, np.nan),
            "peak_discharge_a": np.where(current_a < 0, -current_a, np.nan),
            "min_cell_v": np.fmin.reduce(trusted_v, axis=1),
            "max_cell_v": np.fmax.reduce(trusted_v, axis=1),
            "min_temperature_c": coldest_c,
            "max_temperature_c": warmest_c,
        }.items():
            self._peaks[name].add(readings.time_s, values)

        difference = readings.bms_soc - readings.soc
        columns = readings.soc, readings.soc_std, readings.bms_soc, difference, difference**2, warmest_c, coldest_c
        self._bins.add(readings.time_s, np.column_stack(columns))

    def result(self, soc_is_valid: bool) -> Usage:
        """The report's part. SOC is left out where it is not valid, as under a wrong setting."""
        overall, soc_std = self._bins.overall_mean, self._bins.overall_mean(SOC_STD)
        bms_soc, difference, squared = None, overall(DIFFERENCE), overall(SQUARED_DIFFERENCE)
        if soc_is_valid and difference is not None and squared is not None:
            mean = listed(self._bins.mean[BMS_SOC], 4)
            bms_soc = BmsSoc(mean=mean, mean_difference=round(difference, 4), rms_difference=round(squared**0.5, 4))
        return Usage(
            charge_ah=round(self._in.ah, 6),
            discharge_ah=round(self._out.ah, 6),
            charge_wh=self._in.wh,
            discharge_wh=self._out.wh,
            full_cycles=round(max(self._in.ah, self._out.ah) / self._spec.rated_ah, 3),
            **{name: extreme.peak for name, extreme in self._peaks.items()},
            by_soc=self._by_soc.result() if soc_is_valid and (soc_std or 0) < VAGUE_STD else None,
            by_temperature_c=self._by_temperature.result(),
            by_c_rate=self._by_c_rate.result(),
            soc=self._trend(SOC, SOC, 4) if soc_is_valid else None,
            soc_std=listed(self._bins.mean[SOC_STD], 4) if soc_is_valid else None,
            bms_soc=bms_soc,
            temperature_c=self._trend(COLDEST_C, WARMEST_C, 1),
        )

    def _trend(self, lower: int, upper: int, decimals: int) -> Trend | None:
        low, mean, high = self._bins.low[lower], self._bins.mean[upper], self._bins.high[upper]
        if np.isnan(mean).all():
            return None
        return Trend(low=listed(low, decimals), mean=listed(mean, decimals), high=listed(high, decimals))
