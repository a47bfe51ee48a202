"""Reading a log, and estimating SOC and SOH along it."""

import os
from typing import Unpack

import polars as pl

from cellgauge.api.calls import Logs, ReadOptions, calling, check_cell, check_positive
from cellgauge.api.frames import DataFrame, FrameKind
from cellgauge.cell.catalogue import CellSource, load_cell
from cellgauge.health.model import load_model
from cellgauge.logs.writing import plain_frames
from cellgauge.offline.inputs import open_history
from cellgauge.offline.results import soc_frame, soh_frame
from cellgauge.offline.soc import SocJob, SocOptions
from cellgauge.offline.soh import SohJob
from cellgauge.signals.samples import GAP_S


def read_log(logs: Logs, *, frame: FrameKind | None = None, **reading: Unpack[ReadOptions]) -> DataFrame:
    """Read any export as a plain log, as `cellgauge convert` does.

    Args:
        logs: A file, a folder or a data frame. A list of those is one history.
        frame: "polars" or "pandas". By default the result is pandas only if the first log is.
        **reading: What the log leaves open. Every function that takes a log takes these too.
            columns: Headings by role, such as {"current": "Strom"}.
            units: Units by role, such as {"current": "mA"}.
            discharge_positive: Whether the log counts a discharge as positive.
            series: The cells in series, where the log has only the string's voltage.
            date_order: "dmy", "mdy" or "ymd".
            decimal: "point" or "comma".
            sheet: The sheet to read, of a workbook.
            skip_bad: Drop the rows that cannot be read.
            only: The pack to read, of a log that holds several.

    Returns:
        A row for each sample: `time_s`, `current_a` (positive when charging) and the string's `voltage_v`. Where the
        log has them, also `temperature_c`, `ambient_c`, `cycle`, `counter_ah`, `bms_soc`, and the cells' voltages as
        `cell01_v` and so on, or as `min_cell_v` and `max_cell_v`. If the log has only the string's voltage, `voltage_v`
        is the mean cell's.

    Raises:
        CellgaugeError: The log cannot be read. The message names the cause and the argument that settles it.
    """
    with calling(logs, reading, frame) as call:
        history = open_history(call.paths, call.hints, call.remarks, "convert")
        return call.result(pl.concat(plain_frames(history), how="diagonal_relaxed"))


def estimate_soc(
    logs: Logs,
    cell: CellSource,
    *,
    capacity_ah: float | None = None,
    initial_soc: float | None = None,
    filter: str = "default",
    learn: bool | None = None,
    full_v: float | None = None,
    empty_v: float | None = None,
    soh_model: str | os.PathLike[str] | None = None,
    dead_band_a: float = 0.0,
    gap_s: float = GAP_S,
    frame: FrameKind | None = None,
    **reading: Unpack[ReadOptions],
) -> DataFrame:
    """Estimate SOC and SOE at every sample of a log, as `cellgauge estimate` does. No row uses a later sample.

    Args:
        logs: A file, a folder or a data frame. A list of those is one history.
        cell: A chemistry such as "lfp", a shipped cell's name, a cell file or a `Cell`.
        capacity_ah: A chemistry's rating, or a cell file's present capacity, in Ah.
        initial_soc: A guess from 0 to 1. It may be wrong.
        filter: One of docs/filters.md.
        learn: Whether to learn the cell as the log goes on. By default only a chemistry is learnt.
        full_v: A full cell's voltage at rest, if it is known.
        empty_v: An empty cell's voltage at rest, if it is known.
        soh_model: A model folder or a shipped name, whose capacity is fed back after each cycle.
        dead_band_a: A current no larger than this, in A, is read as zero.
        gap_s: No charge is counted across a step longer than this, in s.
        frame: "polars" or "pandas". By default the result is pandas only if the first log is.
        **reading: As for `read_log`.

    Returns:
        A row for each sample: `time_s`; the pack's `soc`, `soc_std` and `soe` as fractions; `temperature_c`,
        `capacity_ah` and `resistance_ohm`. For a string, each cell's own follow, as `cell01_soc` and so on.
    """
    check_positive(capacity_ah=capacity_ah, full_v=full_v, empty_v=empty_v, gap_s=gap_s)
    check_cell(cell)
    with calling(logs, reading, frame) as call:
        model = load_model(soh_model) if soh_model else None
        options = SocOptions(filter, initial_soc, capacity_ah, model, learn, full_v, empty_v, dead_band_a, gap_s)
        job = SocJob(call.paths, call.hints, load_cell(cell, capacity_ah), options, call.remarks)
        return call.result(pl.concat([soc_frame(block, job.spec) for block in job.blocks()]))


def estimate_soh(
    logs: Logs,
    cell: CellSource | None = None,
    *,
    capacity_ah: float | None = None,
    model: str | os.PathLike[str] | None = None,
    full_v: float | None = None,
    empty_v: float | None = None,
    gap_s: float = GAP_S,
    frame: FrameKind | None = None,
    **reading: Unpack[ReadOptions],
) -> DataFrame:
    """Estimate SOH after every cycle of a pack's logs, as `cellgauge soh` does. No row uses a later sample.

    Args:
        logs: A file, a folder or a data frame. A list of those is one history.
        cell: A chemistry such as "lfp", a shipped cell's name, a cell file or a `Cell`. Give this, `model` or both.
        capacity_ah: The rated capacity in Ah, if it is not the cell file's.
        model: A model folder or a shipped name.
        full_v: A full cell's voltage at rest, if it is known.
        empty_v: An empty cell's voltage at rest, if it is known.
        gap_s: No charge is counted across a step longer than this, in s.
        frame: "polars" or "pandas". By default the result is pandas only if the first log is.
        **reading: As for `read_log`.

    Returns:
        A row for each charge or discharge: `time_s` at its end; the weakest cell's `soh` and `soh_std`, as fractions
        of the rating; the `sources` that spoke; a `note` on those that did not; and `resistance_growth`. For a string,
        each cell's own follow, as `cell01_soh` and so on. Until a source has spoken, `soh` and `soh_std` are missing.
        If none ever does, a `CellgaugeWarning` says what would settle it. One also says if the pack's voltage curve
        is not the cell file's.
    """
    check_positive(capacity_ah=capacity_ah, full_v=full_v, empty_v=empty_v, gap_s=gap_s)
    if cell is not None:
        check_cell(cell)
    with calling(logs, reading, frame) as call:
        job = SohJob(cell, model, capacity_ah, call.remarks)
        health = job.run(call.paths, call.hints, gap_s=gap_s, full_v=full_v, empty_v=empty_v)
        is_sound = health.installation.basis().known and not health.other_make
        (call.remarks.inform if is_sound else call.remarks.warn)(health.in_words)
        has_evidence = pl.col("sources").is_not_null().cum_sum() > 0
        only_results = pl.when(has_evidence).then(pl.col("^(.*_)?soh(_std)?$")).name.keep()
        return call.result(soh_frame(health.rows, health.installation.spec).with_columns(only_results))
