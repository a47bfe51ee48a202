"""Adding a log's cycles to a pack's record, in one transaction: all that are new, or none."""

import tempfile
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from typing import IO, Any

from sqlalchemy import Connection

from cellgauge.errors import CellgaugeError
from cellgauge.messages import CycleFigures, CycleSummary
from cellgauge_cloud.importing.clock import Clock, Figures, clock_for
from cellgauge_cloud.importing.documents import Order, Reading, Result
from cellgauge_cloud.importing.spool import Upload
from cellgauge_store import cycles, events, imports, installations, packs, placing, record, specs
from cellgauge_store.database import AnyRow, Store, lock
from cellgauge_store.placing import Stored

AT_ONCE = 100
"""Cycles inserted in one statement."""
RETIRED = "This pack is retired. Put it back in service to import a log."

Row = dict[str, Any]


class Ended(Exception):
    """The import was withdrawn meanwhile, or its pack erased, or the cloud is stopping."""


def store_cycles(
    store: Store, import_id: int, pack_id: str, upload: Upload, order: Order, heartbeat: Callable[[], None]
) -> None:
    """Add the reader's new cycles to the pack's record, and mark the import as stored.

    The rows are made first, so that the transaction is short. `heartbeat` is called often until that begins.
    """
    reading = Reading.model_validate_json(upload.reading.read_bytes())
    found = [CycleFigures.model_validate_json(line).model_dump() for line in _lines(upload, heartbeat)]

    def survey(connection: Connection) -> tuple[list[Stored], Clock]:
        stored = placing.everything(connection, pack_id)
        has_record = record.end(connection, pack_id) != (0, record.BEFORE_ALL_S)
        has_record = has_record or bool(record.after(connection, pack_id, None, 1))
        return stored, clock_for(reading, order.options, found, stored, has_record)

    with store.reading() as connection:
        _, clock = survey(connection)
    while True:
        with tempfile.TemporaryFile(dir=upload.scratch) as packed:
            shift_s = clock.shift_s
            rows = [_packed(_shifted(line, shift_s), packed) for line in _lines(upload, heartbeat)]
            with store.writing() as connection:
                lock(connection, f"importing {pack_id}")
                pack = _hold_pack(connection, import_id, pack_id)
                stored, clock = survey(connection)
                if clock.shift_s != shift_s:  # other cycles came between
                    continue
                is_new = _prepare_pack(connection, pack, reading, upload)
                new, cut_short = _new_cycles(connection, pack_id, rows, stored, clock)
                imports.remove_cycles(connection, pack_id, cut_short)
                for first in range(0, len(new), AT_ONCE):
                    some = [_unpacked(row, packed) for row in new[first : first + AT_ONCE]]
                    imports.add_cycles(connection, import_id, pack_id, some)
                notes = _recompute_if_needed(connection, pack_id, new, clock, bool(cut_short))
                if new:
                    names = [each.name for each in order.files]
                    events.note(connection, pack_id, "log-imported", files=names, cycles=len(new))
                result = Result(
                    rows=reading.rows,
                    first_s=reading.first_s + shift_s,
                    last_s=reading.last_s + shift_s,
                    added=len(new),
                    skipped=len(rows) - len(new),
                    replaced=len(cut_short),
                    new_pack=is_new,
                    read=reading.read,
                    notes=[*clock.notes, *notes, *reading.notes],
                )
                if not imports.advance(connection, import_id, "stored", 1, result.model_dump()):
                    raise Ended
                return


def _lines(upload: Upload, heartbeat: Callable[[], None]) -> Iterator[bytes]:
    with upload.cycles.open("rb") as lines:
        for line in lines:
            heartbeat()
            yield line


def _shifted(line: bytes, shift_s: float) -> CycleSummary:
    """A summary moved by `shift_s` seconds, with the key that an agent on the pack's clock would have given it."""
    summary = CycleSummary.model_validate_json(line)
    start_s, end_s, bins = summary.start_s + shift_s, summary.end_s + shift_s, summary.record
    moved = {"start_s": start_s, "end_s": end_s, "key": summary.trace.key(start_s, end_s)}
    return summary.model_copy(
        update=moved | {"record": bins and bins.model_copy(update={"end_s": bins.end_s + shift_s})}
    )


