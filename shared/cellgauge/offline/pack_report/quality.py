"""The period that the logs span, and the faults of their data."""

import numpy as np

from cellgauge.numerics.arrays import Floats, listed
from cellgauge.offline.pack_report.bins import Extreme, TimeBins
from cellgauge.offline.pack_report.document import Period, Quality
from cellgauge.offline.pack_report.readings import Readings

UNIX_S = (1e9, 1e10)
"""A log whose own seconds lie between these is dated by them: the years 2001 to 2286."""


class QualityCollector:
    """Gathers the logs' gaps, and their missing and doubted readings."""

    def __init__(self) -> None:
        self._rows, self._longest_gap = TimeBins(1), Extreme()
        self._gaps_s: list[Floats] = []
        """For each block, (gaps, 2): when each began and ended."""
        self._doubted = {"min_doubted_v": Extreme(-1), "max_doubted_v": Extreme(), "max_doubted_c": Extreme()}
        self.usable_rows = self._doubted_voltages = 0
        self._logged_s = self._rows_without_voltage = self._rows_without_temperature = 0.0

    def add(self, readings: Readings) -> None:
        """Add a block."""
        gap_s = readings.gap_s
        self._rows.add(readings.time_s, np.ones((len(readings), 1)))
        self._longest_gap.add(readings.time_s - gap_s, np.where(gap_s > 0, gap_s, np.nan))
        self.usable_rows += len(readings)
        self._gaps_s.append(np.column_stack([readings.time_s - gap_s, readings.time_s])[gap_s > 0])
        self._logged_s += float(readings.step_s.sum())
        self._rows_without_voltage += float(np.isnan(readings.logged_v).mean(axis=1).sum())
        self._rows_without_temperature += int(np.isnan(readings.temperature_c).all(axis=1).sum())
        rows, cells = np.nonzero(readings.is_doubted)
        self._doubted_voltages += len(rows)
        for name in ("min_doubted_v", "max_doubted_v"):
            self._doubted[name].add(readings.time_s[rows], readings.logged_v[rows, cells])
        self._doubted["max_doubted_c"].add(readings.time_s, readings.doubted_c)

    def period(self, zero_s: float | None) -> Period:
        """The period so far. `zero_s` is the Unix time at which the log's time is 0, if the reader found dates."""
        bins = self._rows
        if zero_s is None and UNIX_S[0] < bins.start_s <= bins.end_s < UNIX_S[1]:
            zero_s = 0.0
        is_dated = zero_s is not None and 0 <= zero_s + bins.start_s <= zero_s + bins.end_s < UNIX_S[1]
        return Period(
            start_s=bins.start_s,
            end_s=bins.end_s,
            zero_s=zero_s if is_dated else None,
            bin_s=bins.width_s,
            time_s=listed((bins.edges_s[:-1] + bins.edges_s[1:]) / 2, 1),
        )

    def result(self, rows: int, gap_s: float, files: list[str], notes: list[str]) -> Quality:
        """The report's part. `rows` counts the unusable rows too, and a step longer than `gap_s` is a gap."""
        logged_s, gaps_s, edges_s = self._logged_s, np.vstack(self._gaps_s), self._rows.edges_s
        steps, lengths_s = self.usable_rows - len(gaps_s) - 1, np.diff(gaps_s)[:, 0]
        unlogged_s = np.diff([(edge_s - gaps_s[:, 0]).clip(0, lengths_s).sum() for edge_s in edges_s])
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
            logged_share=round(logged_s / (logged_s + float(lengths_s.sum())), 5) if logged_s else 0,
            gap_s=gap_s,
            gaps=len(gaps_s),
            longest_gap_s=self._longest_gap.peak,
            logged=listed((1 - unlogged_s / np.diff(edges_s).clip(min=1e-9)).clip(0, 1), 3),
            bin_rows=self._rows.total[0].astype(int).tolist(),
            notes=notes,
        )
