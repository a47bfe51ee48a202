"""A pack's cycles as CSV."""

import csv
import io
from collections.abc import Iterable, Iterator

from fastapi import APIRouter
from fastapi.responses import StreamingResponse

from cellgauge_cloud.api.bodies import CycleBody
from cellgauge_cloud.api.context import MAX_PAGE, Pack, Service
from cellgauge_store import cycles
from cellgauge_store.database import Store
from cellgauge_store.paging import Page

COLUMNS = ["pack", *CycleBody.model_fields]

router = APIRouter(tags=["packs"])


class _Csv(StreamingResponse):
    media_type = "text/csv"


@router.get("/packs/{pack_id}/cycles.csv", response_class=_Csv)
def download_cycles(service: Service, pack: Pack) -> _Csv:
    """All of its cycles. Text that a spreadsheet would take for a formula has an apostrophe put before it."""
    return _Csv(
        _parts(service.store, pack.id), headers={"Content-Disposition": f'attachment; filename="{pack.id}-cycles.csv"'}
    )


def _parts(store: Store, pack_id: str) -> Iterator[str]:
    yield _lines([COLUMNS])
    page = Page(MAX_PAGE)
    while True:
        with store.reading() as connection:
            rows = cycles.listed(connection, pack_id, page)
        if not rows:
            return
        whole = (row.figures | {"pack": pack_id, "received_at": row.received_at, "note": row.note} for row in rows)
        yield _lines([_as_text(each.get(name)) for name in COLUMNS] for each in whole)
        page = Page(MAX_PAGE, rows[-1].id)


def _lines(rows: Iterable[Iterable[object]]) -> str:
    """Text is always quoted, so that a spreadsheet which splits at semicolons does not split it."""
    csv.writer(text := io.StringIO(), quoting=csv.QUOTE_NONNUMERIC).writerows(rows)
    return text.getvalue()


def _as_text(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value
