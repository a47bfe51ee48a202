"""The fleet's SOH against its throughput, by cell type."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Literal

import numpy as np
from pydantic import BaseModel, Field

from cellgauge.health.outliers import MIN_PACKS, FleetTrend, fleet_trend
from cellgauge_cloud.api.briefs import Entry
from cellgauge_cloud.api.census import Census
from cellgauge_store import installations
from cellgauge_store.database import Store

MOST_EXAMINED = 50
"""How many of a cell type's worst outliers have their own history read."""

Finding = Literal["fading", "low", "high"]


class AgeingPack(BaseModel):
    """One pack's SOH and throughput, compared with the trend of its cell type."""

    id: str
    name: str | None
    equivalent_full_cycles: float = Field(description="Of the battery now in the pack, since it was first heard.")
    soh: float
    soh_std: float
    expected_soh: float | None = Field(description="The trend at this throughput.")
    outlier: Finding | None = Field(
        description="`fading` is below the trend, and has lost more than the others since it was first heard. `low` is"
        " below it, which earlier use may explain. `high` is above it, as a pack is whose rating is too small."
    )


class TrendPoint(BaseModel):
    """A point on a cell type's trend of SOH against throughput."""

    equivalent_full_cycles: float
    soh: float
    low: float = Field(description="A pack of typical uncertainty is no outlier from `low` to `high`.")
    high: float


class CellTypeAgeing(BaseModel):
    """The packs of one cell type, with their trend and outliers."""

    cell_type: str
    count: int = Field(description="Of its packs whose SOH is known.")
    outliers: int
    trend: list[TrendPoint] = Field(description=f"Empty for fewer than {MIN_PACKS} packs, and then none is judged.")
    packs: list[AgeingPack] = Field(description="The outliers, furthest first, and then the others by throughput.")


class Ageing(BaseModel):
    """The ageing of the fleet, by cell type."""

    cell_types: list[CellTypeAgeing] = Field(description="The commonest first.")
    unknown: int = Field(description="Packs that are left out, because the cloud has no SOH for them.")


def ageing_of(store: Store, census: Census, limit: int) -> Ageing:
    """Fit each cell type's trend and find its outliers, listing up to `limit` packs of each type."""
    by_type: dict[str, list[Entry]] = defaultdict(list)
    for entry in census.entries.values():
        if entry.brief.soh_std is not None:
            by_type[entry.row.cell_type].append(entry)
    names = sorted(by_type, key=lambda name: (-len(by_type[name]), name))
    found = [_of_cell_type(store, name, by_type[name], limit) for name in names]
    return Ageing(cell_types=found, unknown=len(census.entries) - sum(each.count for each in found))


def _of_cell_type(store: Store, cell_type: str, entries: Sequence[Entry], limit: int) -> CellTypeAgeing:
    cycles, soh, soh_std = np.array([(each.row.cycles, each.brief.soh, each.brief.soh_std) for each in entries]).T
    trend, findings = fleet_trend(cycles, soh, soh_std), dict[int, Finding]()
    if trend:
        furthest = np.argsort(-np.abs(trend.z_score), kind="stable")[: trend.outlying.sum()].tolist()
        findings = {n: "high" if trend.z_score[n] > 0 else "low" for n in furthest}
        for n in [n for n in furthest if findings[n] == "low"][:MOST_EXAMINED]:
            findings[n] = "fading" if _loses_faster(store, entries[n], trend) else "low"
    others = [n for n in np.argsort(cycles, kind="stable").tolist() if n not in findings]
    room = min(max(limit - len(findings), 0), len(others))
    shown = [*list(findings)[:limit], *(others[round(at)] for at in np.linspace(0, len(others) - 1, room))]
    packs = [
        AgeingPack(
            id=entries[n].brief.id,
            name=entries[n].brief.name,
            equivalent_full_cycles=round(cycles[n], 2),
            soh=soh[n],
            soh_std=soh_std[n],
            expected_soh=round(trend.expected[n], 5) if trend else None,
            outlier=findings.get(n),
        )
        for n in shown
    ]
    return CellTypeAgeing(
        cell_type=cell_type, count=len(entries), outliers=len(findings), trend=_corners(trend), packs=packs
    )


def _loses_faster(store: Store, entry: Entry, trend: FleetTrend) -> bool:
    with store.reading() as connection:
        tracker = installations.shown_tracker(connection, entry.row)
    return bool(tracker and trend.loses_faster(tracker.history))


def _corners(trend: FleetTrend | None) -> list[TrendPoint]:
    if not trend:
        return []
    rows = np.column_stack([trend.cycles, trend.soh, trend.soh - trend.tolerance, trend.soh + trend.tolerance]).round(5)
    return [TrendPoint(equivalent_full_cycles=at, soh=soh, low=low, high=high) for at, soh, low, high in rows.tolist()]
