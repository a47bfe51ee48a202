"""Fit a cell model to a slow discharge and one drive cycle, and try it on another drive from a wrong start."""

from pathlib import Path

import cellgauge

LAB = Path(__file__).parent / "logs/lab"

cell = cellgauge.fit_cell([LAB / "slow.csv", LAB / "drive-1.csv"], name="my-cell")
cellgauge.save_cell(cell, "my-cell.json")
print(f"Wrote my-cell.json: {cell.capacity_ah:.1f} Ah.")

soc = cellgauge.estimate_soc(LAB / "drive-2.csv", cell, initial_soc=0.5)  # the drive really starts full
print(f"After ten samples, SOC is {soc['soc'][10]:.1%} +/- {2 * soc['soc_std'][10]:.1%}")
