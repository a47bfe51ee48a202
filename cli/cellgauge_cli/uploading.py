"""Sending logs to a cloud, following their import, and saying what came of it."""

import json
import os
import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from cellgauge.cell.catalogue import read_cell, shipped_cells
from cellgauge.cell.schema import NAME_PATTERN
from cellgauge.errors import CellgaugeError
from cellgauge.logs.loading import files_in
from cellgauge.messages import PACK_ID_PATTERN
from cellgauge_cli.options import note
from cellgauge_cli.progress import bar
from cellgauge_cli.rest import Cloud, Unreachable
from cellgauge_service.process import reclaim_ctrl_c
from cellgauge_service.settings import ImportSettings

SENT_AT_ONCE = 2**20
"""The size of each block of an upload, in bytes."""
POLL_S = 0.25
"""The time between two requests for an import's progress."""
OUTAGE_S = 120.0
"""How long to keep retrying while the cloud is unreachable."""
_STAGES = {"waiting": "Waiting for other imports", "reading": "Reading", "weighing": "Weighing"}


def upload(
    settings: ImportSettings, pack: str, paths: Sequence[Path], cell: str | None, options: Mapping[str, object]
) -> None:
    """Send logs to the cloud as an import into `pack`, show its progress, and print the result."""
    if not re.fullmatch(PACK_ID_PATTERN, pack):
        raise CellgaugeError("--pack: must be 1 to 64 letters, digits, - and _, starting with a letter or digit.")
    reclaim_ctrl_c()
    is_file = cell is not None and cell.lower() not in shipped_cells() and _is_a_path(cell)
    cell_file = read_cell(cell).model_dump_json() if cell and is_file else None
    files = _listed(paths, [Path(cell)] if cell and is_file else [])
    cloud, query = Cloud(settings), {**options, "cell": None if is_file else cell}
    size = sum(each["size"] for each in files.values())
    cloud.ask("POST", f"packs/{pack}/import-checks", query | {"size": size, "has_cell_file": is_file})

    listing = json.dumps({"files": list(files.values()), "cell_file": cell_file}).encode() + b"\n"
    with bar("Sending") as show:
        job = cloud.ask("POST", f"packs/{pack}/imports", query, _body(listing, files, show), len(listing) + size)
    job = _follow(cloud, job)
    if job["state"] != "done":
        raise CellgaugeError(job["problem"] or "The import was withdrawn.")
    _say(cloud, job)


def _is_a_path(cell: str) -> bool:
    """Any other word may be the name of the pack's own cell."""
    return Path(cell).is_file() or cell.endswith(".json") or not re.fullmatch(NAME_PATTERN, cell)


def _listed(paths: Sequence[Path], others: Sequence[Path]) -> dict[Path, dict[str, Any]]:
    """Each file's name and size. Names are relative to the files' common folder, to reveal no more of this machine."""
    found = {Path(os.path.abspath(path)): path for path in files_in(paths, others)}  # noqa: PTH100
    shared, files = os.path.commonpath([path.parent for path in found]), {}
    for whole, path in found.items():
        try:
            size = path.stat().st_size
        except OSError as error:
            raise CellgaugeError(f"{path}: cannot be read: {error.strerror}.") from None
        if not path.is_file():
            raise CellgaugeError(f"{path}: is a pipe or a device. Save it as a file.")
        name = whole.relative_to(shared).as_posix().encode(errors="replace").decode()[-255:]
        files[path] = {"name": name, "size": size, "in_folder": path not in paths}
    return files


def _body(listing: bytes, files: Mapping[Path, Mapping[str, Any]], show: Callable[[float], None]) -> Iterator[bytes]:
    """The request's body: the listing, then each file. A log that is still growing is sent up to its listed size."""
    yield listing
    sent, total = 0, sum(each["size"] for each in files.values())
    for path, listed in files.items():
        try:
            with path.open("rb") as file:
                while left := listed["size"] - file.tell():
                    if not (block := file.read(min(left, SENT_AT_ONCE))):
                        raise CellgaugeError(f"{path}: became shorter while it was sent. Import it again.")
                    yield block
                    show((sent := sent + len(block)) / total)
        except OSError as error:
            raise CellgaugeError(f"{path}: cannot be read: {error.strerror}.") from None


def _follow(cloud: Cloud, job: dict[str, Any]) -> dict[str, Any]:
    """Show an import's progress until it ends. Ctrl-C withdraws an import that is not stored yet."""
    try:
        while (state := job["state"]) in _STAGES:
            with bar(_STAGES[state]) as show:
                while job["state"] == state:
                    show(job["progress"])
                    time.sleep(POLL_S)
                    job = _patiently(cloud, f"imports/{job['id']}")
                show(1 if state != "waiting" and job["state"] in ("weighing", "done") else 0)
    except KeyboardInterrupt:
        if job["state"] == "weighing":
            note("The cycles are stored, and the cloud goes on weighing them.")
        else:
            with suppress(CellgaugeError):
                cloud.ask("DELETE", f"imports/{job['id']}")
                note("The import was withdrawn.")
        raise
    return job


def _patiently(cloud: Cloud, path: str) -> Any:
    until_s = time.monotonic() + OUTAGE_S
    while True:
        try:
            return cloud.ask("GET", path)
        except Unreachable:
            if time.monotonic() > until_s:
                raise
            time.sleep(1)


def _say(cloud: Cloud, job: Mapping[str, Any]) -> None:
    result, pack = job["result"], _patiently(cloud, f"packs/{job['pack_id']}")
    for text in (*result["read"], *result["notes"]):
        note(text)
    whom = f"the new pack {pack['id']}" if result["new_pack"] else pack["id"]
    skipped = f" Its record had {result['skipped']:,} already." if result["skipped"] else ""
    print(f"Import {job['id']} added {result['added']:,} cycle(s) to {whom}.{skipped}")
    if pack["soh"] is None or pack["soh_std"] is None:
        print(pack["basis"]["note"])
    else:
        print(f"SOH is {100 * pack['soh']:.1f} % (standard deviation {100 * pack['soh_std']:.1f}).")
    print(f"{cloud.url}/#/packs/{pack['id']}")
