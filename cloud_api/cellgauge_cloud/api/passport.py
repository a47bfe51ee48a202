"""The health fields of a battery passport, as far as they are measured."""

from fastapi import APIRouter
from pydantic import BaseModel, Field

from cellgauge.health.forecast import History, Span, forecast
from cellgauge.health.usage import Usage
from cellgauge.messages import PowerLimit, State
from cellgauge.signals.samples import MEAN_CELL
from cellgauge_cloud.api.context import Pack, Service
from cellgauge_cloud.api.describing import cells_of, issued_cells, rating_of, sensing_of, weakest
from cellgauge_store import alerts, installations, siblings

NOTICE = (
    "Estimates from the pack's own sensors since it was first heard, after the health fields of Regulation (EU)"
    " 2023/1542, Annex VII. This is no certificate, and claims no compliance."
)
NOT_MEASURED = ["date of manufacture", "power when new", "absolute self-discharge", "time at extremes while at rest"]

router = APIRouter(tags=["packs"])


class Passport(BaseModel):
    """A pack's measured health and lifetime totals, as the fields of a battery passport."""

    id: str
    cell_type: str | None
    cells: int | None
    first_seen_at: float
    rated_ah: float | None
    remaining_capacity_ah: float | None = Field(None, description="Of the weakest cell.")
    remaining_capacity_std_ah: float | None = None
    soh: float | None = None
    state_time_s: float | None = Field(None, description="Of the state that the next four are from.")
    soc: float | None = None
    power_limits: list[PowerLimit] = Field([], description="At that SOC and temperature.")
    resistance_ohm: float | None = Field(None, description="Of the string, to a load of a few minutes.")
    self_discharge_per_day: float | None = Field(None, description="The worst cell's loss of SOC beyond the median's.")
    resistance_growth: float | None = Field(None, description="The largest of its cells', as a fraction.")
    round_trip_efficiency: float | None = Field(None, description="Mean voltage out over in, lately.")
    end_of_life: float
    cycles_left: Span | None
    siblings: int = Field(description="How many other packs of its make `cycles_left` rests on.")
    since_s: float | None = Field(description="The totals that follow are over its cycles since then.")
    equivalent_full_cycles: float
    charge_ah: float
    discharge_ah: float
    charge_wh: float
    discharge_wh: float
    deep_discharges: int = Field(description="Of over 80 % of the remaining capacity.")
    hot_s: float = Field(description="With a cell above 45 Celsius.")
    cold_s: float = Field(description="With a cell below 0 Celsius.")
    hot_charging_s: float
    cold_charging_s: float
    events: dict[str, int] = Field(description="How often each alert has been raised.")
    not_measured: list[str] = NOT_MEASURED
    notice: str = NOTICE


@router.get("/packs/{pack_id}/passport")
def get_passport(service: Service, pack: Pack) -> Passport:
    """The health fields of a battery passport that cellgauge measures. It claims no compliance."""
    with service.store.reading() as connection:
        tracker, events = installations.shown_tracker(connection, pack), alerts.counts(connection, pack.id)
        others = siblings.histories(connection, pack) if pack.capacity else []
    usage, end_of_life = tracker.usage if tracker else Usage(), service.settings.end_of_life
    totals = usage.model_dump(exclude={"since_s", "recent"})
    fields = {name: round(value, 3) for name, value in totals.items()} | {"since_s": usage.since_s}
    fields["equivalent_full_cycles"] = round((usage.charge_ah + usage.discharge_ah) / 2 / (pack.rated_ah or 1), 2)
    fields["round_trip_efficiency"] = usage.efficiency(pack.rated_ah or 1)
    outlook = forecast(tracker.history if tracker and pack.capacity else History(), end_of_life, others)
    fields |= {"cycles_left": outlook.cycles_left, "siblings": outlook.siblings}
    state = service.live.get([pack.id], State)[0].state
    sensed, series = sensing_of(pack, state)
    if state:
        fields |= state.model_dump(include={"soc", "power_limits", "self_discharge_per_day"})
        each_ohm = state.cells.resistance_ohm
        if each_ohm and sensed in ("extremes", "string"):
            each_ohm = [each_ohm[MEAN_CELL]] * (series or 1)
        fields |= {"state_time_s": state.time_s, "resistance_ohm": each_ohm and round(sum(each_ohm), 7)}
    if known := [cell for cell in cells_of(pack, state) if cell.soh is not None]:
        least = min(known, key=lambda cell: cell.soh or 0)
        std_ah = (pack.capacity or {}).get("pack_std_ah") or least.capacity_std_ah
        fields |= {"remaining_capacity_ah": least.capacity_ah, "remaining_capacity_std_ah": std_ah}
        issued = issued_cells(pack, state)
        fields |= weakest(pack.capacity | {"cells": issued}) if issued else {"soh": least.soh}
    fields["rated_ah"] = rating_of(pack, state)
    return Passport(**pack._asdict() | fields | {"cells": series}, end_of_life=end_of_life, events=events)
