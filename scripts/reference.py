"""The measured data, in ../shared/data or $CELLGAUGE_REFERENCE_DATA, and which of it each shipped cell is fitted to."""

import os
import sys
from dataclasses import dataclass, replace
from pathlib import Path

from cellgauge.logs.log import Log
from cellgauge.logs.reader import read_log

DATA = Path(os.environ.get("CELLGAUGE_REFERENCE_DATA", Path(__file__).parents[2] / "shared" / "data"))
NASA = "ageing/nasa_pcoe"
NASA_SOURCE = "NASA 18650 cells B0006 and B0007 at 24 C. Measured by Saha and Goebel, NASA Ames, 2007."


@dataclass(frozen=True)
class Measured:
    """The runs that docs/accuracy.md scores are not among these."""

    folder: str
    patterns: list[str]
    source: str
    capacity_ah: float | None = None

    def logs(self, patterns: list[str] | None = None) -> list[Log]:
        names = [f"{pattern}.parquet" for pattern in patterns or self.patterns]
        paths = sorted(path for name in names for path in (DATA / self.folder).glob(name))
        if not paths:
            sys.exit(f"{DATA / self.folder}: has no logs. Set CELLGAUGE_REFERENCE_DATA to the reference data's folder.")
        return [
            replace(read_log(path), name=str(path.relative_to(DATA / self.folder).with_suffix(""))) for path in paths
        ]


MEASURED = {
    "samsung-30t": Measured(
        "drive/samsung_30t",
        ["25C/c20", "*C/hppc", "*C/mixed[1-6]", "*C/charge"],
        "Samsung INR21700-30T (NMC). Measured by Kollmeyer and Skells, McMaster; doi:10.17632/9xyvy2njj3; CC BY 4.0.",
    ),
    "panasonic-18650pf": Measured(
        "drive/panasonic_18650pf",
        ["25C/c20", "*C/hppc", "*C/cycle[1-4]"],
        "Panasonic NCR18650PF (NCA). Measured by Kollmeyer, Wisconsin-Madison; doi:10.17632/wykht8y7tg.1; CC BY 4.0.",
    ),
    "a123-lfp": Measured(
        "drive/a123_lfp",
        ["*C/c30_*", "m15C/dynamic", "5C/dynamic", "25C/dynamic", "45C/dynamic"],
        "A123 LFP. Measured by Plett's group, Colorado Springs, for Battery Management Systems, vol. 1.",
    ),
    "nasa-18650": Measured(NASA, ["B0006", "B0007"], NASA_SOURCE, capacity_ah=2.0),
}
THERMAL_CELL = "panasonic-18650pf"
THERMAL_TRAINING = ["*C/cycle[1-4]", "*C/us06", "*C/la92", "*C/hwfet", "*C/nn", "25C/c[ah]*", "*_rising/cycle[13]"]
THERMAL_SCORED = ["*_rising/cycle[24]", "m20C_rising/us06"]
"""Its runs, for the temperature network."""
