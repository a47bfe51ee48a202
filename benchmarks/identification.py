"""IFRMTC beside FRLS, on a simulated circuit with noise on both current and voltage."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from benchmarks.manual import publish
from cellgauge.filters.identification import SETTINGS, IdentifyingCell, identify
from cellgauge.numerics.arrays import Floats, Records
from cellgauge.numerics.compiled import compiled
from cellgauge.numerics.records import fields_of
from cellgauge.numerics.simd import Tiles, read, tile

CIRCUIT = np.array([0.02, 0.015, 12.0])
"""The ohmic resistance, the branch's, and its time constant."""
NOISE_V, NOISE_A, SAMPLES, REPEATS = 0.002, 0.05, 4000, 20


@compiled
def _run(tunings: Records, cells: Records, current_a: Floats, voltage_v: Floats) -> None:
    for row in range(1, len(current_a)):
        volts = read(voltage_v, row, 0)
        identify(tile(tunings, 0), tile(cells, 0), volts, volts == volts, current_a[row], current_a[row - 1], 1.0)


def identified(frls: bool, spikes: bool) -> Floats:
    """The median, over repeats, of the circuit that is found by the end."""
    tuning, found = Tiles(1, list(SETTINGS)), []
    given = {"frls": frls, "sensor_v": NOISE_V, "sensor_c_rate": NOISE_A}
    for name, setting in SETTINGS.items():
        tuning[name] = given.get(name, setting.default)
    for rng in map(np.random.default_rng, range(REPEATS)):
        current_a = np.repeat(rng.uniform(-4, 4, SAMPLES), rng.integers(1, 15, SAMPLES))[:SAMPLES]
        kept = np.exp(-1 / CIRCUIT[2])
        voltage_v = CIRCUIT[0] * current_a + CIRCUIT[1] * lfilter([1 - kept], [1, -kept], current_a)
        noise = rng.normal(0, 1, (2, SAMPLES)) * np.where(rng.random((2, SAMPLES)) < 0.01 * spikes, 30, 1)
        cell = Tiles(1, fields_of(IdentifyingCell))
        cell["capacity_ah"] = 1
        _run(tuning.array, cell.array, current_a + NOISE_A * noise[0], (voltage_v + NOISE_V * noise[1])[:, None])
        found.append([cell[name][0] for name in ("ohmic_ohm", "branch_ohm", "time_constant_s")])
    return np.median(found, axis=0)


def main() -> None:
    rows = [("True", "", *CIRCUIT * [1000, 1000, 1])]
    for spikes in (False, True):
        noise = "with 1 % of spikes, 30 times larger" if spikes else "Gaussian"
        rows += [(name, noise, *identified(name == "FRLS", spikes) * [1000, 1000, 1]) for name in ("IFRMTC", "FRLS")]
    columns = ["Method", "Noise", "Ohmic, mΩ", "Branch, mΩ", "Time constant, s"]
    publish("comparison.md", "identification", pd.DataFrame(rows, columns=columns), digits=1)


if __name__ == "__main__":
    main()
