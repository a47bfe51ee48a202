"""What a few seconds of readings say about a pack, for its first pack file."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cellgauge.signals.samples import MAX_CELLS, Samples
from cellgauge.signals.slots import is_filled
from cellgauge_edge.sources.check import PLATEAU_V
from cellgauge_edge.sources.frames import Frame
from cellgauge_edge.sources.roles import VOLTAGE
from cellgauge_edge.sources.wiring import cell_volts, cells_in, suggested_series

OXIDE_V = 3.7
"""No LFP cell is charged above this voltage."""
LOW_SOC = 0.15
"""Below this SOC, an oxide can have the voltage of LFP's plateau."""
USUAL_V = {"LFP": 3.3, "NMC": 3.7}
"""A cell's typical voltage, by chemistry."""


@dataclass(frozen=True)
class Entry:
    """A key of a pack file, and where its value comes from. None leaves the value to the owner."""

    value: object
    comment: str = ""


def guess_series(frames: Sequence[Frame]) -> Entry:
    """The entry for `series`, from the cells that were heard, or else from the string's voltage."""
    counted = [cells_in(frame) for frame in frames if is_filled(cell_volts(frame)).any()]
    strings_v = [volts for frame in frames if (volts := frame.values.get(VOLTAGE, 0)) > 0]
    string_v = float(np.median(strings_v)) if strings_v else None
    if counted and (cells := max(counted)) <= MAX_CELLS:
        read_v = np.concatenate([cell_volts(frame) for frame in frames])
        implied = string_v and string_v / read_v[is_filled(read_v)].mean()
        implied = implied and (implied / 1000 if implied > MAX_CELLS else implied)  # the string's is in millivolts
        if implied and abs(implied - cells) > max(0.5, 0.03 * cells):
            return Entry(
                None,
                f"FILL IN the cells in series: {cells} were heard, but the string's voltage is that of {implied:.0f}.",
            )
        return Entry(cells, "Heard: so many cells have a voltage.")
    if (series := suggested_series(frames)) == 1:
        return Entry(1, "Heard: its voltage is that of a single cell.")
    if series:
        return Entry(series, "GUESSED from the string's voltage over the lowest and highest cell's. Check it.")
    counts = " or ".join(f"{string_v / volts:.0f} of {name}" for name, volts in USUAL_V.items()) if string_v else ""
    return Entry(
        None, "FILL IN the cells in series." + (f" Its {string_v:.4g} V could be about {counts}." if counts else "")
    )


def guess_chemistry(samples: Samples | None, bms_soc: float | None) -> Entry:
    """The entry for `cell`, from the median cell voltage. `bms_soc` is a fraction."""
    read_v = samples.voltage_v[is_filled(samples.voltage_v)] if samples else np.array([])
    cure = "Set lfp, nmc, nca, lco or lmo if you know it; auto learns it."
    if not len(read_v):
        return Entry("auto", f"Not known. {cure}")
    if (volts := float(np.median(read_v))) > OXIDE_V:
        return Entry("nmc", f"GUESSED: {volts:.2f} V a cell is too high for LFP. It could also be nca, lco or lmo.")
    if PLATEAU_V[0] < volts < PLATEAU_V[1] and (bms_soc is None or bms_soc > LOW_SOC):
        return Entry("lfp", f"GUESSED from {volts:.2f} V a cell. Any other chemistry would be nearly empty.")
    return Entry("auto", f"Not known: {volts:.2f} V a cell fits several chemistries. {cure}")


def rating_of(told: tuple[str, float] | None, parallel: int) -> Entry:
    """The entry for `capacity_ah`. No rating is guessed, as SOH is measured against it.

    `told` is the name and the value, in Ah, of the whole pack's rating as the BMS publishes it.
    """
    if told is None:
        return Entry(None, "FILL IN one cell's rated Ah, from its label. With cells in parallel, also set parallel.")
    shared = f", over {parallel} in parallel" * (parallel > 1)
    return Entry(
        round(told[1] / parallel, 4), f"Heard: the BMS's {told[0]!r}{shared}. Check that it is the rating when new."
    )
