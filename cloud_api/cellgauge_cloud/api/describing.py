"""Putting a pack's stored row, its live state and its alerts together."""

import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from cellgauge.health.track import PRIOR_STD
from cellgauge.messages import Headline, HealthBasis, State
from cellgauge.signals.samples import EXTREMES, Sensed
from cellgauge_cloud.api.alert_bodies import alert_body
from cellgauge_cloud.api.bodies import CellBody, PackBody, PackNow, Status
from cellgauge_cloud.api.context import Context
from cellgauge_cloud.live import Live
from cellgauge_store import alerts, amendments, packs
from cellgauge_store.database import AnyRow

NO_CYCLE = HealthBasis(
    known=False,
    note="SOH is not known yet: it takes a charge or a discharge. Use the pack as usual, or record a capacity test.",
)
UNKNOWN_SOH_STD = 0.95 * PRIOR_STD
"""A cell's SOH is null unless its capacity std, as a fraction of the rating, is below this.

A cell that is new, or was left out of a test, has only the prior. The factor is a chosen margin, not a fitted one.
"""
AGENTS_OWN = HealthBasis(known=True, note="The pack's agent reports it. The cloud has not worked it out.")


def describe(service: Context, rows: Sequence[AnyRow]) -> list[PackBody]:
    """The reply for each row of `packs.find` or `packs.listed`, with live state, tags and alerts added."""
    ids = [row.id for row in rows]
    with service.store.reading() as connection:
        raised, tags = by_pack(alerts.active(connection, ids)), packs.tags_of(connection, ids)
    lives = zip(rows, service.live.get(ids, State), strict=True)
    return [_body(service, row, live, raised[row.id], tags[row.id]) for row, live in lives]


def describe_now(service: Context, pack_id: str) -> PackNow | None:
    """A pack with its cells, alerts and any simulated truth, for its stream. None for an unknown pack."""
    with service.store.reading() as connection:
        row, raised = packs.find(connection, pack_id), alerts.active(connection, [pack_id])
        tags = packs.tags_of(connection, [pack_id])[pack_id]
    if row is None:
        return None
    (live,) = service.live.get([pack_id], State)
    body = _body(service, row, live, raised, tags)
    return PackNow(pack=body, cells=cells_of(row, live.state), alerts=list(map(alert_body, raised)), truth=live.truth)


def sensing_of(pack: AnyRow, state: Headline | None) -> tuple[Sensed | None, int | None]:
    """Which voltages a pack senses, and its cells in series: from its state, or for an older agent from the store."""
    if state and state.sensed:
        return state.sensed, state.series
    return pack.sensed, pack.series or pack.cells


def cells_of(pack: AnyRow, state: State | None) -> list[CellBody]:
    """Each cell's figures: the live state's, with capacity and SOH from the cloud where it has issued them."""
    count = len(state.cells.soc) if state else pack.cells or 0
    arrays = state.cells.model_dump(exclude_none=True) if state else {}
    if (issued := issued_cells(pack, state)) and len(issued["soh"]) == count:
        arrays |= {name: each for name, each in issued.items() if each}
        most_ah = UNKNOWN_SOH_STD * rating_of(pack, state)
        arrays["soh"] = [
            soh if std < most_ah else None for soh, std in zip(issued["soh"], issued["capacity_std_ah"], strict=True)
        ]
    elif state and _agents_soh(pack, state) is not None and state.rated_ah:
        arrays["soh"] = [round(each_ah / state.rated_ah, 5) for each_ah in state.cells.capacity_ah]
    arrays["cell"], (sensed, _) = range(1, count + 1), sensing_of(pack, state)
    if (sensed, count) == ("extremes", len(EXTREMES)):
        arrays |= {"cell": [None] * count, "label": EXTREMES}
    elif (sensed, count) == ("string", 1):
        arrays["label"] = EXTREMES[:1]
    return [CellBody(**{name: each[n] for name, each in arrays.items()}) for n in range(count)]


def weakest(capacity: Mapping[str, Any]) -> dict[str, Any]:
    """The pack's `soh` and `soh_std`, which are its weakest cell's, and the largest `resistance_growth`."""
    cells = capacity["cells"]
    soh, capacity_ah, std_ah = min(zip(cells["soh"], cells["capacity_ah"], cells["capacity_std_ah"], strict=True))
    std_ah = capacity.get("pack_std_ah") or std_ah
    growth = max((each for each in cells.get("resistance_growth") or [] if each is not None), default=None)
    return {"soh": soh, "soh_std": round(soh * std_ah / capacity_ah, 5), "resistance_growth": growth}


