"""The alert monitor: it runs the detectors on a pack's samples, estimates and capacities, and words their findings."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter

from cellgauge.alerts import latches as kinds
from cellgauge.alerts.episodes import Episodes
from cellgauge.alerts.limits import Limits
from cellgauge.alerts.low_soc import LowSoc
from cellgauge.alerts.low_soh import LOW_SOH, judge_soh
from cellgauge.alerts.mismatch import MISMATCH, Mismatch, patience_for
from cellgauge.alerts.neighbours import Fading, SelfDischarge
from cellgauge.alerts.sensors import sensor_faults
from cellgauge.alerts.suspects import Suspects
from cellgauge.alerts.wording import numbers, worded
from cellgauge.cell.schema import Cell
from cellgauge.cell.tables import tabulate
from cellgauge.errors import CellgaugeError
from cellgauge.estimation.diagnosis import Diagnosis
from cellgauge.estimation.gauge import Estimates
from cellgauge.messages import Alert, CapacityCells
from cellgauge.numerics.arrays import Flags, Floats, copy_fields
from cellgauge.pack_spec import PackSpec
from cellgauge.signals.channels import MIN_CELLS_TO_COMPARE
from cellgauge.signals.samples import HIGHEST_CELL, LOWEST_CELL, Samples
from cellgauge.signals.screening import Steps

BALANCE_SOC = 0.5
"""Imbalance is judged only above this SOC. Below it, unequal capacities alone part the cells of a balanced string."""

APART_V = 0.03
"""A pack that reports only its extremes has no imbalance unless they are further apart than this."""
SUSPECT = "suspect-cell"
"""The name of the alert for a cell that stands out from the others."""
_PART_OF_ALERT = {MISMATCH: "mismatch_", "self-discharge": "leaks_", "cell-fading": "fading_", LOW_SOH: "fading_"}
"""The prefix, in a snapshot, of the detector on which each alert rests."""
_LIMITS = {
    "over-voltage": kinds.HIGH_V,
    "under-voltage": kinds.LOW_V,
    "over-temperature": kinds.HOT,
    "under-temperature": kinds.COLD,
    "cold-charging": kinds.COLD_CHARGING,
}
_ALERTS = TypeAdapter(list[Alert])


class AlertMonitor:
    """Raises and clears one pack's alerts. Give it each block of estimates in order, and read `episodes`."""

    def __init__(
        self, cell: Cell, cells: int, limits: Limits | None = None, spec: PackSpec | None = None, rows: int = 10**9
    ) -> None:
        """`cell` is the cell as set, not as learnt. `rows` is a log's length, so that a short log is judged too."""
        limits, self._spec = limits or Limits(), spec or PackSpec.of(cell, series=cells)
        low_v, high_v = limits.volts_of(cell, self._spec.full_v)
        hot_c, cold_c = limits.max_temperature_c, limits.min_temperature_c
        for name, low, high in (("voltage_v", low_v, high_v), ("temperature_c", cold_c, hot_c)):
            if low >= high:
                raise CellgaugeError(f"min_{name} is {low:g}, and must be below max_{name}, which is {high:g}.")
        bounds = high_v, low_v, hot_c, cold_c, limits.max_imbalance, cell.capacity_ah, self._spec.summed
        self._limits = np.array([bounds], kinds.LIMITS)
        self._cell, self._cells, self._patience = cell, cells, patience_for(rows)
        self._min_soc, self._min_soh, self._time_s = limits.min_soc, limits.min_soh, np.zeros(1)
        self._reset_detectors()
        self.episodes = Episodes()

    def _reset_detectors(self) -> None:
        cell, cells = self._cell, self._cells
        self._latches = np.zeros((len(kinds.RAISE_S), cells), kinds.LATCH)
        self._sensors, self._string = np.zeros(cells, kinds.SENSOR), np.zeros(1, kinds.STRING)
        self._leaks, self._fading = SelfDischarge(tabulate(cell), cells), Fading(cells)
        self._mismatch = Mismatch(cell, self._spec, self._patience)
        self._suspects, self._low_soc = Suspects(cells), LowSoc(self._min_soc)

    def start_afresh(self) -> None:
        """Forget what was seen of the cells and clear its alerts, because the battery or some of its cells are new.

        An alert of a voltage or temperature limit stays until the readings themselves clear it.
        """
        at_limits = self._latches[list(_LIMITS.values())]
        self._reset_detectors()
        self._latches[list(_LIMITS.values())] = at_limits
        for alert in (alert for alert in self.episodes.active if alert.name not in _LIMITS):
            self.episodes.clear(alert.name, self._time_s[0])

    @property
    def self_discharge_per_day(self) -> float | None:
        """The SOC that the worst cell loses in a day, beyond the median cell. None until that is known."""
        worst = self._leaks.per_day.max()
        return None if np.isnan(worst) else round(max(float(worst), 0), 5)

    def update(self, estimates: Estimates) -> None:
        """Judge every alert on a block of the gauge's estimates."""
        self.update_readings(estimates.samples, estimates.steps, estimates.diagnoses, estimates)

    def update_readings(
        self, samples: Samples, steps: Steps, diagnoses: list[tuple[int, Diagnosis]], estimates: Estimates | None = None
    ) -> None:
        """Judge a block's raw `samples` and screened `steps`. Each diagnosis comes with the row at which it was made.

        Without `estimates`, all is judged but `imbalance`, `needs-full-charge` and `low-soc`.
        """
        for row, cause in self._mismatch.update(steps, samples.current_a):
            self._report_mismatch(steps.time_s[row] if abs(steps.time_s[row]) < 1e15 else self._time_s[0], cause)
        if not (usable := np.flatnonzero(steps.string["usable"])).size:
            return
        lost, sure_imbalance, soc_std_to_judge = (
            _imbalance_and_soc_std(estimates) if estimates else np.full((3, len(steps)), np.nan)
        )
        state, unsensed, first = (self._latches, self._sensors, self._string, self._limits), steps.unsensed, 0
        readings = steps.string, samples.voltage_v, steps.voltage_v, steps.faults, steps.temperature_c, unsensed
        for end, diagnosis in (*diagnoses, (len(steps), None)):
            self._confirm_imbalance(lost[first:end], sure_imbalance[first:end], steps.voltage_v[first:end])
            rows: list[Any] = [each[:end] for each in (*readings, sure_imbalance, soc_std_to_judge)]
            row = first - 1
            while (row := kinds.next_turn(*state, row + 1, *rows)) < end:
                self._report_limits(steps.time_s[row])
                self._report_sensors(steps.time_s[row])
                if estimates:
                    self._report_string(estimates, row, lost[row])
            if diagnosis:
                self._report_suspects(steps.time_s[end], diagnosis)
            first = end
        if self._spec.sensed == "cells" and (read := self._leaks.update(steps, self._sensor_faulty)) is not None:
            points = 100 * self._leaks.per_day.max()
            text = f"{{cells}} lost up to {points:.1f} points of SOC a day more than the others."
            self._report("self-discharge", steps.time_s[read], self._leaks.on, text)
        if estimates:
            soc = estimates.pack.soc[usable] + (np.nan if self.episodes.is_active(MISMATCH) else 0.0)
            times = steps.time_s[usable], steps.string["step_s"][usable]
            self._low_soc.update(self.episodes, *times, soc, estimates.pack.soc_std[usable])
        self._time_s[0] = steps.time_s[usable[-1]]

    def update_capacity(self, cells: CapacityCells, time_s: float | None = None) -> None:
        """Judge `low-soh` and `cell-fading` on new capacities. `time_s` defaults to that of the last sample."""
        time_s = self._time_s[0] if time_s is None else time_s
        self._report_soh(time_s, cells)
        if self._spec.sensed != "cells":
            return
        soh = np.array(cells.soh)
        self._fading.update(soh, soh * cells.capacity_std_ah / cells.capacity_ah, self._sensor_faulty)
        text = f"{{cells}} lately lost up to {100 * self._fading.lost.max():.1f} points of SOH more than the others."
        self._report("cell-fading", time_s, self._fading.on, text)

    def snapshot(self) -> dict[str, NDArray[Any]]:
        """A copy of the detectors' state and of the latest alerts, as named arrays for `restore`."""
        alerts_json = np.frombuffer(_ALERTS.dump_json(list(self.episodes.latest.values())), np.uint8)
        return {name: array.copy() for name, array in self._state().items()} | {"told": alerts_json}

    def restore(self, snapshot: Mapping[str, NDArray[Any]], saved: PackSpec | None = None) -> None:
        """Go on from a snapshot made under the spec `saved`. What rested on a corrected setting starts afresh."""
        saved, spec = saved or self._spec, self._spec
        same_cell = saved.cell_digest == spec.cell_digest and saved.series == spec.series
        void = ("mismatch_", "leaks_") * (not same_cell) + ("mismatch_", "fading_") * (saved.rated_ah != spec.rated_ah)
        same_cells = (saved.cells, saved.summed) == (spec.cells, spec.summed)
        for name, array in self._state().items():
            if name in snapshot and (name == "time_s" or (same_cells and not name.startswith(void))):
                copy_fields(snapshot[name], array[: len(snapshot[name])])  # release 0.1 had fewer kinds of latch
        if "told" in snapshot:
            self.episodes = Episodes(_ALERTS.validate_json(snapshot["told"].tobytes()))
        for alert in self.episodes.active:
            if (
                not same_cells
                or (alert.name == LOW_SOH and not self._min_soh)
                or _PART_OF_ALERT.get(alert.name) in void
            ):
                self.episodes.clear(alert.name, self._time_s[0])

    def _state(self) -> dict[str, NDArray[Any]]:
        own = {"latches": self._latches, "sensors": self._sensors, "string": self._string, "time_s": self._time_s}
        parts = {"leaks": self._leaks.state(), "fading": self._fading.state(), "mismatch": self._mismatch.state()}
        parts |= {"suspects": self._suspects.state(), "low_soc": self._low_soc.state()}
        return own | {f"{part}_{name}": array for part, arrays in parts.items() for name, array in arrays.items()}

    @property
    def _sensor_faulty(self) -> Flags:
        """(cells,): whether each cell's voltage sensor has a fault latched."""
        return np.logical_or.reduce(self._latches["on"][kinds.OF_A_VOLTAGE])

    def _confirm_imbalance(self, lost: Floats, sure_imbalance: Floats, voltage_v: Floats) -> None:
        """The filter alone may read an offset, or cells sampled at different moments, as imbalance."""
        spread, limit = self._suspects.standing["spread"][0], self._limits["imbalance"][0]
        if self._spec.sensed == "extremes":
            sure_imbalance[
                (sure_imbalance > limit) & ~(voltage_v[:, HIGHEST_CELL] - voltage_v[:, LOWEST_CELL] > APART_V)
            ] = np.nan
        elif self._spec.cells >= MIN_CELLS_TO_COMPARE:
            np.minimum(lost, max(spread, limit), out=lost)
            sure_imbalance[(sure_imbalance > limit) & (spread < kinds.BACK_SHARE * limit)] = np.nan

    def _report_mismatch(self, time_s: float, cause: str | None) -> None:
        """Another cause is another alert."""
        self.episodes.clear(MISMATCH, time_s)
        if cause:
            self.episodes.raise_(MISMATCH, time_s, cause)
            self.episodes.clear(LOW_SOH, time_s)

    def _report_soh(self, time_s: float, cells: CapacityCells) -> None:
        min_soh, active = self._min_soh * (not self.episodes.is_active(MISMATCH)), self.episodes.is_active(LOW_SOH)
        if message := judge_soh(cells.capacity_ah, cells.capacity_std_ah, self._spec.rated_ah, min_soh, active):
            self.episodes.raise_(LOW_SOH, time_s, message)
        else:
            self.episodes.clear(LOW_SOH, time_s)

    def _report_limits(self, time_s: float) -> None:
        on, limits = self._latches["on"], self._limits[0]
        self._report("over-voltage", time_s, on[kinds.HIGH_V], f"{{cells}} rose above {limits['max_v']:g} V.")
        self._report("under-voltage", time_s, on[kinds.LOW_V], f"{{cells}} fell below {limits['min_v']:g} V.")
        self._report("over-temperature", time_s, on[kinds.HOT], f"{{cells}} rose above {limits['max_c']:g} °C.")
        self._report("under-temperature", time_s, on[kinds.COLD], f"{{cells}} fell below {limits['min_c']:g} °C.")
        self._report(
            "cold-charging", time_s, on[kinds.COLD_CHARGING], "{cells} took charge below 0 °C, which plates lithium."
        )

    def _report_sensors(self, time_s: float) -> None:
        message, cells = sensor_faults(self._latches["on"], self._suspects.offset_v, self._spec)
        if message:
            self.episodes.raise_("sensor-fault", time_s, message, numbers(cells, self._spec))
            self.episodes.reword("sensor-fault", message)
        else:
            self.episodes.clear("sensor-fault", time_s)

    def _report_suspects(self, time_s: float, diagnosis: Diagnosis) -> None:
        suspects = self._suspects
        suspects.update(diagnosis, self._sensor_faulty)
        self._report_sensors(time_s)
        if not suspects.on.any():
            self.episodes.clear(SUSPECT, time_s)
        elif suspects.message:
            self.episodes.raise_(SUSPECT, time_s, suspects.message, numbers(suspects.on, self._spec))
            self.episodes.reword(SUSPECT, suspects.message)

    def _report_string(self, estimates: Estimates, row: int, lost: float) -> None:
        time_s, pack = estimates.steps.time_s[row], estimates.pack
        # The filter's emptiest cell changes from sample to sample where the cells are not read at one moment.
        low, band = int(self._suspects.standing["lowest"][0] or pack.emptiest[row] + 1), 200 * pack.soc_std[row]
        named = [low] if self._spec.sensed == "cells" else []
        apart = f"Imbalance costs {100 * lost:.0f} % of the capacity." + f" Cell {low} is the lowest." * bool(named)
        unsure = f"SOC is known only to {band:.0f} points either way. Charge the pack fully to settle it."
        for name, kind, cells, text in (
            ("imbalance", kinds.IMBALANCE, named, apart),
            ("needs-full-charge", kinds.UNCERTAIN, [], unsure),
        ):
            if not self._latches["on"][kind, 0]:
                self.episodes.clear(name, time_s)
            elif not self.episodes.is_active(name):
                self.episodes.raise_(name, time_s, text, cells)

    def _report(self, name: str, time_s: float, on: Flags, text: str) -> None:
        if on.any():
            self.episodes.raise_(name, time_s, worded(text, on, self._spec), numbers(on, self._spec))
        else:
            self.episodes.clear(name, time_s)


def _imbalance_and_soc_std(estimates: Estimates) -> tuple[Floats, Floats, Floats]:
    """For each row: the share of capacity that balancing would win back, the sure part of that, and SOC's std."""
    pack = estimates.pack
    lost = 1 - pack.window_ah / estimates.capacity_ah.min(axis=1)
    # What is not known of the cell itself raises nothing. It may hide the rest, so it does keep the alert up.
    soc_std_to_judge = np.sqrt(np.maximum(pack.soc_std**2 - estimates.soc_floor**2, 0))
    soc_std_to_judge = np.maximum(soc_std_to_judge, np.minimum(pack.soc_std, kinds.UNCERTAIN_STD))
    return lost, np.where(pack.soc > BALANCE_SOC, lost - pack.soc_std, np.nan), soc_std_to_judge
