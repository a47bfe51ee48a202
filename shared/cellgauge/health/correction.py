"""Reading a cycle that was summarised before the pack's spec was corrected, or across a replacement."""

import numpy as np

from cellgauge.messages import CycleSummary
from cellgauge.pack_spec import PackSpec


def under_spec(summary: CycleSummary, spec: PackSpec) -> CycleSummary:
    """A summary as it reads under `spec`.

    Measurements stay. What rested on the summary's own, earlier spec is converted, or else left out.
    """
    earlier = summary.pack_spec
    if earlier.cell_type != spec.cell_type or _had_other_tables(earlier, spec):
        summary = _without(summary, "resistance_ratio")
    if earlier.family:  # a prior's curve is wrong in the same way at every anchor
        summary = _without(summary, "measured_ah", "measured_std_ah")
    if "cells" not in (earlier.sensed, spec.sensed) and earlier.series != spec.series:
        summary = _with_voltages_times(summary, earlier.series / spec.series)
    if summary.cell_count != spec.cells or (earlier.sensed == "extremes") != (spec.sensed == "extremes"):
        summary = _as_its_weakest_cell(summary, spec.cells)
    return summary.model_copy(update={"rated_ah": spec.rated_ah})


def without_earlier_record(summary: CycleSummary, replaced_s: float) -> CycleSummary:
    """A summary without its record, if the record reaches back to before the replacement at `replaced_s`."""
    record = summary.record
    if record and record.end_s - sum(record.span_s) - sum(record.gap_s[1:]) < replaced_s - 1 < summary.end_s:
        summary = summary.model_copy(update={"record": None})
    return summary


def _had_other_tables(earlier: PackSpec, spec: PackSpec) -> bool:
    """Whether the agent's cell model differed from that of `spec`.

    An agent of release 0.1 gives no digest. It had the same file, but a stand-in where there is now a prior.
    """
    return earlier.cell_digest != spec.cell_digest and bool(earlier.cell_digest or spec.family)


def _without(summary: CycleSummary, *names: str) -> CycleSummary:
    unknown = dict.fromkeys(names, [None] * summary.cell_count)
    return summary.model_copy(update={"cells": summary.cells.model_copy(update=unknown)})


def _with_voltages_times(summary: CycleSummary, factor: float) -> CycleSummary:
    """A summary with its voltages multiplied by `factor`, and with no anchors.

    The string's voltage was shared among the wrong number of cells, so the anchors were read at wrong voltages.
    """
    summary = _without(summary, "measured_ah", "measured_std_ah", "resistance_ratio")
    voltages = {
        "cells": ("start_voltage_v", "end_voltage_v"),
        "trace": ("voltage_v",),
        "record": ("voltage_v", "step_ohm"),
    }
    changes = {}
    for name, fields in voltages.items():
        if part := getattr(summary, name):
            scaled = {field: (factor * np.array(getattr(part, field), float)).tolist() for field in fields}
            changes[name] = part.model_copy(update=scaled)
    return summary.model_copy(update=changes)


def _as_its_weakest_cell(summary: CycleSummary, count: int) -> CycleSummary:
    """A summary of `count` copies of its weakest cell: cells cannot be matched across a change of their number."""
    measured_ah = np.array(summary.cells.measured_ah, float)
    swing_v = np.ptp(summary.trace.voltage_v, axis=1)
    weakest = int(np.nanargmin(measured_ah) if np.isfinite(measured_ah).any() else swing_v.argmax())
    cells = {name: values and [values[weakest]] * count for name, values in summary.cells} | {"resistance_ratio": None}
    trace = {name: [getattr(summary.trace, name)[weakest]] * count for name in ("voltage_v", "temperature_c")}
    parts = {"cells": summary.cells.model_copy(update=cells), "trace": summary.trace.model_copy(update=trace)}
    return summary.model_copy(update=parts | {"spec": None})
