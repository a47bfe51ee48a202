"""The `state` message, from the gauge and the newest sample."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from cellgauge.alerts.mismatch import MISMATCH
from cellgauge.estimation.gauge import Gauge
from cellgauge.messages import Alert, State, StateCells
from cellgauge.numerics.arrays import Floats, listed
from cellgauge.signals.samples import LOWEST_CELL, MEAN_CELL, Samples, Sensed
from cellgauge.signals.screening import CELL_VOLTS
from cellgauge.signals.source import voltage_names

SHOWN_S = 300.0
"""The time for which a state repeats a reading that the BMS has since left out."""


@dataclass
class Latest:
    """The newest sample, and what has still to be made of it. The parts of the agent's loop share one."""

    sample: Samples | None = None
    """The newest sample that has a time and a current."""
    state_is_new: bool = False
    """Whether the state has changed since it was last published."""
    point_is_new: bool = False
    """Whether a sample has come since the last point of history."""
    published_counts: tuple[int, int] = (0, 0)
    """The outbox's depth and its count of dropped cycles, as the last state gave them."""


class LastReadings:
    """Keeps what a BMS often leaves out, its own SOC and its extremes, so that a state's figures do not flicker."""

    def __init__(self) -> None:
        self._values, self._read_s = np.full(3, np.nan), np.full(3, np.nan)
        """The BMS's SOC, the lowest voltage and the highest."""

    def newest(self, samples: Samples, sensed: Sensed) -> Samples | None:
        """The last sample that has a time and a current, with those readings if they are recent."""
        timed = np.flatnonzero((np.abs(samples.time_s) < 1e15) & (np.abs(samples.current_a) < 1e15))
        if not len(timed):
            return None
        readings = np.full((len(timed), 3), np.nan)
        if samples.bms_soc is not None:
            readings[:, 0] = np.where(np.abs(samples.bms_soc[timed] - 0.5) <= 0.5, samples.bms_soc[timed], np.nan)
        if sensed == "extremes":
            readings[:, 1:] = _possible(samples.voltage_v[timed, LOWEST_CELL:])
        for column, values in enumerate(readings.T):
            if len(read := np.flatnonzero(np.isfinite(values))):
                self._values[column], self._read_s[column] = values[read[-1]], samples.time_s[timed[read[-1]]]
        last = samples[timed[-1] : timed[-1] + 1]
        recent = np.where(np.abs(last.time_s - self._read_s) <= SHOWN_S, self._values, np.nan)
        voltage_v = (
            np.append(last.voltage_v[0, MEAN_CELL], recent[1:])[None] if sensed == "extremes" else last.voltage_v
        )
        return replace(last, voltage_v=voltage_v, bms_soc=recent[:1])


def describe(
    gauge: Gauge, newest: Samples, alerts: Sequence[Alert] = (), stale: Sequence[str] = (), **known: float | None
) -> State:
    """The `state` message. A voltage that was missing, impossible or named in `stale` is null.

    `known` has the fields that only the agent knows.
    """
    spec, figures = gauge.spec, _rounded(asdict(gauge.pack))
    fresh = [name not in stale for name in voltage_names(spec.sensed, spec.series)] if stale else True
    voltage_v = _possible(np.where(fresh, newest.voltage_v[-1], np.nan))
    if spec.sensed == "extremes":
        figures |= {"limiting_cell": None, "limiting_cell_charging": None}
    return State(
        time_s=newest.time_s[-1],
        current_a=round(newest.current_a[-1], 4),
        voltage_v=listed(spec.stands_for * voltage_v[: spec.summed].sum(keepdims=True), 4)[0],
        cell_type=spec.cell_type,
        rated_ah=spec.rated_ah,
        series=spec.series,
        sensed=spec.sensed,
        bms_soc=None if newest.bms_soc is None else listed(newest.bms_soc[-1:], 5)[0],
        soh=None if gauge.soh is None or any(alert.name == MISMATCH for alert in alerts) else round(gauge.soh, 5),
        cell_revision=gauge.cell_revision,
        bad_samples=gauge.bad_samples,
        alerts=[alert.name for alert in alerts],
        alert_details=list(alerts),
        stale=list(stale),
        cells=StateCells(
            voltage_v=listed(voltage_v, 4),
            temperature_c=listed(gauge.temperature_c, 2),
            temperature_estimated=gauge.temperature_estimated.tolist(),
            soc=listed(gauge.soc, 5),
            soc_std=listed(gauge.soc_std, 5),
            soe=listed(gauge.soe, 5),
            capacity_ah=listed(gauge.capacity_ah, 6),
            resistance_ohm=listed(gauge.resistance_ohm, 7),
        ),
        **figures | {"capacity_revision": 0} | known,
    )


def _possible(voltage_v: Floats) -> Floats:
    return np.where((voltage_v > CELL_VOLTS[0]) & (voltage_v < CELL_VOLTS[1]), voltage_v, np.nan)


def _rounded(value: object) -> Any:
    if isinstance(value, dict):
        return {name: _rounded(each) for name, each in value.items()}
    if isinstance(value, tuple):
        return [_rounded(each) for each in value]
    return float(f"{value:.5g}") if isinstance(value, float) else value
