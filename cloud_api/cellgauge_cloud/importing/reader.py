"""The process that turns an upload into cycle summaries, by the path that `cellgauge soh` takes.

A file can crash a parser or take all memory, and then only this process ends. Its argument is the upload's folder. It
prints the share that is done, and ends when its standard input is closed, as by the death of the cloud.
"""

import contextlib
import os
import sys
import threading
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from cellgauge.alerts.mismatch import MISMATCH
from cellgauge.alerts.monitor import AlertMonitor
from cellgauge.cell.catalogue import load_cell, read_cell
from cellgauge.cell.schema import Cell
from cellgauge.errors import CellgaugeError
from cellgauge.learning.file_check import FileCheck
from cellgauge.logs.joining import JoinedLogs
from cellgauge.logs.reader import read_files
from cellgauge.messages import Alert
from cellgauge.offline.replay import each_cycle
from cellgauge.pack_spec import PackSpec
from cellgauge.signals.samples import Samples
from cellgauge_cloud.importing.cells import cell_of
from cellgauge_cloud.importing.counts import check_series
from cellgauge_cloud.importing.documents import MAX_CYCLES, Order, Reading
from cellgauge_cloud.importing.spool import Upload

MISMATCHED_SHARE = 0.1
"""A log is refused if it mismatches the pack at its end, or for more than this fraction of its time."""
OTHER_MAKE = (
    "The log's voltage curve is not that of {}: the cells are of another make, or far older or colder than those"
    " fitted. This pack's SOH may be 10 points off, whatever its band says. Correct its cell type to a chemistry."
)
"""The note for a pack that exists. It is not refused, because its agent already uses that cell file."""
MOST_NOTES = 50
"""The most notes, and the most files' descriptions, in a result."""
LEAST_MEMORY_BYTES = 4 * 10**9
"""The floor of the reader's memory limit, which is otherwise half of the machine's memory."""


class _Counted:
    """A recording that prints the fraction of its rows that have been read."""

    def __init__(self, logs: JoinedLogs) -> None:
        self._logs, self.cells = logs, logs.cells

    def __len__(self) -> int:
        return len(self._logs)

    def blocks(self) -> Iterator[Samples]:
        done, rows = 0, len(self)
        for block in self._logs.blocks():
            yield block
            print((done := done + len(block)) / rows, flush=True)


def read(upload: Upload, order: Order) -> Reading:
    """Write the logs' cycle summaries to `upload.cycles`. Raises `CellgaugeError` if the logs cannot be used."""
    options, known = order.options, order.spec
    os.chdir(upload.folder)
    given = read_cell(upload.cell_file.name) if upload.cell_file.exists() else None
    if known:
        cell, notes = cell_of(known, given)
    else:
        cell, notes = load_cell(given or str(options.cell), options.capacity_ah), []
    rated_ah = known.rated_ah if known else options.capacity_ah or cell.default_rating_ah
    logs = _read_logs(upload, order, cell, rated_ah)
    own = (known or options).model_dump(include={"full_v", "empty_v", "make", "parallel", "learn"})
    spec = PackSpec.of(cell, rated_ah, series=logs.series, sensed=logs.sensed, **own)
    if known and known.sensed != logs.sensed:
        notes.append(f"The log senses the {logs.sensed}, and the pack the {known.sensed}. Its cells count as one.")

    monitor, count = AlertMonitor(cell, spec.cells, None, spec, len(logs)), 0
    check = FileCheck.of(cell, rated_ah)
    cycles = each_cycle(_Counted(logs), cell, rated_ah, options.gap_s, spec, monitor, recorded=check is not None)
    with upload.cycles.open("wb") as lines:
        for count, summary in enumerate(cycles, 1):
            if count > MAX_CYCLES:
                raise CellgaugeError(f"These logs hold more than {MAX_CYCLES:,} cycles. Import them in parts.")
            if check:
                check.add_cycle(summary)
            stored = summary if spec.is_learnable else summary.model_copy(update={"record": None})
            lines.write(stored.encode() + b"\n")
    notes += _check_fit(monitor.episodes.changes(), logs, known or spec)
    if check and check.cause:
        if not known:
            raise CellgaugeError(check.cause)
        notes.insert(0, OTHER_MAKE.format(cell.name))
    if not count:
        raise CellgaugeError(
            f"{logs.accounts[0].name}: has no charge or discharge of at least 5 % of {rated_ah:g} Ah,"
            " so it tells nothing of SOH."
        )
    return Reading(
        spec=spec,
        rows=len(logs),
        first_s=logs.span_s[0],
        last_s=logs.span_s[1],
        zero_s=logs.zero_s,
        is_local_time=any(account.is_local_time for account in logs.accounts),
        read=list(map(str, logs.accounts))[:MOST_NOTES],
        notes=[*notes, *logs.notes][:MOST_NOTES],
    )


