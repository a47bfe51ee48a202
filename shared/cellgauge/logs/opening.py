"""Opening any file as a sheet: the one table in it that has the wanted columns."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import polars as pl

from cellgauge.errors import CellgaugeError, choices
from cellgauge.logs.hints import Hints
from cellgauge.logs.layout import Score
from cellgauge.logs.records import OPENING_BYTES, is_json, write_as_csv
from cellgauge.logs.table import POLARS_FAULTS, FrameSheet, Keep, Sheet, Table, damaged
from cellgauge.logs.text import TextSheet
from cellgauge.logs.unpacking import Part, unpacked


class Joined(Sheet):
    """Several sheets with the same header, read as one. A cycler starts a new sheet when the last is full."""

    def __init__(self, sheets: list[Sheet], form: str, hints: Hints) -> None:
        super().__init__(sheets[0].name, form, sheets[0].headings, sheets[0].head, hints)
        self._sheets, self.units = sheets, sheets[0].units

    def load(self, numbers: Sequence[int], texts: Sequence[int] = (), keep: Keep = pl.DataFrame.clone) -> Table:
        """Load the columns from each sheet in turn, as one table."""
        for sheet in self._sheets:
            sheet.optional = self.optional
        tables = [replace(sheet.load(numbers, texts, keep), places=[sheet.row_word]) for sheet in self._sheets]
        return Table.joined(tables)


@contextmanager
def open_sheet(path: Path, hints: Hints, score: Score) -> Iterator[Sheet]:
    """Open the table in a file whose headings `score` best. Its temporary files last until the context ends."""
    with unpacked(path) as parts, tempfile.TemporaryDirectory(prefix="cellgauge-") as scratch:
        if hints.sheet and parts[0].sheet:
            names = [part.sheet for part in parts]
            if not (parts := [part for part in parts if part.sheet.lower() == hints.sheet.lower()]):
                raise CellgaugeError(f"{path}: has no sheet {hints.sheet!r}. {choices(hints.sheet, names)}")
        sheets, faults = {}, []
        for part in parts:
            try:
                sheets[part] = _open(str(path), part, Path(scratch), hints, score)
            except CellgaugeError as error:
                faults.append(error)
        if not sheets:
            raise faults[0]
        best = max(sheets, key=lambda part: (score(sheets[part].headings), part.file.stat().st_size))
        alike = [part for part, sheet in sheets.items() if sheet.headings == sheets[best].headings]
        if best.sheet:
            which = ", ".join(repr(part.sheet) for part in alike)
            sheets[best].form = f"{best.origin}, {'sheets' if len(alike) > 1 else 'sheet'} {which}"
        yield sheets[best] if len(alike) == 1 else Joined([sheets[part] for part in alike], sheets[best].form, hints)


def _open(name: str, part: Part, scratch: Path, hints: Hints, score: Score) -> Sheet:
    with part.file.open("rb") as stream:
        opening = stream.read(OPENING_BYTES)
    sheet: Sheet
    if opening.startswith(b"PAR1"):
        try:
            sheet = FrameSheet(name, part.origin or "Parquet", pl.scan_parquet(part.file.absolute(), glob=False), hints)
        except POLARS_FAULTS as error:
            raise damaged(name, error) from None
    elif not part.sheet and is_json(opening):
        sheet = _from_json(name, part.file, scratch / "records", hints, score)
    else:
        sheet = TextSheet(name, part.file, hints, score)
        sheet.form += f", in {part.origin}" if part.origin else ""
    if part.sheet:
        sheet.row_word = f"sheet {part.sheet!r}, row"
    return sheet


def _from_json(name: str, file: Path, target: Path, hints: Hints, score: Score) -> Sheet:
    try:
        row_word, unread = write_as_csv(name, file, target, hints.skip_bad)
    except OSError as error:
        raise CellgaugeError(f"{name}: cannot be rewritten in {target.parent}: {error.strerror}.") from None
    sheet = TextSheet(name, target, hints, score)
    sheet.form, sheet.row_word, sheet.added_lines, sheet.unread_rows = f"JSON {row_word}s", row_word, 1, unread
    return sheet
