"""What a pack's SOH rests on, or why it is not known, in an owner's words."""

from cellgauge.health.ocv_fit import is_plausible
from cellgauge.health.track import ANCHORS, OCV_FIT, TEST
from cellgauge.health.tracker import Tracker
from cellgauge.learning.cell_fit import CellFit
from cellgauge.learning.learner import LearnerState, RejectReason
from cellgauge.messages import HealthBasis
from cellgauge.pack_spec import PackSpec

MAX_FULL_SOC_STD = 0.025
"""If the SOC of the full point has a larger standard deviation, a full charge is advised. Set by hand."""
LOW_SOC = 0.12
"""If the pack has never been below this SOC, a deep discharge is advised. Set by hand."""
ONE_DEEP_CYCLE = "One discharge from full to nearly empty would settle it."

_REJECT_REASONS: dict[RejectReason, str] = {
    "too little": "the pack has not been charged or discharged enough yet",
    "is lfp": "its voltages are those of LFP, not of {cell}. Set the cell to lfp, or check the cells in series",
    "is not lfp": "its voltages are too high for LFP. Set the cell to nmc or auto, or check the cells in series",
    "no curve fits": "its voltage curve is like no make's under {cell}. Check the chemistry and the cells in series",
    "no circuit fits": "its voltage does not follow its current. Check the current's sensor, and the log's clock",
}
_RESTS_ON = {
    ANCHORS: "the charge counted between two voltages that fix SOC",
    TEST: "a capacity test",
    "charge": "the networks' reading of its cycles",
    "discharge": "the networks' reading of its cycles",
}
_UNSEEN_PART = {
    "prior": "measured cells of its chemistry",
    "memory": "its own deeper cycles in the past",
    "make": "another pack of its make",
    "cell-file": "its cell file",
}


def why_no_fit(learner_state: LearnerState, spec: PackSpec, refitted: bool = True) -> str:
    """Why a cycle gave no capacity from the OCV curve. `refitted` is whether the learner made a new fit for it."""
    if learner_state.reject_reason or not learner_state.cell_fit:
        return _REJECT_REASONS[learner_state.reject_reason or "too little"].format(cell=spec.cell_type)
    cell_fit = learner_state.cell_fit
    if cell_fit.capacity_std < cell_fit.capacity / 6 and not is_plausible(cell_fit.capacity, cell_fit.capacity_std):
        held_ah = cell_fit.capacity * spec.rated_ah
        return f"it seems to hold {held_ah:.3g} Ah. Check the rating, the chemistry and the current's scale"
    if not refitted:
        return "too little charge has moved since the voltage curve was last fitted"
    return "its cycles so far show too little of the voltage curve"


def describe(tracker: Tracker, learner_state: LearnerState | None, spec: PackSpec) -> HealthBasis:
    """The `basis` that REST and the commands show. `learner_state` is None if the cell is not learnt."""
    cell_fit = learner_state.cell_fit if learner_state else None
    if not tracker.is_known:
        why = why_no_fit(learner_state, spec) if learner_state else "no cycle has been deep enough to measure"
        advice = "" if ". " in why else f" {_advice(cell_fit) or ONE_DEEP_CYCLE}"
        note = f"SOH is not known yet: {why}.{advice}"
    else:
        sources = sorted({_RESTS_ON[source] for source in tracker.sources if source in _RESTS_ON})
        fitted = cell_fit if OCV_FIT in tracker.sources else None
        note = f"SOH rests on {', and on '.join([_curve(fitted)] * bool(fitted) + sources) or 'earlier cycles'}."
        if fitted and (advice := _advice(fitted)):
            note += f" The rest of the curve is taken from {_UNSEEN_PART[fitted.curve_from]}. {advice}"
        if ANCHORS in tracker.sources and not spec.family:
            note += f" It holds only if the cells are of the same make as {spec.cell_type}."
        note += _hidden_cell(tracker, spec)
        if learner_state and learner_state.reject_reason not in (None, "too little"):
            note += f" It is not being updated: {why_no_fit(learner_state, spec)}."
    if not cell_fit:
        return HealthBasis(known=tracker.is_known, note=note)
    return HealthBasis(
        known=tracker.is_known,
        note=note,
        family=cell_fit.family,
        cycles=cell_fit.uncertainty.learnt_cycles,
        soc_seen=cell_fit.soc_seen,
        full_v=cell_fit.ocv_v[-1],
        voltage_rmse_v=round(cell_fit.voltage_rmse_v, 4),
        curve_from=cell_fit.curve_from,
        network_weight=(weight := tracker.network_weight) and round(weight, 2),
    )


def _hidden_cell(tracker: Tracker, spec: PackSpec) -> str:
    """The caveat for a pack whose cycles show little or nothing of its weakest cell, with a leading space."""
    if not (tracker.hidden or (spec.sensed == "extremes" and spec.family and spec.series > 1)):
        return ""
    band = "The band allows for that" if tracker.hidden else "The band may not cover that"
    return f" Without every cell's voltage, cycles show about the mean cell, and the weakest may hold less. {band}."


def _curve(cell_fit: CellFit | None) -> str:
    low, high = cell_fit.soc_seen if cell_fit else (0, 0)
    return f"the pack's own voltage curve from {100 * low:.0f} to {100 * high:.0f} % SOC"


def _advice(cell_fit: CellFit | None) -> str:
    """What would narrow the band, if anything would."""
    wanted = []
    if cell_fit and cell_fit.uncertainty.soc_std[-1] > MAX_FULL_SOC_STD:
        wanted.append("a full charge")
    if cell_fit and cell_fit.soc_seen[0] > LOW_SOC:
        wanted.append("a discharge to about 10 %")
    return f"{' and '.join(wanted).capitalize()} would settle it." if wanted else ""
