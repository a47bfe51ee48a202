"""The routes that import old logs, follow them, and withdraw them."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated, Any, Literal

from fastapi import APIRouter, FastAPI, HTTPException, Path, Query, Request
from fastapi.concurrency import run_in_threadpool
from pydantic import BaseModel, Field
from sqlalchemy import Connection
from starlette.requests import ClientDisconnect

from cellgauge.cell.catalogue import shipped_cells
from cellgauge.errors import CellgaugeError, choices
from cellgauge.messages import PACK_ID_PATTERN, Headline
from cellgauge.pack_spec import PackSpec
from cellgauge_cloud.api.bodies import Items, Problem
from cellgauge_cloud.api.context import Context, PageByAge, Service, cut
from cellgauge_cloud.importing.documents import MAX_FILES, MAX_LISTING_BYTES, Options, Order, Result, Words
from cellgauge_cloud.importing.importer import INTERRUPTED, MOST_WAITING, SILENT_S, Importer
from cellgauge_cloud.importing.receiving import receive
from cellgauge_cloud.importing.storing import RETIRED
from cellgauge_store import amendments, events, imports, installations, packs, specs
from cellgauge_store.database import AnyRow, lock

MOST_UNPACKED_TIMES = 10
"""No file that the reader writes may exceed this multiple of the upload limit."""
LEAST_UNPACKED_BYTES = 200_000_000
"""The floor of that limit on a written file, in bytes."""

PackId = Annotated[str, Path(pattern=PACK_ID_PATTERN, examples=["pack-01"])]
ImportId = Annotated[int, Path(ge=1, lt=2**63)]
_REFUSALS: dict[int | str, Any] = {status: {"model": Problem} for status in (409, 413)}
_RAW = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}


class UploadOptions(Options):
    """The query of an upload."""

    name: Words | None = Field(None, description="The file's name, if the body is a single file.")


class Proposal(Options):
    """The query of a check: an upload's options and size, without its files."""

    size: int = Field(0, ge=0, le=10**18, description="The bytes of all the files.")
    has_cell_file: bool = False


class Terms(BaseModel):
    """The limits of an upload, and the cells that it may name."""

    max_bytes: int
    max_files: int
    cells: list[str] = Field(description="What `cell` may be.")


class Accepted(BaseModel):
    """The reply to a check that passed. `new_pack` is whether the import would give the pack its spec."""

    new_pack: bool


class ImportBody(BaseModel):
    """An import's progress, and its result or problem. `weighing` is the estimation of SOH from its cycles."""

    id: int
    pack_id: str
    files: list[str]
    began_at: float
    state: Literal["waiting", "reading", "weighing", "done", "failed", "withdrawn"]
    progress: float = Field(description="Of `reading` or `weighing`, from 0 to 1.")
    problem: str | None = Field(description="Why it failed. Nothing of it was stored.")
    result: Result | None


@asynccontextmanager
async def _importing(app: FastAPI) -> AsyncIterator[None]:
    """Run the importer for the application's lifespan. With TLS two servers start it, and only the first counts."""
    if hasattr(app.state, "importer"):
        yield
        return
    service: Context = app.state.context
    importer = app.state.importer = Importer(service.store, service.settings.data_dir, service.wake_worker)
    importer.start()
    try:
        yield
    finally:
        await asyncio.to_thread(importer.close)


router = APIRouter(tags=["imports"], lifespan=_importing)


@router.get("/import-terms")
def get_import_terms(service: Service) -> Terms:
    """The limits of an upload, and the cells that it may name."""
    return Terms(max_bytes=_max_bytes(service), max_files=MAX_FILES, cells=shipped_cells())


@router.post("/packs/{pack_id}/import-checks", responses=_REFUSALS)
def check_import(request: Request, service: Service, pack_id: PackId, given: Annotated[Proposal, Query()]) -> Accepted:
    """Check an upload's options and size before sending it. It fails as the upload would, and changes nothing."""
    spec = _admit(request, service, pack_id, given.size)
    _check(given, spec, given.has_cell_file)
    return Accepted(new_pack=spec is None)


@router.post(
    "/packs/{pack_id}/imports", status_code=202, responses=_REFUSALS, openapi_extra={"requestBody": {"content": _RAW}}
)
async def import_logs(
    request: Request, service: Service, pack_id: PackId, given: Annotated[UploadOptions, Query()]
) -> ImportBody:
    """Add old logs to a pack's record, or make a new pack of them. Follow it at `/imports/{import_id}`.

    The body is the file that `name` names. Without `name` it is a line of JSON, `{"files": [{"name": "a.csv", "size":
    123}]}`, and then each file's bytes. That line may also give the text of a `cell_file`.
    """
    importer: Importer = request.app.state.importer
    length = int(request.headers.get("content-length", 0))
    spec = await run_in_threadpool(_admit, request, service, pack_id, length, 0 if given.name else MAX_LISTING_BYTES)
    if given.name:
        _check(given, spec, False)
    upload = None
    try:
        listing = await receive(request.stream(), length, given.name, upload := importer.open_upload())
        _check_size(service, sum(each.size for each in listing.files))
        _check(given, spec, listing.cell_file is not None)
        order = Order(
            options=Options(**given.model_dump(exclude={"name"})),
            files=listing.files,
            spec=spec,
            most_unpacked_bytes=max(MOST_UNPACKED_TIMES * _max_bytes(service), LEAST_UNPACKED_BYTES),
        )
        import_id = await run_in_threadpool(importer.submit, pack_id, upload, order)
    except CellgaugeError as error:
        raise HTTPException(422, str(error)) from None
    except ClientDisconnect:
        raise HTTPException(422, "The upload ended early.") from None
    except OSError as error:
        raise HTTPException(503, f"The upload cannot be kept in the cloud's data folder: {error.strerror}.") from None
    finally:
        if upload:
            importer.discard(upload)
    return await run_in_threadpool(get_import, service, import_id)


