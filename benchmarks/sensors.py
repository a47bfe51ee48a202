"""Wrong sensors on measured drive cycles, with and without a cell file. It rewrites the table of docs/sensors.md."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks.drives import drives
from benchmarks.manual import publish
from cellgauge.cell.catalogue import load_cell
from cellgauge.numerics.arrays import Floats
from cellgauge.offline.playback import Playback
from cellgauge.pack_spec import PackSpec
from cellgauge.signals.samples import Samples

CELL, CHEMISTRY, RATED_AH, CELLS, AMBIENTS_C = "samsung-30t", "nmc", 3.0, 8, (10, 25, 40)
SLACK = 0.03
Fault = Callable[[Samples], Samples]


def _current(wrong: Callable[[Floats, Floats], Floats]) -> Fault:
    return lambda samples: replace(samples, current_a=wrong(samples.current_a, _share(samples)))


def _voltage(first: int, *wrong_v: float, during: tuple[float, float] = (0.3, 0.5)) -> Fault:
    def fault(samples: Samples) -> Samples:
        voltage_v, share = samples.voltage_v.copy(), _share(samples)
        voltage_v[(share >= during[0]) & (share < during[1]), first : first + len(wrong_v)] += wrong_v
        return replace(samples, voltage_v=voltage_v)

    return fault


def _polled(rows: int, until: float = 1.0) -> Fault:
    def fault(samples: Samples) -> Samples:
        read = np.minimum(np.arange(len(samples)) // rows * rows, int(until * (len(samples) - 1)))
        return replace(samples, voltage_v=samples.voltage_v[read])

    return fault


def _share(samples: Samples) -> Floats:
    return np.linspace(0, 1, len(samples))


FAULTS: dict[str, Fault] = {
    "None": lambda samples: samples,
    "The current reads a tenth": _current(lambda current_a, _: current_a / 10),
    "The current reads half": _current(lambda current_a, _: current_a / 2),
    "The current reads double": _current(lambda current_a, _: 2 * current_a),
    "The current reads 0 from half way": _current(lambda current_a, share: current_a * (share < 0.5)),
    "The current wraps at 655.36 A": _current(lambda current_a, _: current_a % 655.36),
    "A loose wire: 0.4 V high and low": _voltage(2, 0.4, -0.4),
    "One channel reads 0.4 V low": _voltage(2, -0.4),
    "Three channels always read 20 mV low": _voltage(5, -0.02, -0.02, -0.02, during=(0, 2)),
    "Voltages are polled once a minute": _polled(60),
    "Voltages freeze after a third": _polled(1, 1 / 3),
}


def scores(cell_name: str, fault: Fault) -> tuple[float, str, str]:
    """The RMSE of the pack's SOC, the share of samples within the band or SLACK, and the runs with an alert on it."""
    cell, errors, covered, named = load_cell(cell_name, RATED_AH if cell_name == CHEMISTRY else None), [], [], 0
    runs = [each for each in drives(CELL) if each.ambient_c in AMBIENTS_C]
    for drive in runs:
        one = drive.samples
        voltage_v = (one.voltage_v + np.random.default_rng(0).normal(0, 0.0005, (len(one), CELLS))).round(4)
        string = replace(one, voltage_v=voltage_v, temperature_c=one.temperature_c.repeat(CELLS, axis=1))
        playback = Playback(cell, PackSpec.of(cell, series=CELLS), len(one), tracks_health=False)
        pack = playback.run(fault(string)).pack
        errors.append(np.sqrt(np.mean((pack.soc - drive.soc) ** 2)))
        covered.append(np.mean(np.abs(pack.soc - drive.soc) <= np.maximum(2 * pack.soc_std, SLACK)))
        named += any(alert.name in ("sensor-fault", "model-mismatch") for alert in playback.alerts)
    return 100 * float(np.mean(errors)), f"{np.mean(covered):.0%}", f"{named} of {len(runs)}"


def main() -> None:
    rows = [[name, *scores(CELL, fault), *scores(CHEMISTRY, fault)] for name, fault in FAULTS.items()]
    columns = [f"{given}{what}" for given in ("Cell file: ", "Chemistry: ") for what in ("RMSE", "in band", "alert")]
    publish("sensors.md", "faults", pd.DataFrame(rows, columns=["Fault", *columns]), digits=1)


if __name__ == "__main__":
    main()
