"""Watching one pack's samples, estimates and capacities, and putting what is found into words."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter

from cellgauge.alerts import latches as kinds
from cellgauge.alerts.episodes import Episodes
from cellgauge.alerts.limits import Limits
from cellgauge.alerts.mismatch import MISMATCH, PATIENCE, Mismatch
from cellgauge.alerts.neighbours import Fading, SelfDischarge
from cellgauge.cell.schema import Cell
from cellgauge.cell.tables import tabulate
from cellgauge.errors import CellgaugeError
from cellgauge.estimation.gauge import Estimates
from cellgauge.messages import Alert, CapacityCells
from cellgauge.numerics.arrays import Flags, copy_fields
from cellgauge.pack_spec import PackSpec
from cellgauge.signals.slots import ranges

BALANCE_SOC = 0.5
"""Below it, unequal capacities alone part the cells of a balanced string."""

_PART_OF_ALERT = {MISMATCH: "mismatch_", "self-discharge": "leaks_", "cell-fading": "fading_"}
_ALERTS = TypeAdapter(list[Alert])


class Watch:
    def __init__(
        self, cell: Cell, cells: int, limits: Limits | None = None, spec: PackSpec | None = None, rows: int = 10**9
    ) -> None:
        """`rows` is the length of a log. A short one is judged on fewer samples."""
        limits, self._spec = limits or Limits(), spec or PackSpec.of(cell, series=cells)
        low_v, high_v = limits.volts_of(cell, self._spec.full_v)
        hot_c, cold_c = limits.max_temperature_c, limits.min_temperature_c
        for name, low, high in (("voltage_v", low_v, high_v), ("temperature_c", cold_c, hot_c)):
            if low >= high:
                raise CellgaugeError(f"min_{name} is {low:g}, and must be below max_{name}, which is {high:g}.")
        self._limits = np.array([(high_v, low_v, hot_c, cold_c, limits.max_imbalance, cell.capacity_ah)], kinds.LIMITS)
        self._latches = np.zeros((len(kinds.RAISE_S), cells), kinds.LATCH)
        self._sensors, self._string = np.zeros(cells, kinds.SENSOR), np.zeros(1, kinds.STRING)
        self._leaks, self._fading = SelfDischarge(tabulate(cell), cells), Fading(cells)
        self._mismatch, self._time_s = Mismatch(cell, self._spec, min(PATIENCE, rows // 2 + 1)), np.zeros(1)
        self.episodes = Episodes()

    @property
    def self_discharge_per_day(self) -> float | None:
        """Of the worst cell, beyond the median's."""
        worst = self._leaks.per_day.max()
        return None if np.isnan(worst) else round(max(float(worst), 0), 5)

    def take(self, estimates: Estimates) -> None:
        steps, pack = estimates.steps, estimates.pack
        for row, cause in self._mismatch.take(steps, estimates.samples.current_a):
            self._tell_mismatch(steps.time_s[row] if abs(steps.time_s[row]) < 1e15 else self._time_s[0], cause)
        if not (usable := np.flatnonzero(steps.pack["usable"])).size:
            return
        # What balancing would win back, less what the estimate cannot be sure of.
        lost = 1 - pack.window_ah / estimates.capacity_ah.min(axis=1)
        judged = np.where(pack.soc > BALANCE_SOC, lost - pack.soc_std, np.nan)
        # What is not known of the cell itself raises nothing. It may hide the rest, so it does keep the alert up.
        unsettled = np.sqrt(np.maximum(pack.soc_std**2 - estimates.soc_floor**2, 0))
        unsettled = np.maximum(unsettled, np.minimum(pack.soc_std, kinds.UNCERTAIN_STD))
        readings = steps.pack, steps.voltage_v, steps.temperature_c, estimates.temperature_estimated
        state, row = (self._latches, self._sensors, self._string, self._limits), -1
        while (row := kinds.next_turn(*state, row + 1, *readings, judged, unsettled)) < len(steps):
            self._tell_limits(steps.time_s[row])
            self._tell_sensors(steps.time_s[row])
            self._tell_string(estimates, row, lost[row])
        if (read := self._leaks.take(steps, self._doubted)) is not None:
            points = 100 * self._leaks.per_day.max()
            text = f"{{cells}} lost up to {points:.1f} points of SOC a day more than the others."
            self._tell("self-discharge", steps.time_s[read], self._leaks.on, text)
        self._time_s[0] = steps.time_s[usable[-1]]

    def take_capacity(self, cells: CapacityCells, time_s: float | None = None) -> None:
        soh = np.array(cells.soh)
        self._fading.take(soh, soh * cells.capacity_std_ah / cells.capacity_ah, self._doubted)
        text = f"{{cells}} lately lost up to {100 * self._fading.lost.max():.1f} points of SOH more than the others."
        self._tell("cell-fading", self._time_s[0] if time_s is None else time_s, self._fading.on, text)

    def snapshot(self) -> dict[str, NDArray[Any]]:
        told = np.frombuffer(_ALERTS.dump_json(list(self.episodes.latest.values())), np.uint8)
        return {name: array.copy() for name, array in self._state().items()} | {"told": told}

    def restore(self, snapshot: Mapping[str, NDArray[Any]], saved: PackSpec | None = None) -> None:
        """`saved` is the spec that it was saved under. What rested on a setting that was corrected starts afresh."""
        saved, spec = saved or self._spec, self._spec
        same_cell = saved.cell_digest == spec.cell_digest and saved.series == spec.series
        void = ("mismatch_", "leaks_") * (not same_cell) + ("mismatch_", "fading_") * (saved.rated_ah != spec.rated_ah)
        for name, array in self._state().items():
            if name == "time_s" or (saved.cells == spec.cells and not name.startswith(void)):
                copy_fields(snapshot.get(name), array)
        if "told" in snapshot:
            self.episodes = Episodes(_ALERTS.validate_json(snapshot["told"].tobytes()))
        for alert in self.episodes.active:
            if saved.cells != spec.cells or _PART_OF_ALERT.get(alert.name) in void:
                self.episodes.clear(alert.name, self._time_s[0])

    def _state(self) -> dict[str, NDArray[Any]]:
        own = {"latches": self._latches, "sensors": self._sensors, "string": self._string, "time_s": self._time_s}
        parts = {"leaks": self._leaks.state(), "fading": self._fading.state(), "mismatch": self._mismatch.state()}
        return own | {f"{part}_{name}": array for part, arrays in parts.items() for name, array in arrays.items()}

    @property
    def _doubted(self) -> Flags:
        return self._latches["on"][kinds.STUCK] | self._latches["on"][kinds.NO_VOLTAGE]

    def _tell_mismatch(self, time_s: float, cause: str | None) -> None:
        """Another cause is another alert."""
        self.episodes.clear(MISMATCH, time_s)
        if cause:
            self.episodes.raise_(MISMATCH, time_s, cause)

    def _tell_limits(self, time_s: float) -> None:
        on, limits = self._latches["on"], self._limits[0]
        self._tell("over-voltage", time_s, on[kinds.HIGH_V], f"{{cells}} rose above {limits['max_v']:g} V.")
        self._tell("under-voltage", time_s, on[kinds.LOW_V], f"{{cells}} fell below {limits['min_v']:g} V.")
        self._tell("over-temperature", time_s, on[kinds.HOT], f"{{cells}} rose above {limits['max_c']:g} °C.")
        self._tell("under-temperature", time_s, on[kinds.COLD], f"{{cells}} fell below {limits['min_c']:g} °C.")
        self._tell(
            "cold-charging", time_s, on[kinds.COLD_CHARGING], "{cells} took charge below 0 °C, which plates lithium."
        )

    def _tell_sensors(self, time_s: float) -> None:
        on = self._latches["on"]
        texts = {
            kinds.NO_VOLTAGE: "{cells} gave no possible voltage.",
            kinds.STUCK: "{cells} kept one voltage while the others moved.",
            kinds.NO_TEMPERATURE: "{cells} stopped giving a temperature.",
            kinds.NO_CURRENT: "The current reads as rest while the voltage jumps, so its sensor has failed.",
        }
        if found := [_worded(text, on[kind]) for kind, text in texts.items() if on[kind].any()]:
            cells = self._doubted | on[kinds.NO_TEMPERATURE]
            self.episodes.raise_("sensor-fault", time_s, " ".join(found), _numbers(cells))
        else:
            self.episodes.clear("sensor-fault", time_s)

    def _tell_string(self, estimates: Estimates, row: int, lost: float) -> None:
        time_s, pack = estimates.steps.time_s[row], estimates.pack
        low, high, band = int(pack.emptiest[row]) + 1, int(pack.fullest[row]) + 1, 200 * pack.soc_std[row]
        apart = f"Imbalance costs {100 * lost:.0f} % of the capacity: cell {low} is lowest, and cell {high} highest."
        unsure = f"SOC is known only to {band:.0f} points either way. Charge the pack fully to settle it."
        for name, kind, cells, text in (
            ("imbalance", kinds.IMBALANCE, [low], apart),
            ("needs-full-charge", kinds.UNCERTAIN, [], unsure),
        ):
            if not self._latches["on"][kind, 0]:
                self.episodes.clear(name, time_s)
            elif not self.episodes.is_active(name):
                self.episodes.raise_(name, time_s, text, cells)

    def _tell(self, name: str, time_s: float, on: Flags, text: str) -> None:
        if on.any():
            self.episodes.raise_(name, time_s, _worded(text, on), _numbers(on))
        else:
            self.episodes.clear(name, time_s)


def _numbers(on: Flags) -> list[int]:
    return (np.flatnonzero(on) + 1).tolist()


def _worded(text: str, on: Flags) -> str:
    return text.format(cells=f"Cell{'s' * int(on.sum() > 1)} {ranges(_numbers(on))[:100]}")
