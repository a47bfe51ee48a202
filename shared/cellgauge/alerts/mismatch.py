"""Whether the readings can be those of the cell and the rating that were set, and if not, the likeliest mistake.

The margins were chosen by hand on the real packs and the worn cells of docs/alerts.md.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellgauge.alerts import hypotheses
from cellgauge.alerts.hypotheses import (
    FITS,
    HYPOTHESIS,
    NOTHING_FITS,
    OVERRANGE,
    PROGRESS,
    STRONG_RESPONSE,
    VOLTS,
    WEAK_RESPONSE,
)
from cellgauge.alerts.slips import MAH_PER_AH, Slips
from cellgauge.cell.catalogue import load_cell
from cellgauge.cell.schema import Cell
from cellgauge.cell.tables import OCV, RESISTANCE, ROOM, SOC_GRID, SOC_STEPS, tabulate
from cellgauge.numerics.arrays import Floats, Records
from cellgauge.pack_spec import PackSpec
from cellgauge.signals.samples import Recording
from cellgauge.signals.screening import MAX_C_RATE, Screen, Steps

MISMATCH = "model-mismatch"
"""The alert's name."""
IN_MAH = "Is the rating in mAh?"
"""The words by which the alert's message names that mistake."""
PLAUSIBLE_SIZES = (0.17, 0.22, 0.28, 0.36, 0.46, 0.6, 0.77, 1.0, 1.25)
"""The capacities, over the rating, that wear can explain."""
LARGER_SIZES = (1.6, 2, 2.6, 3.4, 4.5, 6, 8, 11, 15, 20, 28, 40, 60, 100)
"""Those that mean a rating that is too low, or a current that reads too high."""
SMALLER_SIZES = (0.13, 0.1, 0.07, 0.05, 0.03, 0.02, 0.01, 0.005, 0.002, 0.001)
"""Those that mean a rating that is too high, or a current that reads too low."""
RESISTANCE_TIMES = 10.0
"""How many times its model's resistance a worn cell may have."""
SMALL_CELL_TIMES = 4.0
"""How many times the resistance that its size explains a far smaller cell may have."""
LFP_MAX_V = 3.9
"""A cell whose upper voltage limit is below this is LFP."""
ABOVE_V = {True: 0.1, False: 0.25}
"""How far above its upper limit a cell may rest, by whether it is LFP."""
BELOW_V = 0.5
"""How far below its lower limit a cell may rest."""
PATIENCE = 60
"""The samples with an impossible voltage or current that raise the alert."""
AT_ONCE_S = 5.0
"""The branches with a shorter time constant make up the immediate response to a step."""
RESPONSES = (0.2, 5.0)
"""The allowed range of the pack's step response over the model's, with a cell file."""
PRIOR_RESPONSES = (0.04, 25.0)
"""The same range where only a chemistry is known."""
GIVEN = 0
"""The index of the given cell's curve."""
OTHER = 1
"""The index of the other kind of chemistry's prior: NMC for LFP, and LFP for an oxide."""
CHEMISTRY = 1
"""The verdict that the chemistry is wrong. A saved state holds the verdicts by number."""
SIGN = 2
"""The verdict that the current's sign is reversed."""
LARGER = 3
"""The verdict that the pack is far larger than its rating."""
SMALLER = 4
"""The verdict that the pack is far smaller than its rating."""
CHEMISTRY_AND_SIZE = 5
"""The verdict that both the chemistry and the rating are wrong."""
PENALTY = 0.02
"""In SOC: how much better a mistake must fit than the next likelier one, to be named."""


def is_lfp(cell: Cell) -> bool:
    """Whether a cell is LFP, judged by its upper voltage limit."""
    return cell.max_voltage_v < LFP_MAX_V


