"""The period that the logs span, and the faults of their data."""

import numpy as np

from cellgauge.numerics.arrays import listed
from cellgauge.offline.pack_report.bins import Extreme, TimeBins
from cellgauge.offline.pack_report.document import Period, Quality
from cellgauge.offline.pack_report.readings import Readings

UNIX_S = (1e9, 1e10)
"""A log whose own seconds lie between these is dated by them: the years 2001 to 2286."""


class QualityCollector:
    def __init__(self) -> None:
        self._logged_s, self._longest_gap = TimeBins(1), Extreme()
        self._doubted = {"min_doubted_v": Extreme(-1), "max_doubted_v": Extreme(), "max_doubted_c": Extreme()}
        self.usable_rows = self._gaps = self._doubted_voltages = 0
        self._unlogged_s = self._rows_without_voltage = self._rows_without_temperature = 0.0

    def add(self, readings: Readings) -> None:
        gap_s = readings.gap_s
        self._logged_s.add(readings.time_s, readings.step_s[:, None])
        self._longest_gap.add(readings.time_s - gap_s, np.where(gap_s > 0, gap_s, np.nan))
        self.usable_rows += len(readings)
        self._gaps += int(np.count_nonzero(gap_s))
        self._unlogged_s += float(gap_s.sum())
        self._rows_without_voltage += float(np.isnan(readings.logged_v).mean(axis=1).sum())
        self._rows_without_temperature += int(np.isnan(readings.temperature_c).all(axis=1).sum())
        rows, cells = np.nonzero(readings.is_doubted)
        self._doubted_voltages += len(rows)
        for name in ("min_doubted_v", "max_doubted_v"):
            self._doubted[name].add(readings.time_s[rows], readings.logged_v[rows, cells])
        self._doubted["max_doubted_c"].add(readings.time_s, readings.doubted_c)

    def period(self, zero_s: float | None) -> Period:
        bins = self._logged_s
        if zero_s is None and UNIX_S[0] < bins.start_s <= bins.end_s < UNIX_S[1]:
            zero_s = 0.0
        is_dated = zero_s is not None and 0 <= zero_s + bins.start_s <= zero_s + bins.end_s < UNIX_S[1]
        return Period(
            start_s=bins.start_s,
            end_s=bins.end_s,
            zero_s=zero_s if is_dated else None,
            bin_s=bins.width_s,
            time_s=listed(bins.time_s, 1),
        )

    def result(self, rows: int, gap_s: float, files: list[str], notes: list[str]) -> Quality:
        (per_bin_s,), steps = self._logged_s.total, self.usable_rows - self._gaps - 1
        logged_s = float(per_bin_s.sum())
        return Quality(
            files=files,
            rows=rows,
            unusable_rows=rows - self.usable_rows,
            missing_voltage_share=round(self._rows_without_voltage / self.usable_rows, 8),
            missing_temperature_share=round(self._rows_without_temperature / self.usable_rows, 8),
            doubted_voltages=self._doubted_voltages,
            **{name: extreme.peak for name, extreme in self._doubted.items()},
            step_s=round(logged_s / steps, 4) if steps > 0 else None,
            logged_s=round(logged_s, 3),
            logged_share=round(logged_s / (logged_s + self._unlogged_s), 5) if logged_s else 0,
            gap_s=gap_s,
            gaps=self._gaps,
            longest_gap_s=self._longest_gap.peak,
            logged=listed(np.minimum(per_bin_s / self._logged_s.width_s, 1), 3),
            notes=notes,
        )
