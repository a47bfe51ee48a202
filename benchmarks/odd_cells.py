"""Simulated strings with one odd cell, for telling its cause. `benchmarks.alerts` and the tests share them."""

from dataclasses import replace

from cellgauge.cell.catalogue import load_cell
from cellgauge.estimation.diagnosis import Cause, Suspect
from cellgauge.estimation.intake import Intake
from cellgauge_sim.makes import FITTED, IRON_PHOSPHATE, MAKES, NICKEL_RICH, Make
from cellgauge_sim.pack import SimulatedPack
from cellgauge_sim.plant import RATED_AH

CELLS, ODD, DAY_S = 16, 5, 86400
CURVES = {
    "NMC, bent curve": replace(MAKES[FITTED], cell_type="nmc"),
    "NMC, straight curve": MAKES[NICKEL_RICH],
    "LFP": MAKES[IRON_PHOSPHATE],
}
INJECTED: dict[Cause, str] = {
    "weak": "It holds 15 % less",
    "leaking": "It leaks 1 point a day",
    "resistive": "A joint adds 1.2 milliohms to 50 Ah",
    "offset": "It reads 25 mV low",
    "low": "It starts 10 points low",
}


def suspects_with(cause: Cause | None, make: Make, seed: int, days: int = 6) -> list[Suspect]:
    """After so many days of driving and charging. The cell `ODD` has the fault, and only the chemistry is known."""
    pack = SimulatedPack(seed, CELLS, make=make)
    pack.read(1)  # which sets the plant's own faults
    odd = pack.plant[ODD - 1]
    odd["health"] *= 0.85 if cause == "weak" else 1
    odd["leak_a"], odd["joint_ohm"] = 0.01 * RATED_AH / 24 * (cause == "leaking"), 1.2e-3 * (cause == "resistive")
    odd["voltage_offset_v"] -= 0.025 * (cause == "offset")
    odd["soc"] -= 0.1 * (cause == "low")
    intake = Intake(load_cell(make.cell_type, make.rated_ah), CELLS)
    for _ in range(days):
        samples = pack.read(DAY_S)
        intake(replace(samples, **{name: each[::5].copy() for name, each in vars(samples).items() if each is not None}))
    assert intake.differences
    return intake.differences.diagnosis().suspects
