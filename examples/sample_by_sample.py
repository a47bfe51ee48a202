"""Learn a pack's cell from its log, then follow the pack one sample at a time, as a program beside a BMS would."""

from pathlib import Path

import cellgauge

LOGS = Path(__file__).parent / "logs"

log = cellgauge.read_log(LOGS / "pack.csv")
earlier, later = log.head(-1000), log.tail(1000)

cell = cellgauge.learn_cell(earlier, "nmc", capacity_ah=75)
print(f"The learnt cell holds {cell.capacity_ah:.1f} Ah.")

estimator = cellgauge.Estimator(cell, cells=4)
for row in later.iter_rows(named=True):
    voltages_v = [row[f"cell{number:02}_v"] for number in range(1, 5)]
    estimator.step(row["time_s"], row["current_a"], voltages_v, row["temperature_c"])

pack = estimator.pack
print(f"SOC is {pack.soc:.1%} +/- {2 * pack.soc_std:.1%}, and cell {pack.limiting_cell} will be empty first.")