@router.get("/imports")
def list_imports(
    service: Service, page: PageByAge, pack: Annotated[str | None, Query(pattern=PACK_ID_PATTERN)] = None
) -> Items[ImportBody]:
    """Every import, or one pack's. Those that failed are kept for a week."""
    with service.store.reading() as connection:
        rows, cursor = cut(imports.listed(connection, pack, page), page, "id")
        return Items(items=[_body(connection, row) for row in rows], next=cursor)


@router.get("/imports/{import_id}")
def get_import(service: Service, import_id: ImportId) -> ImportBody:
    """How far an import has come, and what came of it."""
    with service.store.reading() as connection:
        return _body(connection, _found(connection, import_id))


@router.delete("/imports/{import_id}")
def withdraw_import(service: Service, import_id: ImportId) -> ImportBody:
    """Stop an import, or take out the cycles that it added. The pack's health is computed again without them."""
    with service.store.writing() as connection:
        lock(connection, f"importing {_found(connection, import_id).pack_id}")
        row = _found(connection, import_id)
        if row.state == "stored":
            packs.lock_pack(connection, row.pack_id)
        if row.state != "failed" and (count := imports.withdraw(connection, row)):
            amendments.void_capacity(connection, row.pack_id)
            installations.recompute(connection, row.pack_id, reissue=True)
            events.note(connection, row.pack_id, "import-withdrawn", files=row.files, cycles=count)
    service.wake_worker()
    return get_import(service, import_id)


def _max_bytes(service: Context) -> int:
    return int(service.settings.import_mb * 1e6)


def _check_size(service: Context, size: int, allowance: int = 0) -> None:
    if size > _max_bytes(service) + allowance:
        raise HTTPException(
            413,
            f"An import may have {service.settings.import_mb:g} MB, and this has {size / 1e6:,.1f}."
            " Pack the logs with gzip, import them in parts, or raise CELLGAUGE_IMPORT_MB.",
        )


def _admit(request: Request, service: Context, pack_id: str, size: int, allowance: int = 0) -> PackSpec | None:
    """Refuse an upload for its size, a retired pack or a full queue.

    Returns the pack's spec, or None if it has none.
    """
    _check_size(service, size, allowance)
    with service.store.reading() as connection:
        pack = packs.find(connection, pack_id)
    if pack and pack.retired_at is not None:
        raise HTTPException(409, RETIRED)
    if request.app.state.importer.is_full:
        raise HTTPException(429, f"{MOST_WAITING} imports are waiting. Try again later.", {"Retry-After": "10"})
    if not (pack and pack.cells):
        return None
    spec = specs.spec_of(pack)
    if not pack.spec and (state := service.live.get([pack_id], Headline)[0].state) and state.sensed and state.series:
        return spec.model_copy(update={"sensed": state.sensed, "series": state.series})
    return spec


def _check(options: Options, spec: PackSpec | None, has_cell_file: bool) -> None:
    """Refuse options that contradict the pack. `cell` must be a shipped name, so no file on the server is opened."""
    try:
        if not spec and options.cell and options.cell.lower() not in shipped_cells():
            raise CellgaugeError(f"There is no cell {options.cell!r}. {choices(options.cell, shipped_cells())}")
        options.check_against(spec, has_cell_file)
    except CellgaugeError as error:
        raise HTTPException(422, str(error)) from None


def _found(connection: Connection, import_id: int) -> AnyRow:
    if (row := imports.find(connection, import_id)) is None:
        raise HTTPException(404, f"There is no import {import_id}.")
    return row


def _body(connection: Connection, row: AnyRow) -> ImportBody:
    state, progress, outcome = row.state, row.progress, row.outcome or {}
    if state in imports.UNFINISHED and time.time() - row.changed_at > SILENT_S:
        state, outcome = "failed", {"problem": INTERRUPTED}
    elif state == "stored":
        left = imports.unweighed(connection, row) if outcome["added"] else None
        state, progress = ("done", 1) if left is None else ("weighing", 1 - left / outcome["added"])
    return ImportBody(
        **{name: getattr(row, name) for name in ("id", "pack_id", "files", "began_at")},
        state=state,
        progress=progress,
        problem=outcome.get("problem"),
        result=Result(**outcome) if "added" in outcome else None,
    )
