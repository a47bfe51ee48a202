"""Whether a learnt cell can be this pack's, judged before it meets a sample.

The bounds were set by hand, well outside what real cells show.
"""

import numpy as np

from cellgauge.cell.schema import Cell
from cellgauge.cell.tables import HYSTERESIS, OCV, RESISTANCE, ROOM, SOC_STEPS, Tables, tabulate
from cellgauge.errors import CellgaugeError
from cellgauge.filters.base import OUTPUTS, Method
from cellgauge.messages import PLAUSIBLE_SOH
from cellgauge.pack_spec import PackSpec
from cellgauge.signals.samples import Samples
from cellgauge.signals.screening import Screen

LITHIUM_V = (1.5, 4.7)
"""The voltages of every family that has a prior."""
BEYOND_FILE_V = 0.7
"""How far outside a cell file's range the voltages of what is learnt from it may lie."""
MIN_SPAN_V = 0.05
"""The smallest range of OCV, and of the voltage limits, that a cell can have."""
MAX_HYSTERESIS_V = 0.2
"""The largest hysteresis that a cell can have."""
MAX_RESISTANCE_RATIO = 50.0
"""To the given cell's. Makes differ from their prior by a factor of ten, and a rating may be wrong as well."""


def is_plausible_ah(capacity_ah: float, rated_ah: float) -> bool:
    """Whether a cell of this rating can have this capacity."""
    return PLAUSIBLE_SOH[0] * rated_ah <= capacity_ah <= PLAUSIBLE_SOH[1] * rated_ah


def check_capacity(capacity_ah: float, rated_ah: float) -> None:
    """Raise CellgaugeError unless the capacity is plausible."""
    if not is_plausible_ah(capacity_ah, rated_ah):
        raise CellgaugeError(f"{capacity_ah:g} Ah is not plausible for a cell rated {rated_ah:g} Ah")


def checked_tables(learnt: Cell, given: Cell, given_tables: Tables, spec: PackSpec, method: Method) -> Tables:
    """The learnt cell's tables, or an error that says why they cannot take the place of the given cell's."""
    if not spec.learn:
        raise CellgaugeError("this pack is set not to learn its cell")
    check_capacity(learnt.capacity_ah, spec.rated_ah)
    with np.errstate(all="ignore"):
        tables = tabulate(learnt)
    if not (np.isfinite(tables.grid).all() and np.isfinite(tables.by_temperature).all()):
        raise CellgaugeError("its tables overflow between their temperatures")
    ocv_v = tables.grid[ROOM, :, OCV]
    low_v, high_v = given.min_voltage_v - BEYOND_FILE_V, given.max_voltage_v + BEYOND_FILE_V
    low_v, high_v = LITHIUM_V if spec.family else (low_v, high_v)
    for what, first_v, last_v in (
        ("OCV runs", ocv_v[0], ocv_v[-1]),
        ("voltage limits run", learnt.min_voltage_v, learnt.max_voltage_v),
    ):
        if first_v < low_v or last_v > high_v or last_v - first_v < MIN_SPAN_V:
            raise CellgaugeError(f"its {what} from {first_v:.3g} to {last_v:.3g} V, which no {spec.cell_type}'s can")
    if not learnt.min_voltage_v < ocv_v[SOC_STEPS // 2] < learnt.max_voltage_v:
        raise CellgaugeError("its OCV at half charge is outside its own voltage limits")
    ohm, given_ohm = (each.grid[ROOM, SOC_STEPS // 2, RESISTANCE:].sum() for each in (tables, given_tables))
    if not 1 / MAX_RESISTANCE_RATIO < ohm / given_ohm < MAX_RESISTANCE_RATIO:
        raise CellgaugeError(f"its resistance is {ohm:.3g} ohm, and that of {spec.cell_type} {given_ohm:.3g}")
    if (hysteresis_v := np.median(tables.grid[ROOM, :, HYSTERESIS])) > MAX_HYSTERESIS_V:
        raise CellgaugeError(f"its hysteresis is {hysteresis_v:.3g} V, which no cell's is")
    if not _filters_soundly(learnt, tables, method):
        raise CellgaugeError(f"the filter {method.name} gives no number with its tuning")
    return tables


def _filters_soundly(cell: Cell, tables: Tables, method: Method) -> bool:
    """On a few made-up samples of a half-full cell: a rest, and then a light discharge."""
    current_a = np.repeat([0.0, -0.1 * cell.capacity_ah], 4)
    readings = np.full((2, len(current_a), 1), [[[tables.grid[ROOM, SOC_STEPS // 2, OCV]]], [[25.0]]])
    steps = Screen(1, cell.capacity_ah)(Samples(np.arange(float(len(current_a))), current_a, *readings))
    trial, out = method.start(tables, 1, method.tuning_in(cell.tuning), None), np.empty((len(steps), OUTPUTS, 1))
    trial.run(steps, out)
    state = trial.cells.records()
    return bool(np.isfinite(out).all()) and all(np.isfinite(state[name]).all() for name in state.dtype.names or ())