def rating_of(pack: AnyRow, state: Headline | None) -> float:
    """A pack's rating in Ah: the live state's, unless there is none or the owner has corrected the spec."""
    return pack.rated_ah if pack.is_corrected or not (state and state.rated_ah) else state.rated_ah


def issued_cells(pack: AnyRow, state: Headline | None) -> dict[str, Any] | None:
    """The `cells` of the capacity in force. Ampere-hours are what was measured, so SOH follows a corrected rating."""
    if not pack.capacity:
        return None
    cells, rated_ah = pack.capacity["cells"], rating_of(pack, state)
    if abs(cells["capacity_ah"][0] / rated_ah - cells["soh"][0]) < 1e-4:
        return cells
    return cells | {"soh": [round(each_ah / rated_ah, 5) for each_ah in cells["capacity_ah"]]}


def _agents_soh(pack: AnyRow, state: Headline | None) -> float | None:
    """The SOH in the agent's state, unless it only repeats a capacity that the cloud has since withdrawn."""
    withdrawn = state and state.capacity_revision and pack.basis and not pack.basis["known"]
    return state.soh if state and not withdrawn else None


def basis_of(pack: AnyRow, soh: float | None) -> HealthBasis:
    """What a pack's SOH rests on, or why `soh` is None."""
    if pack.basis and pack.basis["known"] == (soh is not None):
        return HealthBasis.model_validate(pack.basis)
    return NO_CYCLE if soh is None else AGENTS_OWN


def by_pack(rows: Sequence[AnyRow]) -> Mapping[str, list[AnyRow]]:
    """Rows grouped by `pack_id`. A pack with no rows gives an empty list."""
    found = defaultdict(list)
    for row in rows:
        found[row.pack_id].append(row)
    return found


def _body(service: Context, pack: AnyRow, live: Live[State], raised: Sequence[AnyRow], tags: list[str]) -> PackBody:
    fields = shared_figures(service, pack, live, raised) | ({"cells": len(live.state.cells.soc)} if live.state else {})
    if pack.capacity:
        fields |= {name: pack.capacity[name] for name in ("model_version", "sources")}
    fields |= {"issued_revision": pack.revision, "superseded_revision": pack.superseded_revision}
    fields |= {"issued_cell_revision": pack.cell_revision or 0, "recomputing": pack.recomputing_at is not None}
    fields |= {"spec": pack.spec, "basis": basis_of(pack, fields["soh"])}
    told = amendments.of(pack)
    fields |= {"name": pack.name, "tags": tags, "retired_at": pack.retired_at, "replaced_at": told.replaced_at}
    fields |= {"corrected": sorted(told.corrections), "equivalent_full_cycles": round(pack.equivalent_full_cycles, 2)}
    fields |= {"alerts": []} if pack.retired_at else {}
    heard_at = live.heard_at or pack.heard_at
    age_s = None if heard_at is None else round(max(time.time() - heard_at, 0), 3)
    return PackBody(online=live.online, age_s=age_s, **fields)


def shared_figures(service: Context, pack: AnyRow, live: Live[Any], raised: Sequence[AnyRow]) -> dict[str, Any]:
    """The fields common to `PackBody` and `PackBrief`. The agent's alerts come from its live state, if any."""
    fields: dict[str, Any] = {"id": pack.id, "cell_type": pack.cell_type, "rated_ah": pack.rated_ah}
    fields |= {name: value for name, value in vars(live.state).items() if value is not None} if live.state else {}
    fields |= {"cell_type": pack.cell_type, "rated_ah": pack.rated_ah} if pack.is_corrected else {}
    stored = [row.name for row in raised if row.name in alerts.OF_THE_CLOUD or not live.state]
    fields |= {"cells": pack.cells, "alerts": list(dict.fromkeys([*stored, *fields.get("alerts", [])]))[:64]}
    fields["sensed"], fields["series"] = sensing_of(pack, live.state)
    fields["status"] = _status(live, service.settings.stale_s)
    issued = issued_cells(pack, live.state)
    return fields | (weakest(pack.capacity | {"cells": issued}) if issued else {"soh": _agents_soh(pack, live.state)})


def _status(live: Live[Any], stale_s: float) -> Status:
    if not live.online:
        return "offline"
    if not (live.state and live.heard_at) or "current" in live.state.stale:
        return "stale"
    return "live" if time.time() - live.heard_at <= max(stale_s, 1.5 * (live.state.next_within_s or 0)) else "stale"