def _bank(either: bool, lfp: bool) -> Records:
    """All the hypotheses, as an array of `HYPOTHESIS`. `either` is for a pack that may have either curve."""
    kinds: list[tuple[int, tuple[float, ...], int]] = [(GIVEN, PLAUSIBLE_SIZES, FITS)]
    kinds += [(OTHER, PLAUSIBLE_SIZES, FITS if either else CHEMISTRY)]
    for curve in (GIVEN, OTHER) if either else (GIVEN,):
        kinds += [(curve, LARGER_SIZES, LARGER), (curve, SMALLER_SIZES, SMALLER)]
        kinds += [(curve, tuple(-size for size in PLAUSIBLE_SIZES[-4:]), SIGN)]
    kinds += [] if either else [(OTHER, (*LARGER_SIZES, *SMALLER_SIZES), CHEMISTRY_AND_SIZE)]
    # A nearly empty oxide can pass for LFP, so it is named only where no LFP of any size fits.
    order = [FITS, SIGN, LARGER, SMALLER, CHEMISTRY_AND_SIZE]
    order.insert(4 if lfp else 1, CHEMISTRY)
    rows = [
        (curve, size, _most_resistance(abs(size)), verdict, PENALTY * order.index(verdict), 0, 1, 0)
        for curve, sizes, verdict in kinds
        for size in sizes
    ]
    return np.array(rows, HYPOTHESIS)


def _most_resistance(size: float) -> float:
    return max(RESISTANCE_TIMES / max(size, size**0.5), SMALL_CELL_TIMES / size)


