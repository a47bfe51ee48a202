"""Turning raw samples into steps that are safe to integrate. Every consumer of samples starts here.

The constants were set by hand during development. docs/sensors.md gives the rules.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellgauge.numerics.arrays import Flags, Floats, Records
from cellgauge.numerics.compiled import Binder, compiled, kernel
from cellgauge.numerics.records import CompiledRecord, dtype_of
from cellgauge.signals import currents
from cellgauge.signals.samples import GAP_S, Samples

MAX_C_RATE = 100.0
"""A larger current is a bad sample. No lithium cell bears it."""
CELL_VOLTS = (0.5, 5.5)
"""A cell's voltage outside this range counts as missing."""
CELL_CELSIUS = (-60.0, 120.0)
"""A temperature outside this range counts as missing."""
ASSUMED_C = 25.0
"""The temperature of a cell that has never reported one."""
LOST_S = 120.0
"""A temperature sensor that is silent for longer is lost."""
FROM_SENSOR, FROM_AMBIENT, FROM_LOST_SENSOR = range(3)
"""Where a temperature is from. A lost sensor's last reading stands only while the ambient is not known."""
NEW_CLOCK_SAMPLES = 10
"""After this many rising timestamps from the past, the clock is taken to have been set back."""
UNSEEN_C_RATE = 0.3
"""While the current is unknown, `soc_std` grows as this current, or a larger recent one, would move SOC."""
MAX_UNSEEN_STD = 0.4
"""The limit of that growth."""


class Step(CompiledRecord):
    """What one screened sample says of the whole string. Currents are positive when charging."""

    step_s: float  # the time since the last usable sample, or 0 after a gap
    gap_s: float  # the time that passed unobserved
    current_a: float  # at the sample's moment
    mean_a: float  # over `step_s`. It is `current_a` unless a counter of charge shows more.
    sensor_std: float  # the floor of soc_std while a reading that matters is suspect
    count_std: float  # the floor of soc_std while the voltage contradicts the estimate. The estimator writes it.
    added_soc_std: float  # process noise for SOC, because the current that was read may not be the true one
    lowest_v: float  # of a pack that reports extremes, with the scatter left in. It is 0 where it is not known.
    highest_v: float  # likewise
    usable: bool  # the time and the current are plausible
    counted: bool  # a counter vouches for the step's charge
    unwrapped: bool  # the source writes negative currents as large unsigned numbers
    string_fault: bool  # the cells' voltages do not add up to the string's
    clipped: bool  # the current sensor has been seen at the end of its range
    stuck: bool  # the current sensor repeats one reading while the load changes


STEP = dtype_of(Step)
HELD, FROZEN, LEAPT, LOOSE_WIRE, MISREAD, WRONG_TEMPERATURE = (1 << bit for bit in range(6))
"""The bits of `Steps.faults`. docs/sensors.md gives the rule of each."""
SET_ASIDE = LEAPT | LOOSE_WIRE | MISREAD

MEAN_S = 300.0
"""The time constant of the mean current."""


class _Clock(currents.CurrentState):
    """What screening remembers of the whole string. The field names are stored."""

    time_s: float  # of the last usable sample
    past_s: float  # the last timestamp from the past
    past_samples: int  # how many of those have risen in a row
    bad_samples: int
    last_a: float
    recent_as: float  # divided by `recent_s`, the mean current
    recent_s: float
    ambient_c: float
    unsensed: bool  # some cell's temperature was missing in the last sample


_CLOCK = dtype_of(_Clock)
NOT_REPORTED = np.empty(0)
"""Stands for an optional column in compiled code."""


@dataclass(frozen=True)
class Steps:
    """Screened samples. A voltage is plausible or NaN; a temperature is the latest plausible one, or a stand-in."""

    time_s: Floats  # (samples,)
    string: Records  # (samples,) of Step
    voltage_v: Floats  # (samples, cells)
    temperature_c: Floats  # (samples, cells)
    temperature_source: NDArray[np.int8]  # (samples, cells)
    faults: NDArray[np.int8]  # (samples, cells): why a reading was not used as it came

    @classmethod
    def like(cls, samples: Samples) -> "Steps":
        """Unfilled arrays for these samples' steps."""
        shape = samples.voltage_v.shape
        readings = np.empty(shape), np.empty(shape), np.zeros(shape, np.int8), np.zeros(shape, np.int8)
        return cls(samples.time_s, np.zeros(shape[0], STEP), *readings)

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice) -> "Steps":
        return Steps(*(array[rows] for array in vars(self).values()))

    @property
    def unsensed(self) -> Flags:
        """(samples, cells): where no sensor gave the temperature."""
        return self.temperature_source != FROM_SENSOR

    def of_first(self, cells: int) -> "Steps":
        """The steps of the first `cells` cells only."""
        if cells == self.voltage_v.shape[1]:
            return self
        return Steps(*(each[:, :cells].copy() if each.ndim > 1 else each for each in vars(self).values()))


