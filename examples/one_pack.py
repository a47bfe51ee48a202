"""SOC and SOH of a pack of which only the chemistry and the rating are known."""

from pathlib import Path

import cellgauge

LOGS = Path(__file__).parent / "logs"

log = cellgauge.read_log(LOGS / "pack.csv")
soc = cellgauge.estimate_soc(log, "nmc", capacity_ah=75)
soh = cellgauge.estimate_soh(log, "nmc", capacity_ah=75)

print(soc.select("time_s", "soc", "soc_std", "soe").tail(3))
print(f"SOC is {soc['soc'][-1]:.1%} +/- {2 * soc['soc_std'][-1]:.1%}")
print(f"SOH is {soh['soh'][-1]:.1%} +/- {2 * soh['soh_std'][-1]:.1%}")
