"""A pack's history, health and cycles as tables to download."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import datetime
from itertools import groupby
from math import isnan
from typing import Any

from sqlalchemy import Connection

from cellgauge.signals.samples import EXTREMES, Sensed
from cellgauge_cloud.api.bodies import CycleBody
from cellgauge_cloud.api.describing import weakest
from cellgauge_cloud.api.table_files import Columns, Row, Table, rows_at_once
from cellgauge_store import cell_history, cell_readings, cycles, history, issued
from cellgauge_store.cell_readings import Layout
from cellgauge_store.database import AnyRow, Store
from cellgauge_store.paging import Page
from cellgauge_store.placing import DATED_S, LAST_DATE_S
from cellgauge_store.tables.readings import RANGED

REVISIONS_AT_ONCE = 100
"""Capacity revisions read in one query."""

HISTORY: Columns = {
    "pack": str,
    "at": datetime,
    **dict.fromkeys((*history.FIGURES, "temperature_c"), float),
    **{f"{end}_{name}": float for name in RANGED for end in ("min", "max")},
    "capacity_revision": int,
}
CELL_HISTORY: Columns = {"v": float, "soc": float, "temperature_c": float, "temperature_estimated": bool}
HEALTH: Columns = {
    "pack": str,
    "revision": int,
    "issued_at": datetime,
    "time": datetime,
    **dict.fromkeys(("time_s", "soh", "soh_std", "capacity_ah", "resistance_growth"), float),
    "superseded": bool,
    "model_version": str,
    "sources": str,
}
CELL_HEALTH: Columns = dict.fromkeys(("soh", "capacity_ah", "capacity_std_ah", "resistance_growth"), float)
CYCLES: Columns = {"pack": str} | {
    name: float if field.annotation is float else str for name, field in CycleBody.model_fields.items()
}


def history_table(store: Store, pack_id: str, span: tuple[int, int], with_cells: bool) -> Table:
    """A pack's stored points within `span`, a pair of Unix times. Rows are read as the table is consumed."""
    with store.reading() as connection:
        layouts = cell_history.layouts(connection, pack_id, span) if with_cells else []
    columns = {**HISTORY, **_cell_columns(layouts, CELL_HISTORY)}

    def read(connection: Connection, page: Page) -> Sequence[AnyRow]:
        return history.listed(connection, pack_id, page, span, 1, with_cells)

    def blocks() -> Iterator[list[Row]]:
        for rows in _pages(store, read, "at", rows_at_once(columns)):
            cells = _readings([row.cells for row in rows]) if with_cells else ({} for _ in rows)
            yield [{"pack": pack_id} | row._asdict() | each for row, each in zip(rows, cells, strict=True)]

    return Table(f"{pack_id}-history", columns, blocks())


def health_table(store: Store, pack: AnyRow, with_cells: bool, superseded: bool) -> Table:
    """A pack's health at each capacity revision; with `superseded`, at the superseded ones too."""

    def read(connection: Connection, page: Page) -> Sequence[AnyRow]:
        return issued.revisions(connection, pack.id, page, 1, 0 if superseded else pack.superseded_revision)

    def pages() -> Iterator[Sequence[AnyRow]]:
        return _pages(store, read, "revision", REVISIONS_AT_ONCE)

    counts = {len(row.capacity["cells"]["soh"]) for rows in pages() for row in rows} if with_cells else set()
    columns = {**HEALTH, **_cell_columns([Layout(pack.sensed, count) for count in counts], CELL_HEALTH)}
    return Table(f"{pack.id}-soh", columns, ([_health(pack, row) for row in rows] for rows in pages()))


def cycles_table(store: Store, pack_id: str, received_at: type) -> Table:
    """A pack's cycles. `received_at` is the type of that column: float or datetime."""
    pages = _pages(store, lambda connection, page: cycles.listed(connection, pack_id, page), "id", rows_at_once(CYCLES))
    blocks = (
        [row.figures | {"pack": pack_id, "received_at": row.received_at, "note": row.note} for row in rows]
        for rows in pages
    )
    return Table(f"{pack_id}-cycles", {**CYCLES, "received_at": received_at}, blocks)


def _pages(
    store: Store, read: Callable[[Connection, Page], Sequence[AnyRow]], key: str, size: int
) -> Iterator[Sequence[AnyRow]]:
    """Yield the pages that `read` gives. No connection is held between pages, so a slow client blocks nobody."""
    page = Page(size)
    while True:
        with store.reading() as connection:
            rows = read(connection, page)
        if not rows:
            return
        yield rows
        page = Page(size, getattr(rows[-1], key))


def _cell_names(sensed: Sensed | None, count: int) -> list[str]:
    if (sensed, count) in (("extremes", len(EXTREMES)), ("string", 1)):
        return [f"{label}_cell" for label in EXTREMES[:count]]
    return [f"cell{n:02}" for n in range(1, count + 1)]


def _cell_columns(layouts: Iterable[Layout], measures: Columns) -> Columns:
    """A column for each measure of every cell that any of the layouts has."""
    ordered = sorted(layouts, key=lambda layout: (layout.sensed in ("extremes", "string"), layout.cells))
    names = dict.fromkeys(name for layout in ordered for name in _cell_names(*layout))
    return {f"{name}_{measure}": kind for measure, kind in measures.items() for name in names}


def _readings(points: Sequence[bytes | None]) -> Iterator[dict[str, Any]]:
    for layout, run in groupby(points, lambda packed: cell_readings.layout_of(packed) if packed else None):
        if not layout:
            yield from ({} for _ in run)
            continue
        values, estimated = cell_readings.decode([packed for packed in run if packed], layout.cells)
        names = list(_cell_columns([layout], CELL_HISTORY))
        for numbers, flags in zip(values.reshape(len(values), -1).tolist(), estimated.tolist(), strict=True):
            yield {name: value for name, value in zip(names, numbers + flags, strict=True) if not isnan(value)}


def _health(pack: AnyRow, row: AnyRow) -> Row:
    cells, time_s = row.capacity["cells"], row.capacity.get("time_s")
    figures = row.capacity | weakest(row.capacity) | {"pack": pack.id, "issued_at": row.issued_at}
    figures |= {
        "time": time_s if time_s and DATED_S < time_s < LAST_DATE_S else None,
        "capacity_ah": min(cells["capacity_ah"]),
        "superseded": row.revision <= pack.superseded_revision,
        "sources": " ".join(row.capacity["sources"]),
    }
    names = _cell_names(pack.sensed, len(cells["soh"]))
    return figures | {
        f"{name}_{measure}": value
        for measure in CELL_HEALTH
        for name, value in zip(names, cells.get(measure) or (), strict=False)
    }
