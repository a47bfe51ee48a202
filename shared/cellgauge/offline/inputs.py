"""Reading the logs of a job, and telling the user what was assumed, mended or doubted in them."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cellgauge.logs.account import Account
from cellgauge.logs.hints import Hints
from cellgauge.logs.joining import JoinedLogs
from cellgauge.logs.layout import NoRows
from cellgauge.logs.loading import files_in
from cellgauge.logs.log import Log
from cellgauge.logs.reader import Purpose, read_history, read_log

if TYPE_CHECKING:
    from cellgauge.cell.schema import Cell
    from cellgauge.messages import Alert
    from cellgauge.pack_spec import PackSpec

MOST_DOUBTS = 20
"""The most sensor alerts that are reported for one history."""


@dataclass(frozen=True)
class Remarks:
    """Where a job's remarks go. A command prints both kinds; the Python interface logs one and warns with the other."""

    inform: Callable[[str], None]
    warn: Callable[[str], None]


def open_history(
    paths: Sequence[Path], hints: Hints, remarks: Remarks, purpose: Purpose = "estimate", outputs: Sequence[Path] = ()
) -> JoinedLogs:
    """Files and folders as one pack's history. `outputs` are not read, even if they lie in one of the folders."""
    logs = read_history(paths, hints, purpose, outputs)
    _report(logs.accounts, logs.notes, remarks, purpose)
    return logs


def open_each(
    paths: Sequence[Path], hints: Hints, remarks: Remarks, others: Sequence[Path] = ()
) -> Iterator[tuple[Path, Log]]:
    """Each file as a separate log. Of a folder, `others` and the files that are no logs are left out."""
    files, left_out = files_in(paths, others), []
    for path in files:
        try:
            log = read_log(path, hints)
        except NoRows as error:
            left_out.append(error)
            if path in paths or len(left_out) == len(files):
                raise (error if path in paths else left_out[0]) from None
            remarks.warn(error.as_note)
        else:
            _report([log.account], log.account.notes, remarks)
            yield path, log


def open_all(paths: Sequence[Path], hints: Hints, remarks: Remarks, others: Sequence[Path] = ()) -> list[Log]:
    """As `open_each`, in a list. Logs that share a name, such as 0C/hppc and 25C/hppc, are named by their paths."""
    logs = list(open_each(paths, hints, remarks, others))
    names = [log.name for _, log in logs]
    return [replace(log, name=str(path)) if names.count(log.name) > 1 else log for path, log in logs]


def spec_for(cell: "Cell", recording: Log | JoinedLogs, **known: Any) -> "PackSpec":
    """The spec of the pack that was logged. `known` has the fields that the user gave."""
    from cellgauge.pack_spec import PackSpec

    return PackSpec.of(cell, series=recording.series, sensed=recording.sensed, **known)


def report_doubts(alerts: "Sequence[Alert]", remarks: Remarks) -> None:
    """Warn of each alert that bears on how far the estimates can be trusted. Near repeats count as one."""
    from cellgauge.alerts.mismatch import IN_MAH, MISMATCH

    # The sensors are judged in C-rates, so under a rating in mAh a sound current sensor seems to stand still.
    names = (MISMATCH,) if any(IN_MAH in alert.message for alert in alerts) else (MISMATCH, "sensor-fault")
    distinct: dict[tuple[str, str], Alert] = {}
    for alert in alerts:
        if alert.active and alert.name in names:
            distinct.setdefault((alert.name, re.sub(r"-?\d[\d.,]*", "", alert.message) + str(alert.cells)), alert)
    for alert in list(distinct.values())[:MOST_DOUBTS]:
        if alert.name == MISMATCH:
            remarks.warn(f"{MISMATCH}: {alert.message} Do not trust these estimates.")
        else:
            remarks.warn(f"{alert.name} at {alert.time_s:.10g} s: {alert.message}")
    if len(distinct) > MOST_DOUBTS:
        remarks.warn(f"There are {len(distinct) - MOST_DOUBTS} more such alerts. `cellgauge report` shows them.")


def _report(accounts: Sequence[Account], notes: Sequence[str], remarks: Remarks, purpose: Purpose = "estimate") -> None:
    for account in accounts:
        if purpose == "convert" or not account.plain:
            remarks.inform(str(account))
    for text in notes:
        remarks.warn(text)