def _read_logs(upload: Upload, order: Order, cell: Cell, rated_ah: float) -> JoinedLogs:
    """Open the logs from within their folder, so that every message names a file as its owner does."""
    os.chdir(upload.files)
    hints, known = replace(order.options.hints(), rated_ah=rated_ah), order.spec
    implied = known.series if known and not hints.series else None
    hints = replace(hints, series=implied, counts_cells=True) if implied else hints
    paths = [Path(each.name) for each in order.files]
    in_folder = [Path(each.name) for each in order.files if each.in_folder]
    try:
        logs = read_files(paths, in_folder, hints)
    except CellgaugeError as error:
        if not (implied and "--series" in str(error)):
            raise
        try:  # `inspect` takes any voltage, which then shows whose log this is
            logs = read_files(paths, in_folder, hints, "inspect")
        except CellgaugeError:
            pass
        else:
            check_series(logs, implied, cell)
        raise CellgaugeError(f"{error} This pack has {implied} in series, so the log was read so.") from None
    if known:
        check_series(logs, known.series, cell)
    return logs


def _check_fit(alerts: list[Alert], logs: JoinedLogs, spec: PackSpec) -> list[str]:
    """Notes on mismatches and sensor faults. Raises `CellgaugeError` if the log cannot be this pack's."""
    (first_s, last_s), found = logs.span_s, [each for each in alerts if each.name == MISMATCH]
    notes = list(dict.fromkeys(each.message for each in alerts if each.active and each.name == "sensor-fault"))[:5]
    if not (causes := [each.message for each in found if each.active]):
        return notes
    if found[-1].active or sum(each.time_s - each.since_s for each in found if not each.active) > (
        MISMATCHED_SHARE * (last_s - first_s)
    ):
        pack = f"a pack of {spec.cell_type}, {spec.series} in series, rated {spec.rated_ah:g} Ah"
        raise CellgaugeError(f"{logs.accounts[0].name}: does not fit {pack}. {causes[-1]}")
    return [f"For a while the log did not fit the pack. {causes[-1]}", *notes]


def _limit_resources(order: Order) -> None:
    """Lower this process's priority and limit its memory and file sizes, so that the cloud keeps running."""
    with contextlib.suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")
    with contextlib.suppress(ImportError, AttributeError, OSError, ValueError):  # not every system has these
        import resource

        os.nice(10)
        resource.setrlimit(resource.RLIMIT_FSIZE, (order.most_unpacked_bytes,) * 2)
        half = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2
        soft, hard = max(half, LEAST_MEMORY_BYTES), resource.getrlimit(resource.RLIMIT_DATA)[1]
        resource.setrlimit(resource.RLIMIT_DATA, (soft, hard))


def _end_with_the_cloud() -> None:
    os.read(0, 1)
    os._exit(1)


def main(upload: Upload) -> None:
    """Carry out an upload's order, and write either its `reading` or its `problem` file."""
    threading.Thread(target=_end_with_the_cloud, daemon=True).start()
    order = Order.model_validate_json(upload.order.read_bytes())
    _limit_resources(order)
    try:
        upload.reading.write_text(read(upload, order).model_dump_json(), "utf-8")
    except CellgaugeError as error:
        too_large = (
            f"it unpacks to more than the {order.most_unpacked_bytes / 1e6:,.0f} MB that an import may. Split it"
        )
        upload.problem.write_text(str(error).replace("File too large", too_large), "utf-8", "replace")


if __name__ == "__main__":
    main(Upload(Path(sys.argv[1])))
