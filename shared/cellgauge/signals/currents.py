"""The current, checked against the voltage and against a BMS's counter of charge. `screening` calls these kernels.

The constants were set by hand during development. docs/sensors.md gives the rules.
"""

import math
from typing import TYPE_CHECKING

from cellgauge.numerics.compiled import kernel
from cellgauge.numerics.records import CompiledRecord

if TYPE_CHECKING:
    from cellgauge.signals.screening import Step

MODULI_A = (65.536, 655.36, 6553.6, 65536.0, 4294967.296, 42949672.96, 429496729.6, 4294967296.0)
"""Unsigned 16 and 32 bits, in steps of 1 mA to 1 A."""
RISEN_V = 0.02
"""A voltage that rises this far in a supposed discharge shows that it was a charge, until `SURE_WRAPS`."""
SURE_WRAPS = 2
"""The number of wraps after which the modulus is certain."""
IMPOSSIBLE_C_RATE = 20.0
"""A leap to a larger charging current counts as two wraps."""
COUNTER_SIZES = (0.4, 2.5)
"""A counter is used while its throughput, over the current's, lies between these."""
COUNTER_MIN_THROUGHPUT = 0.02
"""The share of the capacity that must move before the counter is judged."""
COUNTER_MEMORY = 2.0
"""The throughput, in capacities, over which the counter is compared with the current."""
COUNTER_STALLED = 0.01
"""A counter has stalled if the current moves this share of the capacity while the counter stands still."""
STALLED_SAMPLES = 4.5
"""A stall also lasts more than this many samples."""
STEADY_SHARE = 0.2
"""A current is steady if it changes by less than this share between samples."""
MAX_AGAINST = 4
"""A counter that runs against a steady current this many times in a row counts throughput, not charge."""
MIN_LARGEST_C_RATE = 0.5
"""A counter may move as twice the largest current would, and that is taken to be at least this."""


class CurrentState(CompiledRecord):
    """What is remembered of the current's readings and of the counter. The field names are stored."""

    modulus_a: float  # at which an unsigned reading wraps, once that has been seen
    wraps: float  # how often
    was_negative: bool
    before_a: float  # the last reading
    before_v: float  # the last cell voltage
    unwrapped_v: float  # the voltage before the discharge that is now being unwrapped
    peak_charge_a: float  # the largest that lasted for two samples
    peak_discharge_a: float
    has_counter: bool
    counter_ah: float  # at its last change
    counter_step_ah: float  # its smallest change
    uncounted_ah: float  # the current's integral since the counter's last change
    uncounted_s: float  # the time since then
    counter_moved_ah: float  # three sums by which its size and sign are checked against the current's
    current_moved_ah: float
    agreement_ah2: float
    pending_counter_ah: float  # the two counts while it is not yet trusted
    pending_current_ah: float
    largest_a: float
    against: float  # its changes in a row that ran against a steady current
    owed_ah: float  # what the counter has seen and the samples have not


@kernel
def unwrapped_a(state: CurrentState, reading_a: float, voltage_v: float, rated_ah: float) -> float:
    """A source that has never shown a negative current may be writing it as a large unsigned number.

    That is believed when the reading leaps between the two ends of such a range, and the voltage goes the other way.
    """
    if not math.isfinite(reading_a):
        return reading_a
    state.was_negative |= reading_a < 0
    low_a, high_a = min(reading_a, state.before_a), max(reading_a, state.before_a)
    if state.was_negative:
        state.modulus_a = 0.0
    elif high_a > 0.75 * MODULI_A[0] and state.wraps < SURE_WRAPS:
        along_v = (voltage_v - state.before_v) * (1.0 if reading_a > state.before_a else -1.0)
        for modulus_a in MODULI_A:
            if modulus_a <= state.peak_charge_a:
                continue
            if not state.modulus_a and max(0.98 * modulus_a, IMPOSSIBLE_C_RATE * rated_ah) < reading_a < modulus_a:
                state.modulus_a, state.before_v = modulus_a, state.before_v or voltage_v
            if state.before_v > 0 and low_a < modulus_a / 4 and 0.75 * modulus_a < high_a < modulus_a:
                unmissable = high_a > 0.98 * modulus_a and high_a > rated_ah
                if along_v < -0.0015 or (unmissable and along_v < 0.003):
                    state.modulus_a, state.wraps = modulus_a, state.wraps + 1 + (high_a > IMPOSSIBLE_C_RATE * rated_ah)
    wraps = state.modulus_a > 0 and state.modulus_a / 2 < reading_a < state.modulus_a
    if wraps and state.before_a <= state.modulus_a / 2:
        state.unwrapped_v = state.before_v
    has_risen = wraps and state.wraps < SURE_WRAPS and voltage_v > state.unwrapped_v + RISEN_V
    if state.modulus_a and (reading_a >= state.modulus_a or has_risen):
        state.modulus_a, state.wraps, wraps = 0.0, 0.0, False
    state.before_a, state.before_v = reading_a, voltage_v if voltage_v > 0 else state.before_v
    return reading_a - state.modulus_a if wraps else reading_a


