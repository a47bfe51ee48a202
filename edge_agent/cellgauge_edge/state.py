"""The `state` message, from the gauge and the newest sample."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from cellgauge.alerts.mismatch import MISMATCH
from cellgauge.estimation.gauge import Gauge
from cellgauge.messages import Alert, State, StateCells
from cellgauge.numerics.arrays import listed
from cellgauge.signals.samples import Samples
from cellgauge.signals.screening import CELL_VOLTS


def describe(
    gauge: Gauge, newest: Samples, alerts: Sequence[Alert] = (), stale: Sequence[str] = (), **known: float | None
) -> State:
    """`known` has the fields that only the agent knows. A voltage that was missing, impossible or stale is null."""
    fresh = [f"cell {n}" not in stale for n in range(1, newest.cells + 1)] if stale else True
    read_v = np.where(fresh, newest.voltage_v[-1], np.nan)
    voltage_v = np.where((read_v > CELL_VOLTS[0]) & (read_v < CELL_VOLTS[1]), read_v, np.nan)
    figures = _rounded(asdict(gauge.pack))
    return State(
        time_s=newest.time_s[-1],
        current_a=round(newest.current_a[-1], 4),
        voltage_v=listed(gauge.spec.stands_for * voltage_v.sum(keepdims=True), 4)[0],
        cell_type=gauge.spec.cell_type,
        rated_ah=gauge.spec.rated_ah,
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


def _rounded(value: object) -> Any:
    if isinstance(value, dict):
        return {name: _rounded(each) for name, each in value.items()}
    if isinstance(value, tuple):
        return [_rounded(each) for each in value]
    return float(f"{value:.5g}") if isinstance(value, float) else value
