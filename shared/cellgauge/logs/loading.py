"""Loading the used columns of files. Files with the same headings are loaded as one set, to be understood together."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import polars as pl

from cellgauge.errors import CellgaugeError, choices
from cellgauge.logs.account import Account
from cellgauge.logs.columns import Column, Columns, choose, score
from cellgauge.logs.hints import Hints
from cellgauge.logs.history import is_history, widened
from cellgauge.logs.interleaving import alternating_column
from cellgauge.logs.layout import NoRows
from cellgauge.logs.opening import open_sheet
from cellgauge.logs.packs import MOST_PACKS, names_in, pack_columns, refuse_alternating, refuse_several, rows_of
from cellgauge.logs.spool import Spool
from cellgauge.logs.table import Sheet, Table

_SUFFIXES = "csv|tsv|txt|dat|log|json|jsonl|ndjson|parquet|xlsx?|ods|mat|ndax?|mpt|gz|bz2|xz|zip|\\d+"


@dataclass
class FileSet:
    """Files with the same headings and units."""

    columns: Columns
    packs: list[Column]
    headings: list[str]
    spool: Spool
    account: Account
    paths: list[Path] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)


def files_in(paths: Sequence[Path], outputs: Sequence[Path] = ()) -> list[Path]:
    """The paths, with each folder replaced by the tables in and below it, sorted by name and without `outputs`."""
    written = {path.resolve() for path in outputs}
    files = []
    for path in paths:
        found = list(_tables_below(path, written)) if path.is_dir() else [path]
        if not found:
            raise CellgaugeError(f"{path}: is a folder with no log in it, such as a .csv or a .parquet file.")
        files += found
    return files


def _tables_below(folder: Path, written: set[Path]) -> Iterator[Path]:
    def in_order(path: Path) -> list[str]:
        return [part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", path.name)]

    try:
        entries = sorted(folder.iterdir(), key=in_order)
    except OSError as error:
        raise CellgaugeError(f"{folder}: cannot be read: {error.strerror}.") from None
    for path in entries:
        if path.name.startswith((".", "~$", "__MACOSX")) or path.resolve() in written:
            continue
        if path.is_dir() and not path.is_symlink():
            yield from _tables_below(path, written)
        elif path.is_file() and re.fullmatch(_SUFFIXES, path.suffix[1:].lower()):
            yield path


def load_files(
    paths: Sequence[Path], hints: Hints, needs_voltage: bool, may_be_no_log: Sequence[Path] = ()
) -> tuple[list[FileSet], list[str]]:
    """Load the files, grouped into sets with equal headings. Also returns a note for each file left out.

    A file is left out if it has no rows, or if it is in `may_be_no_log` and lacks a log's columns.
    """
    sets: dict[tuple[str, ...], FileSet] = {}
    left_out: list[NoRows] = []
    for path in paths:
        try:
            _load(path, hints, needs_voltage, sets)
        except NoRows as error:
            if not error.is_empty and path not in may_be_no_log:
                raise
            left_out.append(error)
    if not (loaded := [each for each in sets.values() if each.tables]):
        if hints.only is not None and "pack" in hints.columns and all(path.is_file() for path in paths):
            raise CellgaugeError(f"No pack is named {hints.only!r}. {choices(hints.only, packs_in(paths, hints)[:30])}")
        raise left_out[0]
    return loaded, [error.as_note for error in left_out]


def _load(path: Path, hints: Hints, needs_voltage: bool, sets: dict[tuple[str, ...], FileSet]) -> None:
    account = Account(str(path))
    with open_sheet(path, hints, partial(score, hints=hints)) as sheet:
        if is_history(sheet):
            sheet = widened(sheet, hints, account)
        key = (*sheet.headings, *sheet.units, *(str(dtype.is_temporal()) for dtype in sheet.head.dtypes))
        files = sets.get(key) or _new_set(sheet, hints, needs_voltage, account)
        sheet.optional = files.columns.optional

        def keep(frame: pl.DataFrame) -> pl.DataFrame:
            return files.spool.store(frame if hints.only is None else rows_of(frame, files.packs, hints.only))

        table = sheet.load(files.columns.numbers, [*files.columns.texts, *(each.index for each in files.packs)], keep)
        table = replace(table, spool=files.spool)
        is_settled = "pack" in hints.columns or hints.only is not None
        if not is_settled and (found := alternating_column(sheet, table, files.columns, files.packs)):
            refuse_several(sheet.name, table, files.packs)
            refuse_alternating(sheet.name, *found)
    if not len(table):
        what = "a header but no rows of numbers" if hints.only is None else f"no rows of the pack {hints.only!r}"
        raise NoRows(f"{path}: has {what}.", is_empty=True)
    sets[key] = files
    files.paths.append(path)
    files.tables.append(table)
    files.account.rows += len(table)
    files.account.dropped += table.dropped
    if account is not files.account:
        files.account.dropped += account.dropped


def _new_set(sheet: Sheet, hints: Hints, needs_voltage: bool, account: Account) -> FileSet:
    columns = choose(sheet, hints, needs_voltage, keeps_empty=True)
    packs = pack_columns(sheet, hints, [*columns.numbers, *columns.texts])
    if hints.only is not None and not packs:
        raise CellgaugeError(f"{sheet.name}: no column is known to name the pack. Name it with --column pack=NAME.")
    wide = {each.index for role in ("cells", "temperature") for each in columns[role]}
    narrow = {each.index for role in ("time", "date", "state") for each in columns[role]}
    account.form = sheet.form
    return FileSet(columns, packs, sheet.headings, Spool(sorted(wide) if not wide & narrow else []), account)


def packs_in(paths: Sequence[Path], hints: Hints) -> list[str]:
    """The sorted names of the packs in the files, from the pack column that `hints` gives."""
    found: set[str] = set()
    for path in paths:
        try:
            with open_sheet(path, hints, partial(score, hints=hints)) as sheet:
                for column in pack_columns(sheet, hints):
                    names = names_in(sheet.load([], [column.index])[column.index]).drop_nulls()
                    found |= set(names.unique().head(MOST_PACKS + 2)) - {column.heading}
        except NoRows:
            if len(paths) == 1:
                raise
        if len(found) > MOST_PACKS:
            raise CellgaugeError(f"{path}: names over {MOST_PACKS:,} packs. Check --column pack, or give --only NAME.")
    return sorted(found)