@kernel
def note_peaks(state: CurrentState, current_a: float, last_a: float) -> None:
    """Keep the largest charge and discharge that have lasted for two samples."""
    state.peak_charge_a = max(state.peak_charge_a, min(current_a, last_a))
    state.peak_discharge_a = max(state.peak_discharge_a, min(-current_a, -last_a))


@kernel
def follow_counter(state: CurrentState, step: "Step", last_a: float, counter_ah: float, rated_ah: float) -> None:
    """Correct the step's `mean_a` by what the counter has seen between the samples.

    Only a counter's changes are used, and none that the current cannot explain: a BMS resets it, and holds it at full.
    """
    state.uncounted_ah += step.current_a * step.step_s / 3600
    state.uncounted_s += step.step_s
    state.largest_a = max(state.largest_a, abs(step.current_a), MIN_LARGEST_C_RATE * rated_ah)
    if step.gap_s > 0:
        state.has_counter, state.owed_ah, state.pending_counter_ah, state.pending_current_ah = False, 0.0, 0.0, 0.0
    change_ah, slack_ah = counter_ah - state.counter_ah, min(state.counter_step_ah or rated_ah, rated_ah / 100)
    if math.isfinite(counter_ah) and (change_ah != 0 or not state.has_counter):
        possible_ah = 2 * state.largest_a * state.uncounted_s / 3600 + slack_ah
        stalled = state.uncounted_s > STALLED_SAMPLES * step.step_s and abs(state.uncounted_ah) > max(
            COUNTER_STALLED * rated_ah, 3 * abs(change_ah)
        )
        is_sound = state.has_counter and abs(change_ah) <= possible_ah and not stalled
        if is_sound and not _runs_against(state, step, last_a, change_ah, rated_ah):
            _compare(state, change_ah, rated_ah)
            state.pending_counter_ah += change_ah
            state.pending_current_ah += state.uncounted_ah
            step.counted = _is_trusted(state, rated_ah)
            if step.counted:
                side = math.copysign(1.0, state.agreement_ah2)
                state.owed_ah += side * state.pending_counter_ah - state.pending_current_ah
            if step.counted or state.current_moved_ah > 10 * COUNTER_MIN_THROUGHPUT * rated_ah:
                state.pending_counter_ah = state.pending_current_ah = 0.0
        state.has_counter, state.counter_ah, state.uncounted_ah, state.uncounted_s = True, counter_ah, 0.0, 0.0
    if state.owed_ah and step.step_s > 0:
        # What lies within the counter's resolution waits. The rest is spread, so that it makes no spike of current.
        due_ah = math.copysign(max(abs(state.owed_ah) - slack_ah, 0.0), state.owed_ah)
        most_ah = 2 * state.largest_a * step.step_s / 3600
        paid_ah = min(max(due_ah, -most_ah), most_ah)
        state.owed_ah -= paid_ah
        step.mean_a += 3600 * paid_ah / step.step_s


@kernel
def _runs_against(state: CurrentState, step: "Step", last_a: float, change_ah: float, rated_ah: float) -> bool:
    """A counter that keeps running against a steady current counts throughput, and is never used again."""
    if state.against >= MAX_AGAINST:
        return True
    is_steady = abs(step.current_a - last_a) < STEADY_SHARE * abs(last_a) and step.current_a * state.uncounted_ah > 0
    if not (is_steady and _is_trusted(state, rated_ah)):
        return False
    state.against = state.against + 1 if change_ah * state.agreement_ah2 * step.current_a < 0 else 0.0
    return bool(state.against > 0)


@kernel
def _compare(state: CurrentState, change_ah: float, rated_ah: float) -> None:
    kept = math.exp(-abs(change_ah) / (COUNTER_MEMORY * rated_ah))
    state.counter_moved_ah = kept * state.counter_moved_ah + abs(change_ah)
    state.current_moved_ah = kept * state.current_moved_ah + abs(state.uncounted_ah)
    state.agreement_ah2 = kept * state.agreement_ah2 + change_ah * state.uncounted_ah
    state.counter_step_ah = min(state.counter_step_ah or math.inf, abs(change_ah))


@kernel
def _is_trusted(state: CurrentState, rated_ah: float) -> bool:
    size = state.counter_moved_ah / max(state.current_moved_ah, 1e-30)
    return bool(
        state.counter_moved_ah > COUNTER_MIN_THROUGHPUT * rated_ah and COUNTER_SIZES[0] < size < COUNTER_SIZES[1]
    )
