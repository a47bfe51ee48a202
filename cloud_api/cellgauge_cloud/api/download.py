"""The routes that give a pack's history, health and cycles as CSV and Parquet."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Depends, Query

from cellgauge_cloud.api.context import Pack, Service
from cellgauge_cloud.api.exports import cycles_table, health_table, history_table
from cellgauge_cloud.api.history import LAST_AT, Moment
from cellgauge_cloud.api.table_files import Csv, Parquet, Table, as_csv, as_parquet

Cells = Annotated[bool, Query(description="Also give columns for each cell.")]

router = APIRouter(tags=["packs"])
_spooler = ThreadPoolExecutor(1, "parquet")
"""Parquet files are made one at a time, which bounds their memory and leaves the other routes their threads."""


def _history(service: Service, pack: Pack, since: Moment = 0, until: Moment = LAST_AT, cells: Cells = False) -> Table:
    return history_table(service.store, pack.id, (since, until), cells)


def _health(
    service: Service,
    pack: Pack,
    cells: Cells = True,
    superseded: Annotated[bool, Query(description="Also those computed again, or of an earlier battery.")] = False,
) -> Table:
    return health_table(service.store, pack, cells, superseded)


async def _spooled(table: Table) -> Parquet:
    return await asyncio.wrap_future(_spooler.submit(as_parquet, table))


@router.get("/packs/{pack_id}/history.csv", response_class=Csv)
async def download_history(table: Annotated[Table, Depends(_history)]) -> Csv:
    """Every stored point of the pack's history, oldest first."""
    return as_csv(table)


@router.get("/packs/{pack_id}/history.parquet", response_class=Parquet)
async def download_history_as_parquet(table: Annotated[Table, Depends(_history)]) -> Parquet:
    """The columns of `history.csv`, with their types."""
    return await _spooled(table)


@router.get("/packs/{pack_id}/soh.csv", response_class=Csv)
async def download_health(table: Annotated[Table, Depends(_health)]) -> Csv:
    """The pack's health and each cell's, at each capacity revision."""
    return as_csv(table)


@router.get("/packs/{pack_id}/soh.parquet", response_class=Parquet)
async def download_health_as_parquet(table: Annotated[Table, Depends(_health)]) -> Parquet:
    """The columns of `soh.csv`, with their types."""
    return await _spooled(table)


@router.get("/packs/{pack_id}/cycles.csv", response_class=Csv)
async def download_cycles(service: Service, pack: Pack) -> Csv:
    """All of its cycles. Text that a spreadsheet would take for a formula has an apostrophe put before it."""
    return as_csv(cycles_table(service.store, pack.id, received_at=float))


@router.get("/packs/{pack_id}/cycles.parquet", response_class=Parquet)
async def download_cycles_as_parquet(service: Service, pack: Pack) -> Parquet:
    """The columns of `cycles.csv`, with their types. Here `received_at` is a timestamp."""
    return await _spooled(cycles_table(service.store, pack.id, received_at=datetime))
