"""A CSV file that another program is writing."""

import math
import os
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from cellgauge.errors import CellgaugeError
from cellgauge.logs.columns import Columns, choose, score
from cellgauge.logs.currents import as_logged, directions
from cellgauge.logs.decoding import Lines
from cellgauge.logs.packs import pack_columns, refuse_several, rows_of
from cellgauge.logs.table import Table
from cellgauge.logs.text import TextSheet
from cellgauge.logs.timeline import SET_BACK_S, clock_of
from cellgauge.numerics.arrays import Floats
from cellgauge_edge.sources.feed import Feed, Update
from cellgauge_edge.sources.settings import CsvSettings

AT_ONCE_BYTES = 200_000
"""The most that one poll reads."""
KNOWN_BYTES = 200
"""The length of the file's opening, by which its replacement is noticed."""
NAMED_ROWS = 500
"""The newest rows, whose names show whether the file holds several packs."""
_BESIDE = {"voltage": "voltage_v", "min_cell": "min_cell_v", "max_cell": "max_cell_v", "ambient": "ambient_c"}
_BESIDE |= {"counter": "counter_ah"}


class GrowingFeed(Feed):
    """A CSV feed, read from its start, and again if the file is replaced or cut. Values are named by their role."""

    def __init__(self, settings: CsvSettings) -> None:
        super().__init__()
        self._path, self.describe = settings.path, str(settings.path)
        self._hints = replace(settings.hints(None, None), skip_bad=True)
        self._sheet: TextSheet | None = None
        self._trouble: str | None = None
        self._is_refused = False
        self._opening, self._offset, self._opens = b"", 0, True
        self._last_s, self._added_s = math.nan, 0.0

    def poll(self, seconds: float) -> list[Update]:
        """The rows that have been added to the file. This feed never ends."""
        try:
            with self._path.open("rb") as file:
                opening = file.read(KNOWN_BYTES)
                if not opening.startswith(self._opening) or os.fstat(file.fileno()).st_size < self._offset:
                    self._sheet = None
                self._opening, sheet = opening, self._sheet or self._begin()
                if self._is_refused:
                    return []
                file.seek(self._offset)
                block = file.read(AT_ONCE_BYTES)
            self._offset, self._trouble = self._offset + len(block), None
            table = sheet.parse(self._lines.feed(block), self._columns.numbers, self._texts)
            for kind in (kind for kind in table.dropped.elements() if kind not in ("empty", "of summaries")):
                self.ignore(f"a row {kind}")
            return self._updates(table) if len(table := self._of_the_pack(table)) else []
        except OSError as error:
            self._trouble = f"it cannot be read: {error.strerror}"
        except CellgaugeError as error:
            self._trouble = str(error).removeprefix(self.describe).strip(":,. ")
            if self._sheet:
                self.ignore(self._trouble)
        return []

    def trouble(self) -> str | None:
        """Why the file cannot be read, if it cannot."""
        return self._trouble

    def close(self) -> None:
        """Nothing: the file is open only during a poll."""

    def _begin(self) -> TextSheet:
        sheet = TextSheet(self.describe, self._path, self._hints, partial(score, hints=self._hints), whole_lines=True)
        if sheet.head.is_empty():
            raise CellgaugeError("it has no rows yet")
        self._columns: Columns = choose(sheet, self._hints)
        self._packs = pack_columns(sheet, self._hints, [*self._columns.numbers, *self._columns.texts])
        if self._hints.only is not None and not self._packs:
            raise CellgaugeError("no column is known to name the pack. Name it in source.map.pack")
        self._texts = [*self._columns.texts, *(each.index for each in self._packs)]
        self._named: pl.DataFrame | None = None
        self._is_refused, sheet.optional = False, self._columns.optional
        self._sheet, self._lines, self._offset, self._opens = sheet, Lines(self.describe, sheet.encoding), 0, True
        self._before: Table | None = None
        return sheet

    def _of_the_pack(self, table: Table) -> Table:
        """A file that proves to hold several, of which none is picked, is not read any further."""
        if self._hints.only is not None:
            return replace(table, frame=rows_of(table.frame, self._packs, self._hints.only))
        if self._packs and len(table):
            names = table.frame.select(str(each.index) for each in self._packs)
            self._named = names if self._named is None else pl.concat([self._named.tail(NAMED_ROWS), names])
            try:
                refuse_several(self.describe, Table(self._named), self._packs)
            except CellgaugeError:
                self._is_refused = True
                raise
        return table

    def _updates(self, table: Table) -> list[Update]:
        columns = self._columns
        is_power = columns.current == columns["power"]
        load = columns["power"][0].values(table) if is_power else as_logged(table, columns)
        if state := columns.one("state"):
            direction = directions(table[state.index])
            load = np.where(direction == 0, load, direction * np.abs(load))
        sensors = [each for each in columns["temperature"] if each.rank == columns["temperature"][0].rank]
        cells = [each for each in columns["cells"] if each.is_sure or not columns["voltage"]]
        values = {"power_w" if is_power else "current_a": load} | {
            f"cell{n}_v": each.values(table) for n, each in enumerate(cells, 1)
        }
        values |= {f"temperature{n}_c": each.values(table) for n, each in enumerate(sensors, 1)}
        values |= {name: column.values(table) for role, name in _BESIDE.items() if (column := columns.one(role))}
        if soc := columns.one("soc"):
            values["soc_fraction" if soc.unit else "soc_percent" if "%" in soc.heading else "soc"] = soc.values(table)
        rows, updates = np.column_stack([self._seconds(table), *values.values()]).tolist(), []
        for time_s, *readings in rows:
            if math.isnan(time_s):
                self.ignore("a row with no time")
                continue
            updates.append(Update(time_s, dict(zip(values, readings, strict=True)), self._opens))
            self._opens = False
        return updates

    def _seconds(self, table: Table) -> Floats:
        """The row before is read along, for it may be what tells the day from the month."""
        both = replace(table, frame=self._before.frame.vstack(table.frame)) if self._before else table
        times = clock_of(self.describe, both, self._columns, self._hints).times
        self._before, seconds = replace(table, frame=table.frame.tail(1)), times.seconds.copy()
        if len(both) > len(table) and np.isfinite(seconds[0] + self._last_s):
            self._added_s = self._last_s - seconds[0]
        if times.period_s:
            seconds += times.period_s * np.cumsum(
                np.diff(seconds, prepend=seconds[0]) < -min(SET_BACK_S, times.period_s / 2)
            )
        self._last_s = seconds[-1] + self._added_s
        return seconds[-len(table) :] + self._added_s
