"""A log in cellgauge's own units and signs, whatever file it came from."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from cellgauge.logs.account import Account
from cellgauge.numerics.arrays import Floats
from cellgauge.signals.samples import BLOCK_READINGS, Samples, Sensed


@dataclass(frozen=True)
class StoredSamples:
    """Samples whose cells' readings stay on disk until their rows are asked for."""

    time_s: Floats
    cells: int
    read: Callable[[slice], Samples]
    first: int = 0
    """The row of `read` at which these samples begin."""

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice) -> Samples:
        start, stop, _ = rows.indices(len(self))
        return self.read(slice(self.first + start, self.first + stop))

    def part(self, rows: slice) -> "StoredSamples":
        """A range of the rows, still on disk."""
        return replace(self, time_s=self.time_s[rows], first=self.first + rows.indices(len(self))[0])


@dataclass(frozen=True)
class Log:
    """One file's samples in s, A, V and degrees Celsius, with the account of how they were read."""

    name: str
    readings: Samples | StoredSamples
    cycle: Floats | None = None
    """Each row's cycle number, shape (rows,), if the file has a cycle column."""
    zero_s: float | None = None
    """The Unix time at which `time_s` is 0."""
    account: Account = field(default_factory=Account)
    sensed: Sensed = "cells"
    stated_series: int | None = None
    """The number of cells in series, where not every cell's voltage is logged."""

    @cached_property
    def samples(self) -> Samples:
        """The whole log in memory. `blocks` needs far less memory."""
        return self.readings if isinstance(self.readings, Samples) else self.readings[:]

    @property
    def cells(self) -> int:
        """The number of columns in `voltage_v`."""
        return self.readings.cells

    @property
    def series(self) -> int:
        """The number of cells in series."""
        return self.stated_series or self.cells

    def __len__(self) -> int:
        return len(self.readings)

    def blocks(self, start: int = 0, stop: int | None = None) -> Iterator[Samples]:
        """The rows from `start` up to `stop`, in blocks of at most `BLOCK_READINGS` voltages."""
        rows, end = BLOCK_READINGS // self.cells, len(self) if stop is None else stop
        return (self.readings[first : min(first + rows, end)] for first in range(start, end, rows))


def log_stem(path: Path) -> str:
    """A file's name without its suffixes of format and compression: `a.bdf.csv.gz` gives `a`."""
    name = path.stem if path.suffix.lower() in (".gz", ".bz2", ".xz", ".zip") else path.name
    return Path(name).stem.removesuffix(".bdf")