class Screen:
    """Remembers the clock and the temperatures between one block of samples and the next.

    A sample without a plausible time and current is passed over, as if it had not been logged.
    """

    def __init__(self, cells: int, capacity_ah: float, gap_s: float = GAP_S, dead_band_a: float = 0.0) -> None:
        self._limits = (float(gap_s), float(dead_band_a), MAX_C_RATE * capacity_ah)
        self.clock = np.zeros(1, _CLOCK)
        self.clock["time_s"] = self.clock["past_s"] = self.clock["ambient_c"] = np.nan
        self.clock["unsensed"] = True
        self.temperature_c, self._silent_s = np.full(cells, ASSUMED_C), np.full(cells, np.inf)
        self.temperature_source = np.full(cells, FROM_AMBIENT, np.int8)

    @property
    def bad_samples(self) -> int:
        """Samples so far whose time, current or any voltage could not be used."""
        return int(self.clock["bad_samples"][0])

    @property
    def mean_current_a(self) -> float:
        """The mean current over about the last `MEAN_S`."""
        return float(self.clock["recent_as"][0] / max(self.clock["recent_s"][0], 1e-9))

    @property
    def peaks_a(self) -> tuple[float, float]:
        """The largest discharge, as a negative current, and the largest charge that have lasted for two samples."""
        return -float(self.clock["peak_discharge_a"][0]), float(self.clock["peak_charge_a"][0])

    def __call__(self, samples: Samples) -> Steps:
        """Screen the next block of samples into new arrays."""
        steps = Steps.like(samples)
        self.prepare(samples, steps)()
        return steps

    def prepare(self, samples: Samples, steps: Steps, bind: Binder = partial) -> Callable[[], None]:
        """A call that screens whatever `samples` then holds into `steps`."""
        screen = self._prepare_screen(samples, steps, bind)

        def run() -> None:
            if screen():
                self._stand_in(samples, steps)

        return run

    def state(self) -> dict[str, NDArray[Any]]:
        """The arrays of a snapshot, under their stored names."""
        sensors = {"silent_s": self._silent_s, "temperature_source": self.temperature_source}
        return {"clock": self.clock, "temperature_c": self.temperature_c} | sensors

    def _prepare_screen(self, samples: Samples, steps: Steps, bind: Binder) -> Callable[[], bool]:
        """The call returns whether `_stand_in` is needed."""
        counter_ah = NOT_REPORTED if samples.counter_ah is None else samples.counter_ah
        return bind(
            _screen, self.clock, self.temperature_c, self._limits,
            samples.time_s, samples.current_a, counter_ah, samples.voltage_v, samples.temperature_c,
            steps.string, steps.voltage_v, steps.temperature_c,
        )  # fmt: skip

    def _stand_in(self, samples: Samples, steps: Steps) -> None:
        ambient_c = np.full(len(samples), np.nan) if samples.ambient_c is None else samples.ambient_c
        _stand_in(
            self.clock, self._silent_s, self.temperature_c, self.temperature_source, samples.temperature_c, ambient_c,
            steps.string, steps.temperature_c, steps.temperature_source,
        )  # fmt: skip


@kernel
def _is_temperature(celsius: float) -> bool:
    return (celsius > CELL_CELSIUS[0]) & (celsius < CELL_CELSIUS[1])


@kernel
def _elapsed_s(clock: Records, time_s: float) -> float:
    """Time since the last usable sample, or NaN for a timestamp from the past."""
    now = clock[0]
    elapsed_s = 0.0 if math.isnan(now.time_s) else time_s - now.time_s
    if elapsed_s < 0:
        now.past_samples = now.past_samples + 1 if time_s > now.past_s else 1
        elapsed_s, now.past_s = time_s - now.past_s, time_s
        if now.past_samples < NEW_CLOCK_SAMPLES:
            return math.nan
    now.time_s, now.past_s, now.past_samples = time_s, math.nan, 0
    return elapsed_s


@kernel
def _is_garbled(clock: Records, current_a: float, voltage_v: Floats, leap_a: float) -> bool:
    """A leap of the current is not believed if every voltage beside it is impossible."""
    garbled, clock[0].last_a = abs(current_a - clock[0].last_a) > leap_a, current_a
    for cell in range(len(voltage_v) if garbled else 0):
        garbled &= voltage_v[cell] <= CELL_VOLTS[0] or voltage_v[cell] >= CELL_VOLTS[1]
    return garbled


