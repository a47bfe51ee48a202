"""The recent bins of a pack's records, which each fit of its cell is made from.

The package's docstring gives the origin of the constants.
"""

import numpy as np

from cellgauge.messages import LAGS_S, TRACE_POINTS, CycleSummary, Record
from cellgauge.numerics.arrays import Records

MOST_BINS = 1200
"""The length of the window, which bounds the cost of a fit."""
MOST_GAPS = 60
"""The most gaps in the window. Each adds parameters to the fit."""
STALE_S = 60 * 86400.0
"""After a longer gap the cell may have aged, so the bins before it are dropped."""
UNKNOWN_GAP_S = 86400.0
"""The gap that is assumed before the first bin, and where the clock was set back."""
_COLUMNS = [name for name in Record.model_fields if name not in ("end_s", "lagged_a")]
BIN = np.dtype([*((name, "f4") for name in _COLUMNS), ("lagged_a", "f4", len(LAGS_S))])
"""The fields of a `Record`. A missing voltage is NaN."""


def bins_of(summary: CycleSummary, last_s: float | None) -> tuple[Records, float]:
    """The summary's bins and the time of their end. Whatever lies between `last_s` and their start is a gap."""
    if summary.record:
        bins, end_s = np.zeros(len(summary.record.span_s), BIN), summary.record.end_s
        for name in _COLUMNS:
            bins[name] = np.array(getattr(summary.record, name), float)
        bins["lagged_a"] = np.transpose(summary.record.lagged_a)
    else:
        bins, end_s = _from_trace(summary), summary.start_s + summary.trace.duration_s
    start_s = end_s - float(bins["span_s"].sum(dtype=float) + bins["gap_s"].sum(dtype=float))
    missed_s = -np.inf if last_s is None else start_s - last_s
    if abs(missed_s) > 5:
        bins["gap_s"][0] += missed_s if missed_s > 0 else UNKNOWN_GAP_S
    return bins, end_s


def _from_trace(summary: CycleSummary) -> Records:
    """An agent of release 0.1 sends no record, and its trace serves."""
    trace, bins = summary.trace, np.zeros(TRACE_POINTS, BIN)
    span_s, current_a = trace.duration_s / TRACE_POINTS, np.array(trace.current_a)
    bins["span_s"], bins["samples"], bins["current_a"] = span_s, max(span_s / 10, 1), current_a
    bins["charge_ah"] = current_a * span_s / 3600
    bins["mean_charge_ah"] = bins["charge_ah"] / 2
    heard = np.array(summary.cells.heard_share) > 0.9
    bins["voltage_v"] = np.array(trace.voltage_v)[heard].mean(axis=0) if heard.any() else np.nan
    bins["temperature_c"] = np.mean(trace.temperature_c, axis=0)
    spans = span_s / np.array(LAGS_S)
    lagged_a = np.zeros(len(LAGS_S))
    for row, amperes in enumerate(current_a):
        bins["lagged_a"][row] = amperes + (lagged_a - amperes) * -np.expm1(-spans) / spans
        lagged_a = amperes + (lagged_a - amperes) * np.exp(-spans)
    return bins


def extended(window: Records, bins: Records) -> Records:
    """The window with `bins` appended, and the oldest dropped to keep within the limits. All are arrays of `BIN`."""
    joined = np.concatenate([window, bins])[-MOST_BINS:]
    gaps = np.flatnonzero(joined["gap_s"] > 0)
    firsts = [0, *gaps[1 : max(len(gaps) - MOST_GAPS + 1, 0)], *np.flatnonzero(joined["gap_s"] > STALE_S)]
    return joined[max(firsts) :]
