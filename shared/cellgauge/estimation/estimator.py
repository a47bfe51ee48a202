"""The estimator that users call, and that files, the simulator and live packs all go through."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cellgauge.cell.catalogue import CellSource, load_cell
from cellgauge.cell.tables import SOC_GRID, stored_energy_v, tabulate
from cellgauge.errors import CellgaugeError
from cellgauge.estimation.audit import Audit
from cellgauge.estimation.intake import Intake
from cellgauge.estimation.pack import PackState, current_limits_a, describe_pack
from cellgauge.filters.base import OUTPUTS
from cellgauge.filters.catalogue import method_named
from cellgauge.numerics.arrays import Flags, Floats, copy_fields
from cellgauge.numerics.compiled import Binder, bind_typed
from cellgauge.signals.samples import GAP_S, Samples
from cellgauge.signals.screening import FROM_SENSOR, Steps

_Call = Callable[[], None]
_BoundStep = tuple[Floats, Floats, Floats, Floats, _Call, _Call, _Call]
"""Where `step` writes a sample's time, current, voltages and temperatures, and the three stages that read them."""


class Estimator:
    """SOC and SOE for every cell of one series string.

    `cell` is a shipped name or a cell file. `initial_soc` is a guess, and may be wrong. `capacity_ah` is the cells'
    present capacity, if it is not the cell file's. A step longer than `gap_s` is a gap, across which no charge is
    counted. A current no larger than `dead_band_a` is read as zero. `max_charge_a` and `max_discharge_a` cap the
    power limits.
    """

    _extremes = False

    def __init__(
        self,
        cell: CellSource,
        cells: int = 1,
        filter: str = "default",
        *,
        initial_soc: ArrayLike | None = None,
        capacity_ah: ArrayLike | None = None,
        gap_s: float = GAP_S,
        dead_band_a: float = 0.0,
        max_charge_a: float | None = None,
        max_discharge_a: float | None = None,
    ) -> None:
        if not isinstance(cells, int | np.integer) or cells < 1:
            raise CellgaugeError(f"cells must be a whole number of at least 1, not {cells!r}.")
        if not gap_s > 0 or not dead_band_a >= 0:
            raise CellgaugeError("gap_s must be above 0, and dead_band_a at least 0.")
        self._owners_limits_a = max_discharge_a, max_charge_a
        if not all(each is None or 0 < each < math.inf for each in self._owners_limits_a):
            raise CellgaugeError("max_charge_a and max_discharge_a must be positive numbers of amperes.")
        self._cells = self._summed = int(cells)
        guess = None if initial_soc is None else self._per_cell("initial_soc", initial_soc)
        if guess is not None and not ((guess >= 0) & (guess <= 1)).all():
            raise CellgaugeError("The initial SOC must be a fraction from 0 to 1: 0.8 for 80 %.")
        capacity = None if capacity_ah is None else self._capacity(capacity_ah)
        self._cell = load_cell(cell, None if capacity is None else float(capacity.mean()))
        method, tables = method_named(filter).for_cell(self._cell), tabulate(self._cell)
        self._energy_v = stored_energy_v(tables)
        self._filter = method.start(tables, self._cells, method.tuning_in(self._cell.tuning), guess)
        self._screen = Intake(self._cell, self._cells, gap_s, dead_band_a, self._extremes)
        self._audit = Audit()
        if capacity is not None:
            self.capacity_ah = capacity
        # One row of each, so that `step` allocates nothing.
        row, self._ambient_c = (1, self._cells), np.full(1, np.nan)
        self._sample = Samples(np.zeros(1), np.zeros(1), np.zeros(row), np.zeros(row), self._ambient_c)
        self._steps = Steps.like(self._sample)
        self._out = np.zeros((1, OUTPUTS, self._cells))
        self._bound: _BoundStep | None = None
        """Whatever replaces a stage or its tables must reset this."""

    def __getstate__(self) -> dict[str, Any]:
        """A copy must bind its own arrays."""
        return vars(self) | {"_bound": None}

    def step(
        self,
        time_s: float,
        current_a: float,
        voltage_v: ArrayLike,
        temperature_c: ArrayLike | None = None,
        *,
        ambient_c: float | None = None,
    ) -> None:
        """Take one sample. Voltage and temperature are one number, or one for each cell; NaN or None is missing.

        Current is positive when charging, and is taken to have flowed since the last sample. A cell with no
        temperature gets one estimated from `ambient_c`, which holds until another is given.
        """
        times_s, currents_a, voltages_v, temperatures_c, screen, run_filter, audit = self._bound or self._bind()
        if ambient_c is not None:
            self._ambient_c[0] = self._per_cell("ambient_c", ambient_c).mean()
        try:
            times_s[0], currents_a[0] = time_s, current_a
            voltages_v[...] = voltage_v
            temperatures_c[...] = math.nan if temperature_c is None else temperature_c
        except (TypeError, ValueError):
            self._store_awkward_sample(time_s, current_a, voltage_v, temperature_c)
        screen()
        run_filter()
        audit()

    @property
    def soc(self) -> Floats:
        """Each cell's charge over its present capacity."""
        return self._filter.cells["soc"]

    @property
    def soc_std(self) -> Floats:
        """The standard deviation of each cell's SOC."""
        return np.maximum(self._filter.cells["soc_std"], max(self._screen.sensor_std, self._audit.std))

    @property
    def soe(self) -> Floats:
        """Each cell's stored energy over that when full."""
        return self._soe_at(self.soc)

    @property
    def resistance_ohm(self) -> Floats:
        """What a load of a few minutes meets in each cell, as far as the filter has learnt it."""
        return self._filter.cells["resistance_ohm"]

    @property
    def temperature_c(self) -> Floats:
        """The temperature that each cell was last taken to have."""
        return self._screen.temperature_c.copy()

    @property
    def temperature_estimated(self) -> Flags:
        """Whether that was an estimate, for want of a sensor."""
        return self._screen.temperature_source != FROM_SENSOR

    @property
    def capacity_ah(self) -> Floats:
        """The capacity that each cell's SOC is counted against. Setting it does not move SOC."""
        return self._filter.cells["capacity_ah"]

    @capacity_ah.setter
    def capacity_ah(self, capacity_ah: ArrayLike) -> None:
        self._filter.set_capacity(self._capacity(capacity_ah))

    @property
    def bad_samples(self) -> int:
        """How many samples so far had a time, a current or a voltage that could not be used."""
        return self._screen.bad_samples

    @property
    def pack(self) -> PackState:
        """The string as a whole, as its weakest cell limits it."""
        limits_a = current_limits_a(self._cell, self._screen.peaks_a, *self._owners_limits_a)
        return describe_pack(self._filter, self.soc_std, self._energy_v, self._screen, limits_a, self._summed)

    def snapshot(self) -> dict[str, NDArray[Any]]:
        """All of the state, as arrays that `numpy.savez` can store."""
        return {"filter": np.array(self._filter.method.name)} | {key: a.copy() for key, a in self._state().items()}

    def restore(self, snapshot: Mapping[str, NDArray[Any]]) -> None:
        """Go on from a snapshot. From one of another filter, SOC carries over as a guess, with the capacity."""
        if len(snapshot["cells"]) != self._cells:
            raise CellgaugeError(f"The saved state is of {len(snapshot['cells'])} cells, not {self._cells}.")
        self._filter.restore(snapshot, str(snapshot["filter"]) == self._filter.method.name)
        self._screen.restore(snapshot)
        for name, array in self._audit.state().items():
            copy_fields(snapshot.get(name), array)
        if str(snapshot["filter"]) != self._filter.method.name:
            self._audit.forget_model()

    def _bind(self) -> _BoundStep:
        sample = self._sample
        rows = sample.time_s, sample.current_a, sample.voltage_v[0], sample.temperature_c[0]
        screen = self._screen.prepare(sample, self._steps, bind_typed)
        self._bound = *rows, screen, *self._prepare_estimate(self._steps, self._out, bind_typed)
        return self._bound

    def _prepare_estimate(self, steps: Steps, out: Floats, bind: Binder = partial) -> tuple[_Call, _Call]:
        """The calls that turn screened steps into estimates, in order: for one sample and for a whole log alike."""
        audit = self._audit.prepare(self._filter.tables, self._summed, steps, out, bind)
        return self._filter.prepare(steps, out, bind), audit

    def _state(self) -> dict[str, NDArray[Any]]:
        return self._filter.state() | self._screen.snapshot() | self._audit.state()

    def _soe_at(self, soc: Floats) -> Floats:
        return np.interp(soc, SOC_GRID, self._energy_v / self._energy_v[-1])

    def _store_awkward_sample(
        self, time_s: ArrayLike, current_a: ArrayLike, voltage_v: ArrayLike, temperature_c: ArrayLike | None
    ) -> None:
        """Accept a time or current given once for each cell, or else say what is wrong."""
        sample = self._sample
        for name, given, row in (("time_s", time_s, sample.time_s), ("current_a", current_a, sample.current_a)):
            values = self._per_cell(name, given)
            if not np.array_equal(values, np.full_like(values, values[0]), equal_nan=True):
                raise CellgaugeError(f"Cells in series share one {name}. Use an Estimator for each string.")
            row[0] = values[0]
        sample.voltage_v[0] = self._per_cell("voltage_v", voltage_v)
        sample.temperature_c[0] = self._per_cell("temperature_c", math.nan if temperature_c is None else temperature_c)

    def _per_cell(self, name: str, values: ArrayLike) -> Floats:
        try:
            return np.broadcast_to(np.asarray(values, float), self._cells)
        except (TypeError, ValueError):
            raise CellgaugeError(f"{name} must be one number, or one for each of the {self._cells} cells.") from None

    def _capacity(self, capacity_ah: ArrayLike) -> Floats:
        values = self._per_cell("capacity_ah", capacity_ah)
        if not ((values >= 1e-6) & (values <= 1e6)).all():
            raise CellgaugeError("The capacity must be a positive number of ampere-hours.")
        return values
