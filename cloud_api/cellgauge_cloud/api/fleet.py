"""The fleet as a whole."""

from collections.abc import Sequence
from statistics import fmean

from fastapi import APIRouter
from pydantic import BaseModel, Field

from cellgauge.alerts.episodes import CRITICAL
from cellgauge.messages import Headline
from cellgauge_cloud.api.bodies import Status
from cellgauge_cloud.api.context import Context, Service
from cellgauge_cloud.api.describing import basis_of, by_pack, shared_figures
from cellgauge_cloud.live import Live
from cellgauge_store import alerts, roster
from cellgauge_store.database import AnyRow

router = APIRouter(tags=["packs"])


class PackBrief(BaseModel):
    """A pack in the stream of the fleet."""

    id: str
    status: Status
    heard_at: float | None
    cell_type: str | None
    cells: int | None
    series: int | None = None
    soc: float | None = None
    soc_std: float | None = None
    current_a: float | None = None
    soh: float | None = None
    soh_std: float | None = None
    soh_note: str | None = Field(description="Why `soh` is null, and what would settle it.")
    capacity_revision: int | None = None
    alerts: list[str]
    severity: str | None
    true_soc: float | None = None
    true_soh: float | None = None


class FleetBody(BaseModel):
    packs: int
    online: int
    cells: int
    mean_soc: float | None
    mean_soh: float | None
    lowest_soh: float | None
    weakest_pack: str | None
    alerts: int = Field(description="Active ones.")


@router.get("/fleet")
def get_fleet(service: Service) -> FleetBody:
    """The fleet in a few numbers."""
    bodies, active = briefs(service)
    soc = [body.soc for body in bodies if body.soc is not None]
    soh = {body.id: body.soh for body in bodies if body.soh is not None}
    return FleetBody(
        packs=len(bodies),
        online=sum(body.status != "offline" for body in bodies),
        cells=sum(body.series or 0 for body in bodies),
        mean_soc=round(fmean(soc), 5) if soc else None,
        mean_soh=round(fmean(soh.values()), 5) if soh else None,
        lowest_soh=min(soh.values(), default=None),
        weakest_pack=min(soh, key=soh.__getitem__, default=None),
        alerts=len(active),
    )


def briefs(service: Context) -> tuple[list[PackBrief], Sequence[AnyRow]]:
    """Every pack, and the active alerts."""
    with service.store.reading() as connection:
        rows, active = roster.all_in_brief(connection), alerts.active(connection)
    raised, lives = by_pack(active), service.live.get([row.id for row in rows], Headline)
    return [_brief(service, row, live, raised[row.id]) for row, live in zip(rows, lives, strict=True)], active


def _brief(service: Context, pack: AnyRow, live: Live[Headline], raised: Sequence[AnyRow]) -> PackBrief:
    fields = shared_figures(service, pack, live, raised)
    fields |= {"true_soc": live.truth.soc, "true_soh": live.truth.soh} if live.truth else {}
    severity = "critical" if CRITICAL.intersection(fields["alerts"]) else "warning" if fields["alerts"] else None
    soh_note = basis_of(pack, None).note if fields["soh"] is None else None
    return PackBrief(heard_at=live.heard_at or pack.heard_at, severity=severity, soh_note=soh_note, **fields)
