"""A snapshot of the fleet, and the totals that follow from it. It never changes, so requests can share it."""

import heapq
import time
from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from operator import attrgetter
from statistics import fmean

from pydantic import BaseModel, Field

from cellgauge_cloud.api.alert_bodies import alert_body
from cellgauge_cloud.api.briefs import Entry, PackBrief
from cellgauge_cloud.api.context import MAX_PAGE

SIMULATED_SHOWN = 8
"""Simulated packs listed in the overview."""


class FleetBody(BaseModel):
    """Totals over the packs in service."""

    packs: int
    online: int
    cells: int
    mean_soc: float | None
    mean_soh: float | None
    lowest_soh: float | None
    weakest_pack: str | None
    alerts: int = Field(description="Active ones.")
    age_s: float = Field(0, description="The age of the oldest pack's figures. It grows with the fleet.")


class Overview(FleetBody):
    """The totals above the dashboard's table. Each mapping counts packs."""

    statuses: dict[str, int] = Field(description="Of the packs that have an agent.")
    severities: dict[str, int]
    alert_names: dict[str, int]
    tags: dict[str, int]
    live_soc: float | None = Field(description="The mean of the live packs.")
    soh_known: int
    weakest_name: str | None
    simulated: list[PackBrief] = Field(description="The first few packs that have a simulator's truth.")


class Census:
    """Every pack's entry at one moment, by pack id."""

    def __init__(self, entries: Mapping[str, Entry], read_s: float) -> None:
        """`read_s` is the monotonic time at which the oldest entry was last checked."""
        self.entries, self.read_s = entries, read_s
        self._briefs = packs = [entry.brief for entry in entries.values()]
        soc = [pack.soc for pack in packs if pack.soc is not None]
        self._soh = soh = {pack.id: pack.soh for pack in packs if pack.soh is not None}
        self._totals = FleetBody(
            packs=len(packs),
            online=sum(pack.status != "offline" for pack in packs),
            cells=sum(pack.series or 0 for pack in packs),
            mean_soc=round(fmean(soc), 5) if soc else None,
            mean_soh=round(fmean(soh.values()), 5) if soh else None,
            lowest_soh=min(soh.values(), default=None),
            weakest_pack=min(soh, key=soh.__getitem__, default=None),
            alerts=sum(len(entry.raised) for entry in entries.values()),
        )

    @property
    def age_s(self) -> float:
        """Seconds since the oldest entry was checked."""
        return round(time.monotonic() - self.read_s, 1)

    def totals(self) -> FleetBody:
        """The fleet's totals, with their present age."""
        return self._totals.model_copy(update={"age_s": self.age_s})

    def overview(self) -> Overview:
        """The totals and counts above the dashboard's table, with their present age."""
        return self._overview.model_copy(update={"age_s": self.age_s})

    @cached_property
    def worst_first(self) -> list[Entry]:
        """The entries, sorted by `Entry.rank`."""
        return sorted(self.entries.values(), key=attrgetter("rank"))

    @cached_property
    def alerts_json(self) -> str:
        """The newest MAX_PAGE active alerts as a JSON array, oldest first."""
        active = (row for entry in self.entries.values() for row in entry.raised)
        newest = heapq.nlargest(MAX_PAGE, active, key=attrgetter("id"))
        return f"[{','.join(alert_body(row).model_dump_json() for row in reversed(newest))}]"

    @cached_property
    def _overview(self) -> Overview:
        packs, weakest = self._briefs, self._totals.weakest_pack
        live_soc = [pack.soc for pack in packs if pack.status == "live" and pack.soc is not None]
        simulated = (pack for pack in packs if pack.true_soc is not None)
        return Overview(
            **vars(self._totals),
            statuses=Counter(pack.status for pack in packs if pack.has_agent),
            severities=Counter(pack.severity for pack in packs if pack.severity),
            alert_names=Counter(name for pack in packs for name in pack.alerts),
            tags=dict(Counter(tag for pack in packs for tag in pack.tags).most_common(MAX_PAGE)),
            live_soc=round(fmean(live_soc), 5) if live_soc else None,
            soh_known=len(self._soh),
            weakest_name=self.entries[weakest].brief.name if weakest else None,
            simulated=heapq.nsmallest(SIMULATED_SHOWN, simulated, key=attrgetter("id")),
        )
