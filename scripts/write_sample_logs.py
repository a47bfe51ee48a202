"""Write the simulated logs in examples/logs. The seeds are fixed, so a rerun changes them only if the simulator has."""

from pathlib import Path

import polars as pl

from cellgauge.logs.writing import write_table
from cellgauge.numerics.arrays import Floats
from cellgauge.signals.samples import Samples
from cellgauge_sim import lab
from cellgauge_sim.makes import IRON_PHOSPHATE, MAKES, NICKEL_RICH
from cellgauge_sim.pack import SimulatedPack
from cellgauge_sim.plant import RATED_AH

FOLDER = Path(__file__).parents[1] / "examples/logs"
DAY_S = 86400
FLEET_HEALTH = {"site-a": 0.97, "site-b": 0.9, "site-c": 0.8}


def write(name: str, samples: Samples, voltages_v: dict[str, Floats]) -> None:
    """At the resolution of a cheap BMS: 10 mA, 1 mV and 0.1 K. Rows with a missing reading are left out."""
    columns = {"time_s": samples.time_s.round().astype(int), "current_a": samples.current_a.round(2)}
    columns |= {heading: each.round(3) for heading, each in voltages_v.items()}
    columns["temperature_c"] = samples.temperature_c[:, 0].round(1)
    write_table(FOLDER / name, [pl.DataFrame(columns).drop_nans()])


def write_truth(packs: dict[str, SimulatedPack]) -> None:
    """The SOH that a capacity test of each pack's weakest cell would find at the end of its log."""
    rated_ah = {name: pack.size * RATED_AH for name, pack in packs.items()}
    soh = [round(float(lab.tested_capacity_ah(pack).min()) / rated_ah[name], 3) for name, pack in packs.items()]
    write_table(FOLDER / "truth.csv", [pl.DataFrame({"log": list(packs), "soh": soh})])


def main() -> None:
    packs = {"pack.csv": SimulatedPack(3, cells=4, rate_hz=1 / 20, health=(0.85, 0.92), make=MAKES[NICKEL_RICH])}
    samples = packs["pack.csv"].read(DAY_S)
    write("pack.csv", samples, {f"cell{n}_v": each for n, each in enumerate(samples.voltage_v.T, 1)})

    for seed, (site, health) in enumerate(FLEET_HEALTH.items()):
        pack = SimulatedPack(seed, rate_hz=1 / 30, health=(health, health), make=MAKES[IRON_PHOSPHATE])
        samples, packs[f"fleet/{site}.csv"] = pack.read(DAY_S), pack
        write(f"fleet/{site}.csv", samples, {"voltage_v": samples.voltage_v.sum(axis=1)})
    write_truth(packs)

    samples = lab.slow_discharge(SimulatedPack(0, cells=1, health=(1, 1)).plant)[::3]
    write("lab/slow.csv", samples, {"voltage_v": samples.voltage_v[:, 0]})
    for seed, name in enumerate(("drive-1", "drive-2"), 10_000):
        samples = SimulatedPack(seed, cells=1, rate_hz=1 / 4, health=(1, 1), ambient_c=25.0, soc=1.0).read(4 * 3600)
        write(f"lab/{name}.csv", samples, {"voltage_v": samples.voltage_v[:, 0]})


if __name__ == "__main__":
    main()