class Mismatch:
    """The detector of `model-mismatch`. It reads only the given cell, so learning cannot hide a wrong setting."""

    def __init__(self, cell: Cell, spec: PackSpec, patience: int = PATIENCE) -> None:
        """`patience` is how many samples must have an impossible voltage or current."""
        self._spec, self._lfp, self._patience = spec, is_lfp(cell), float(patience)
        cells = cell, load_cell("nmc" if self._lfp else "lfp", cell.capacity_ah)
        tables = [tabulate(each) for each in cells]
        self._curves = np.array([np.interp(VOLTS, each.grid[ROOM, :, OCV], SOC_GRID) for each in tables])
        self._ranges_v = np.array([(c.min_voltage_v - BELOW_V, c.max_voltage_v + ABOVE_V[is_lfp(c)]) for c in cells])
        branches_v = spec.rated_ah * tables[GIVEN].grid[:, SOC_STEPS // 2, RESISTANCE:]
        is_fast = tables[GIVEN].constants["time_constant_s"][0] < AT_ONCE_S
        self._load_v = np.column_stack([branches_v.sum(axis=1), branches_v[:, is_fast].sum(axis=1)])
        self._responses = np.array(PRIOR_RESPONSES if cell.is_prior else RESPONSES)
        self._bank, self._progress = _bank(spec.family == "auto", self._lfp), np.zeros(1, PROGRESS)
        own = slice(None if spec.family == "auto" else OTHER)
        self._slips = Slips(spec, self._curves[own], self._ranges_v[own], RESISTANCE_TIMES)

    def update(self, steps: Steps, current_a: Floats) -> Iterator[tuple[int, str | None]]:
        """Yield each row at which the verdict changes, with the new cause or None. `current_a` is unscreened."""
        state = self._progress, self._bank, self._curves, self._ranges_v, self._load_v, self._responses
        overrange = ((np.abs(current_a) > MAX_C_RATE * self._spec.rated_ah) & ~steps.string["usable"]).astype(float)
        readings, first = (steps.string, steps.voltage_v, steps.temperature_c, overrange), 0
        while first < len(steps):
            row = hypotheses.next_verdict(*state, self._spec.rated_ah, self._patience, first, *readings)
            self._slips.follow(self._load_v, self._responses, self._patience, first, min(row + 1, len(steps)), readings)
            if row < len(steps):
                yield row, self._message()
            first = row + 1

    def state(self) -> dict[str, NDArray[Any]]:
        """The arrays to save, by name. They are restored in place."""
        return {"bank": self._bank, "progress": self._progress}

    def _message(self) -> str | None:
        """The verdict's cause, with the corrected setting that would fit, if there is one."""
        spec, verdict, cause = self._spec, int(self._progress["verdict"][0]), self._cause()
        if verdict in (FITS, OVERRANGE):
            return cause
        if self._slips.rating_is_in_mah(self._response_times()):
            meant_ah = spec.rated_ah / MAH_PER_AH
            return (
                f"The readings do not fit the rated {spec.rated_ah:g} Ah, and would fit {meant_ah:g} Ah."
                f" {IN_MAH} Set capacity_ah to {meant_ah / spec.parallel:g}."
                " If the rating is right, check the current's unit."
            )
        if verdict in (SMALLER, STRONG_RESPONSE) or not (series := self._slips.fitting_series()):
            return cause
        if verdict in (CHEMISTRY, CHEMISTRY_AND_SIZE):
            return f"{cause} As {spec.cell_type}, the readings would fit {series} cells in series."
        return (
            f"The string's voltage, now {spec.series * self._progress['last_v'][0]:.1f} V, fits {series} cells of"
            f" {spec.cell_type} in series, and not {spec.series}. Count the cells, and correct series."
            f" If {spec.series} is right, check {'the sign of the current' if verdict == SIGN else 'capacity_ah'}"
            " and the units."
        )

    def _response_times(self) -> float:
        """The voltage's response to steps of current, over the model's."""
        return float(self._progress["product_v2"][0] / max(self._progress["modelled_v2"][0], 1e-30))

    def _cause(self) -> str | None:
        spec, verdict, last_v = self._spec, int(self._progress["verdict"][0]), self._progress["last_v"][0]
        rating, like = f"the rated {spec.rated_ah:g} Ah", "NMC or another oxide" if self._lfp else "LFP"
        chemistry = (
            f"The voltage, now {last_v:.2f} V a cell, is like that of {like} and does not fit {spec.cell_type}."
            f" Set cell to {'nmc or auto' if self._lfp else 'lfp'}."
        )
        series = " If that is right, check series." * (spec.sensed != "cells")
        times = self._response_times()
        or_current = f" If that is right, check {'series, and ' * (spec.sensed != 'cells')}the current and its sign."
        answer = f"The voltage answers a step of current {times:.2g} times as much as that of {spec.cell_type} does."
        return {
            FITS: None,
            CHEMISTRY: chemistry + or_current,
            CHEMISTRY_AND_SIZE: f"{chemistry} Check capacity_ah and parallel too.{or_current}",
            LARGER: f"The pack moves far more charge than its voltage allows for {rating}."
            f" Is parallel forgotten? Or else capacity_ah is too low, or the current reads too high.{series}",
            SMALLER: f"The voltage moves far more than the charge allows for {rating}."
            " The current reads too low (check its scale), or capacity_ah or parallel is too high.",
            STRONG_RESPONSE: f"{answer} The current reads too low (check its scale), or capacity_ah or parallel is"
            " too high, or the voltage is sensed beyond a bad joint.",
            WEAK_RESPONSE: f"{answer} Is parallel forgotten? Or else capacity_ah is too low, or the current reads too"
            " high (check its scale).",
            SIGN: "The voltage falls as charge is counted in, so the sign is reversed. Change discharge_positive.",
            OVERRANGE: f"The current is over {MAX_C_RATE:g}C for {rating}, so those samples are not used."
            " Is it in mA? Or else parallel is forgotten, or capacity_ah is too low.",
            NOTHING_FITS: f"The voltage, now {last_v:.2f} V a cell, fits neither {spec.cell_type} nor any chemistry."
            " Check series, and the units of voltage and current.",
        }[verdict]


def mismatch_in(samples: Recording, cell: Cell, spec: PackSpec, gap_s: float) -> str | None:
    """The message of the last `model-mismatch` that a recording raises, or None."""
    mismatch = Mismatch(cell, spec, patience_for(len(samples)))
    screen, last = Screen(samples.cells, cell.capacity_ah, gap_s), None
    for block in samples.blocks():
        for _, cause in mismatch.update(screen(block), block.current_a):
            last = cause or last
    return last


def patience_for(rows: int) -> int:
    """The `patience` for a log of this many rows. A short log is judged on fewer samples."""
    return min(PATIENCE, rows // 2 + 1)
