"""One pack in the views of the whole fleet."""

import re
import time
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

from pydantic import BaseModel, Field

from cellgauge.alerts.episodes import CRITICAL
from cellgauge.messages import Headline
from cellgauge_cloud.api.bodies import Status
from cellgauge_cloud.api.context import Context
from cellgauge_cloud.api.describing import basis_of, shared_figures
from cellgauge_cloud.live import Unparsed
from cellgauge_store.database import AnyRow

STATUSES: tuple[Status, ...] = ("offline", "stale", "live")
"""Worst first."""


class PackBrief(BaseModel):
    """A pack in the stream of the fleet."""

    id: str
    name: str | None
    tags: list[str]
    status: Status
    has_agent: bool = Field(description="False for a pack that is known only from imported logs.")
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


@dataclass(frozen=True)
class Entry:
    """A pack's brief, with the stored row, active alerts and live state's hash from which it was made."""

    brief: PackBrief
    row: AnyRow
    raised: Sequence[AnyRow]
    live_hash: int
    has_live_time: bool
    """Whether `heard_at` is the live state's, and not the stored one."""

    @cached_property
    def json(self) -> str:
        """The brief as JSON."""
        return self.brief.model_dump_json()

    @cached_property
    def text(self) -> str:
        """The words that a search matches, without case or accents."""
        pack = self.brief
        words = pack.id, pack.name, pack.cell_type, pack.status, pack.severity, *pack.tags, *pack.alerts
        return folded(" ".join(filter(None, words)))

    @cached_property
    def rank(self) -> tuple[int, float, str]:
        """The sort key that puts the worst pack first: by alerts, then status, then SOH, then name."""
        pack = self.brief
        status = pack.status if pack.has_agent else "live"  # no agent is missing
        urgency = 0 if pack.severity == "critical" else 1 if pack.severity else 2 + STATUSES.index(status)
        return urgency, 9 if pack.soh is None else pack.soh, _in_natural_order(pack.name or pack.id)


def entry_of(
    service: Context, row: AnyRow, tags: list[str], kept: Unparsed, raised: Sequence[AnyRow], last: Entry | None
) -> Entry:
    """Build a pack's entry, or return `last` if nothing that it shows can have changed."""
    if last and last.row is row and (last.live_hash, last.raised, last.brief.tags) == (hash(kept), raised, tags):
        age_s = time.time() - (last.brief.heard_at or 0)
        if last.brief.status != "live" or age_s <= service.settings.stale_s:
            return last
    live = kept.parsed(Headline)
    fields = shared_figures(service, row, live, raised)
    fields |= {"true_soc": live.truth.soc, "true_soh": live.truth.soh} if live.truth else {}
    fields["severity"] = (
        "critical" if CRITICAL.intersection(fields["alerts"]) else "warning" if fields["alerts"] else None
    )
    fields["soh_note"] = basis_of(row, None).note if fields["soh"] is None else None
    fields |= {"name": row.name, "tags": tags, "heard_at": live.heard_at or row.heard_at}
    fields["has_agent"] = bool(live.online or live.state or fields["heard_at"] or "offline" in fields["alerts"])
    return Entry(PackBrief.model_validate(fields), row, raised, hash(kept), live.heard_at is not None)


def folded(text: str) -> str:
    """The text without case or accents, for searching and sorting."""
    if text.isascii():
        return text.lower()
    return "".join(each for each in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(each))


@lru_cache(2**17)
def _in_natural_order(name: str) -> str:
    """A sort key that puts bus-2 before bus-10."""
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), folded(name))
