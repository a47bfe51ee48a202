"""What every function of the interface does around its job: checking arguments, opening logs, and wording messages."""

import logging
import math
import numbers
import os
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, TypedDict

import polars as pl

from cellgauge.api.frames import DataFrame, FrameKind, as_kind, check_kind, is_frame, is_pandas, to_polars
from cellgauge.cell.schema import Cell
from cellgauge.errors import CellgaugeError, CellgaugeWarning, choices
from cellgauge.logs.hints import Hints
from cellgauge.offline.inputs import Remarks
from cellgauge.signals.samples import MAX_CELLS

OneLog = str | os.PathLike[str] | DataFrame
Logs = OneLog | Sequence[OneLog]
"""A file, a folder or a data frame; or a list of those."""

_FLAGS: list[tuple[str, str | Callable[[re.Match[str]], str]]] = [
    (r"--discharge-positive", "discharge_positive=True"),
    (r"--charge-positive", "discharge_positive=False"),
    (r"--skip-bad", "skip_bad=True"),
    (r"--(column|unit) (\w+)=([\w%{}-]+)", r"\1s={'\2': '\3'}"),
    (r"--(column|unit)\b", r"\1s"),
    (r"--(series) (\w+)", r"\1=\2"),
    (r"--(date-order|decimal|sheet|only) (\w+)", lambda flag: f"{flag[1].replace('-', '_')}='{flag[2]}'"),
    (r"(?<![\w-])--([a-z]+(?:-[a-z]+)*)", lambda flag: flag[1].replace("-", "_")),
]
"""Each flag that a message of the library may name, and the argument that stands for it here."""

log = logging.getLogger("cellgauge")


class ReadOptions(TypedDict, total=False):
    """What settles a log's reading where the log leaves it open. `read_log` describes each."""

    columns: Mapping[str, str | Sequence[str]]
    units: Mapping[str, str]
    discharge_positive: bool | None
    series: int | None
    date_order: Literal["dmy", "mdy", "ymd"] | None
    decimal: Literal["point", "comma"] | None
    sheet: str | None
    skip_bad: bool
    only: str | None


@dataclass
class Call:
    """One call's logs as files, with the hints that read them."""

    hints: Hints
    kind: FrameKind
    paths: list[Path] = field(default_factory=list)
    names: dict[str, str] = field(default_factory=dict)
    """What to call each data frame in messages, by the temporary file that holds it."""
    warnings: list[str] = field(default_factory=list)

    @property
    def remarks(self) -> Remarks:
        """For the job. Its warnings are raised when the call ends."""
        return Remarks(lambda text: log.info("%s", self.reworded(text)), self.warnings.append)

    def reworded(self, text: str) -> str:
        """A message as a Python user should read it."""
        for path, name in self.names.items():
            text = text.replace(path, name)
        return with_arguments(text)

    def result(self, frame: pl.DataFrame) -> DataFrame:
        """The frame, in the caller's library."""
        return as_kind(frame, self.kind)


@contextmanager
def calling(logs: Logs, options: ReadOptions, kind: FrameKind | None = None) -> Iterator[Call]:
    """A data frame goes through a temporary Parquet file, so that it is read and checked exactly as a file is."""
    check_kind(kind)
    given = list(logs) if isinstance(logs, list | tuple) else [logs]
    if not given:
        raise CellgaugeError("The list of logs is empty.")
    call = Call(_hints(options), kind or ("pandas" if is_pandas(given[0]) else "polars"))
    with tempfile.TemporaryDirectory(prefix="cellgauge-") as folder:
        try:
            for number, each in enumerate(given, 1):
                if is_frame(each):
                    call.paths.append(path := Path(folder, f"frame-{number}.parquet"))
                    call.names[str(path)] = "The data frame" if len(given) == 1 else f"Data frame {number}"
                    _write(each, path)
                elif isinstance(each, str | os.PathLike):
                    call.paths.append(Path(each))
                else:
                    raise CellgaugeError(f"A log must be a path or a data frame, not {type(each).__name__}.")
            yield call
        except CellgaugeError as error:
            raise CellgaugeError(call.reworded(str(error))) from None
    for text in call.warnings:
        warnings.warn(call.reworded(text), CellgaugeWarning, stacklevel=4)


def with_arguments(text: str) -> str:
    """A message that names arguments in place of flags."""
    for flag, argument in _FLAGS:
        text = re.sub(flag, argument, text)
    return text


def check_cell(cell: object) -> None:
    """It must be something that names or holds a cell model."""
    if not isinstance(cell, str | os.PathLike | Cell):
        raise CellgaugeError(f"cell must be a chemistry, a name, a path or a Cell, not {type(cell).__name__}.")


def check_positive(**values: object) -> None:
    """Each must be None, or a finite number above 0."""
    for name, value in values.items():
        if value is not None and not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
            raise CellgaugeError(f"{name} must be a number above 0, not {value!r}.")


def _write(frame: DataFrame, path: Path) -> None:
    try:
        to_polars(frame).write_parquet(path, compression="lz4", statistics=False)
    except (pl.exceptions.PolarsError, OSError) as error:
        raise CellgaugeError(f"{path}: cannot be used: {str(error).splitlines()[0]}.") from None


def _hints(options: ReadOptions) -> Hints:
    known = ReadOptions.__annotations__
    for name in options.keys() - known.keys():
        raise CellgaugeError(f"There is no argument {name}. Of those that read a log: {choices(name, known)}")
    series = options.get("series")
    if series is not None and not (isinstance(series, numbers.Integral) and 1 <= series <= MAX_CELLS):
        raise CellgaugeError(f"series must be a whole number from 1 to {MAX_CELLS}, not {series!r}.")
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    for name in (name for name in ("columns", "units") if not isinstance(given.get(name, {}), Mapping)):
        raise CellgaugeError(f"{name} must be a dictionary by role, such as {{'current': ...}}.")
    columns = {
        role: list(map(str, names)) if isinstance(names, list | tuple) else [str(names)]
        for role, names in given.get("columns", {}).items()
    }
    given["columns"] = columns
    return Hints(**given)