def _packed(summary: CycleSummary, file: IO[bytes]) -> Row:
    """Write a compressed summary to `file`. Returns its row, with an offset and a size in place of `summary`."""
    row = cycles.columns_of(summary, summary.encode())
    return row | {"summary": (file.tell(), file.write(row["summary"]))}


def _unpacked(row: Row, file: IO[bytes]) -> Row:
    file.seek(row["summary"][0])
    return row | {"summary": file.read(row["summary"][1])}


def _hold_pack(connection: Connection, import_id: int, pack_id: str) -> AnyRow:
    """Register and lock the pack, so that its record stays as it is read. Raises `Ended` if the import has ended."""
    packs.register(connection, pack_id)
    pack = packs.lock_pack(connection, pack_id)
    if not imports.advance(connection, import_id, "reading", 1):
        raise Ended
    return pack


def _prepare_pack(connection: Connection, pack: AnyRow, reading: Reading, upload: Upload) -> bool:
    """Recheck the pack, which may have changed meanwhile. Returns whether the log gave its spec."""
    if pack.retired_at is not None:
        raise CellgaugeError(RETIRED)
    if not pack.cells:
        specs.update_from_cycle(connection, pack.id, _shifted(next(_lines(upload, lambda: None)), 0))
        return True
    if (series := specs.spec_of(pack).series) != reading.spec.series and pack.spec:
        raise CellgaugeError(f"The log has {reading.spec.series} cells in series, and this pack now has {series}.")
    return False


def _new_cycles(
    connection: Connection, pack_id: str, rows: Sequence[Row], stored: Sequence[Stored], clock: Clock
) -> tuple[list[Row], list[str]]:
    """The rows that are new, each with its era; and the keys of the cycles, cut short, that those replace."""
    on_clock = (placing.is_dated(each.end_s) if clock.era is None else each.era == clock.era for each in stored)
    known = sorted((each for each, wanted in zip(stored, on_clock, strict=True) if wanted), key=lambda e: e.end_s)
    keys, new, cut_short = {each.key for each in stored}, [], []
    for row in (row for row in rows if row["key"] not in keys):
        rivals = _overlapping(known, row["figures"])
        if not rivals or (len(rivals) == 1 and _completes(row["figures"], rivals[0])):
            new.append(row)
            cut_short += [each.key for each in rivals]
            keys.add(row["key"])
    if not new:
        return [], []
    last_era = placing.era_by_date(connection, pack_id, new[-1]["end_s"]) if clock.era is None else clock.era
    for row in new:
        following = bisect_left(known, row["end_s"], key=lambda each: each.end_s)
        row["era"] = known[following].era if following < len(known) else last_era
    return new, cut_short


def _recompute_if_needed(
    connection: Connection, pack_id: str, new: Sequence[Row], clock: Clock, removed: bool
) -> list[str]:
    """If cycles went into the past, have health computed again, so that they get their revisions. Returns notes."""
    replaced, places = record.last_replacement(connection, pack_id), [(row["era"], row["end_s"]) for row in new]
    places = [place for place in places if not replaced or place > replaced[:2]]
    moved = clock.era is None and placing.put_tests_after(connection, pack_id, places)
    weighed = record.last_weighed(connection, pack_id)
    if places and (moved or removed or (weighed and min(places) <= weighed[:2])):
        installations.recompute(connection, pack_id, reissue=True)
    earlier = len(new) - len(places)
    return [f"{earlier:,} cycle(s) are from before the battery was replaced, and do not count for SOH."] * bool(earlier)


def _overlapping(known: Sequence[Stored], cycle: Figures) -> list[Stored]:
    """The stored cycles that overlap this one. `known` is sorted by end time."""
    first = bisect_left(known, cycle["start_s"], key=lambda each: each.end_s)
    last = bisect_left(known, cycle["end_s"], key=lambda each: each.end_s)
    return [each for each in known[first : last + 2] if placing.overlaps(each, cycle["start_s"], cycle["end_s"])]


def _completes(cycle: Figures, stored: Stored) -> bool:
    """Whether a longer export has the whole of the cycle with which an earlier one ended."""
    is_cut = stored.is_imported and stored.figures["ended_by"] == "end"
    return is_cut and cycle["start_s"] <= stored.start_s + placing.SHARED_S and cycle["end_s"] > stored.end_s + 1
