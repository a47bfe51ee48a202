"""The mean cell's voltage from one sample to the next, and the resistance that steps of the current show."""

from cellgauge.numerics.compiled import kernel
from cellgauge.signals.channels.state import StringChecks
from cellgauge.signals.screening import Step

STEP_C_RATE = 0.04
"""The smallest change of current that shows resistance."""
STEP_S = 90.0
"""The longest time over which a change of current counts as a step."""
STEP_FORGETTING = 0.998
"""The factor by which each step of current fades the earlier ones."""
FULL_STEP_C_RATE = 0.3
"""A larger step weighs no more, so that a few in which the cells were read at different moments decide nothing."""


@kernel
def step_weight_a(string: StringChecks, step: Step, rated_ah: float) -> float:
    """The change of current since the last sample, up to a full step, if it shows resistance; and otherwise 0."""
    change_a, full_a = step.current_a - string.level_a, FULL_STEP_C_RATE * rated_ah
    follows = string.level_v > 0 and string.level_a == string.last_a and step.gap_s == 0 and step.step_s <= STEP_S
    return min(max(change_a, -full_a), full_a) if follows and abs(change_a) > STEP_C_RATE * rated_ah else 0.0


@kernel
def note_level(string: StringChecks, step: Step, level_v: float, rated_ah: float) -> None:
    """Remember the mean cell's voltage, and add a step of current to the regression for its resistance."""
    weight_a = step_weight_a(string, step, rated_ah)
    if weight_a:
        string.step_va = STEP_FORGETTING * string.step_va + weight_a * (level_v - string.level_v)
        string.step_a2 = STEP_FORGETTING * string.step_a2 + weight_a * (step.current_a - string.level_a)
        string.steps += abs(weight_a) / (FULL_STEP_C_RATE * rated_ah)
    string.level_v, string.level_a = level_v, step.current_a


@kernel
def lag_gain(elapsed_s: float, time_constant_s: float) -> float:
    """How far a first-order lag moves to its input."""
    return elapsed_s / (elapsed_s + time_constant_s)


@kernel
def load_v(string: StringChecks, current_a: float) -> float:
    """What this current adds to the mean cell at once, by the resistance that its steps have shown."""
    return current_a * max(string.step_va, 0.0) / (string.step_a2 + 1e-30)