@compiled
def _screen(
    clock: Records, held_c: Floats, limits: tuple[float, float, float],
    time_s: Floats, readings_a: Floats, counter_ah: Floats, voltage_v: Floats, temperature_c: Floats,
    steps: Records, clean_v: Floats, clean_c: Floats,
) -> bool:  # fmt: skip
    """Returns whether a temperature was missing, here or just before."""
    gap_s, dead_band_a, max_current_a = limits
    unsensed, rated_ah = clock[0].unsensed, max_current_a / MAX_C_RATE
    for row in range(len(time_s)):
        step, last_a = steps[row], clock[0].last_a
        first_v = voltage_v[row, 0] if CELL_VOLTS[0] < voltage_v[row, 0] < CELL_VOLTS[1] else math.nan
        current_a = currents.unwrapped_a(clock[0], readings_a[row], first_v, rated_ah)
        plausible = abs(time_s[row]) < 1e15 and abs(current_a) <= max_current_a
        plausible = plausible and not _is_garbled(clock, current_a, voltage_v[row], rated_ah)
        elapsed_s = _elapsed_s(clock, time_s[row]) if plausible else math.nan
        step.usable = not math.isnan(elapsed_s)
        step.step_s = elapsed_s if elapsed_s <= gap_s else 0.0
        step.gap_s = elapsed_s if elapsed_s > gap_s else 0.0
        step.current_a = step.mean_a = current_a if step.usable and abs(current_a) > dead_band_a else 0.0
        step.sensor_std = step.count_std = step.added_soc_std = 0.0
        step.counted = step.string_fault = step.clipped = step.stuck = False
        step.unwrapped = clock[0].modulus_a > 0
        if not step.usable and 0 < time_s[row] - clock[0].time_s < 1e15:
            c_rate = max(abs(clock[0].recent_as) / (clock[0].recent_s + 1e-9) / rated_ah, UNSEEN_C_RATE)
            step.sensor_std = min(c_rate * (time_s[row] - clock[0].time_s) / 3600, MAX_UNSEEN_STD)
        if step.usable:
            currents.note_peaks(clock[0], current_a, last_a)
            if len(counter_ah):
                currents.follow_counter(clock[0], step, last_a, counter_ah[row], rated_ah)
        kept = MEAN_S / (MEAN_S + step.step_s) if step.gap_s == 0 else 0.0
        clock[0].recent_as = kept * clock[0].recent_as + step.mean_a * step.step_s + 1e-30
        clock[0].recent_s = kept * clock[0].recent_s + step.step_s
        missing = 0
        for cell in range(len(held_c)):
            volts, celsius = voltage_v[row, cell], temperature_c[row, cell]
            good = (volts > CELL_VOLTS[0]) & (volts < CELL_VOLTS[1])
            missing += not good
            clean_v[row, cell] = volts if good else math.nan
            held_c[cell] = celsius if _is_temperature(celsius) else held_c[cell]
            unsensed |= not _is_temperature(celsius)
            clean_c[row, cell] = held_c[cell]
        if missing == len(held_c) and current_a == 0 and voltage_v[row, 0] == 0:  # a BMS that did not answer
            step.added_soc_std = UNSEEN_C_RATE * step.step_s / 3600
        clock[0].bad_samples += missing > 0 or not step.usable
    return unsensed


@compiled
def _stand_in(
    clock: Records, silent_s: Floats, held_c: Floats, source: NDArray[np.int8], sensed_c: Floats, ambient_c: Floats,
    steps: Records, clean_c: Floats, sources: NDArray[np.int8],
) -> None:  # fmt: skip
    """Give the ambient to cells that have no sensor, or have lost it."""
    now = clock[0]
    for row in range(len(steps)):
        now.ambient_c, now.unsensed = ambient_c[row] if _is_temperature(ambient_c[row]) else now.ambient_c, False
        for cell in range(len(held_c)):
            sensed = _is_temperature(sensed_c[row, cell])
            silent_s[cell] = 0.0 if sensed else silent_s[cell] + steps[row].step_s + steps[row].gap_s
            now.unsensed |= not sensed
            if silent_s[cell] <= LOST_S:
                source[cell] = FROM_SENSOR
            elif math.isnan(now.ambient_c) and silent_s[cell] < math.inf:
                source[cell] = FROM_LOST_SENSOR
            else:
                source[cell], clean_c[row, cell] = (
                    FROM_AMBIENT,
                    ASSUMED_C if math.isnan(now.ambient_c) else now.ambient_c,
                )
            sources[row, cell], held_c[cell] = source[cell], clean_c[row, cell]
