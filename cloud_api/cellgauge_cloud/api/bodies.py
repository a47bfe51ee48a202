"""The bodies of requests and replies. Null means not known yet."""

import unicodedata
from typing import Annotated, Generic, Literal, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from cellgauge.health.card import Card
from cellgauge.health.forecast import Span
from cellgauge.messages import CapacityCells, CycleFigures, HealthBasis, PackFigures
from cellgauge.pack_spec import PackSpec
from cellgauge_cloud.api.alert_bodies import AlertBody
from cellgauge_cloud.truth import TrueFigures

Item = TypeVar("Item")
Status = Literal["live", "stale", "offline"]
_HIDDEN = {"Cc", "Cs", "Zl", "Zp"}
_REORDERING = {"LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI"}


def _one_line(text: str) -> str:
    if any(unicodedata.category(each) in _HIDDEN or unicodedata.bidirectional(each) in _REORDERING for each in text):
        raise ValueError("must be one line of text, with no control characters")
    return unicodedata.normalize("NFC", text).strip()


def _tag(text: str) -> str:
    if not (text := _one_line(text)) or "," in text or len(text) > 64:
        raise ValueError("must be 1 to 64 characters, with no comma")
    return text


def _name(text: str) -> str:
    if len(text := _one_line(text)) > 100:  # composing can lengthen it
        raise ValueError("must be at most 100 characters")
    return text


PackName = Annotated[str, Field(max_length=100), AfterValidator(_name)]
Tag = Annotated[str, Field(max_length=64), AfterValidator(_tag)]


class Request(BaseModel):
    """The base of request bodies. An unknown field is refused, so that a misspelling is not ignored."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class Items(BaseModel, Generic[Item]):
    """One page of a list. `next` is the `cursor` of the following page, or null on the last."""

    items: list[Item]
    next: str | None = None


class Problem(BaseModel):
    """The body of an error."""

    detail: str


class PackBody(PackFigures):
    """A pack's identity, newest state and health."""

    id: str
    name: str | None
    tags: list[str]
    retired_at: float | None
    replaced_at: float | None = Field(description="When its last new battery or cell was recorded.")
    equivalent_full_cycles: float = Field(description="Of the battery that is in it, over its stored cycles.")
    online: bool
    status: Status = Field(description="Stale is online with no fresh estimate.")
    age_s: float | None = Field(description="Since the newest state arrived.")
    cells: int | None = Field(description="How many are estimated. That is `series` where each cell is sensed.")
    time_s: float | None = None
    soc: float | None = None
    soc_std: float | None = None
    soe: float | None = None
    current_a: float | None = None
    voltage_v: float | None = None
    soh: float | None = Field(None, description="Of the weakest cell, which limits the string. Null until it is known.")
    soh_std: float | None = None
    resistance_growth: float | None = Field(None, description="The largest of its cells', as a fraction.")
    capacity_revision: int | None = Field(None, description="The revision that the edge is using.")
    issued_revision: int = Field(0, description="The newest that the cloud has issued.")
    superseded_revision: int = Field(0, description="This revision and all before it are superseded.")
    cell_revision: int | None = Field(
        None, description="Of the learnt cell that the edge is using. 0 is the one given."
    )
    issued_cell_revision: int = Field(0, description="Of the newest learnt cell. 0 while there is none.")
    model_version: str | None = None
    sources: list[str] = Field(default_factory=list)
    spec: PackSpec | None = Field(description="As its agent gave it and its owner corrected it. Null until either.")
    corrected: list[str] = Field(description="The fields of `spec` that the owner has corrected.")
    basis: HealthBasis = Field(description="What `soh` rests on; or why it is null, and what would settle it.")
    recomputing: bool = Field(description="Its health is being computed again. Meanwhile the last result is given.")


class CellBody(BaseModel):
    """One cell's newest state and health."""

    cell: int | None = Field(description="Its place in the string, from 1. A pack of `extremes` does not tell it.")
    label: str | None = Field(None, description="`mean`, `lowest` or `highest`, where not every cell is sensed.")
    voltage_v: float | None = None
    temperature_c: float | None = None
    temperature_estimated: bool = Field(False, description="No sensor gave it.")
    soc: float | None = None
    soc_std: float | None = None
    soe: float | None = None
    capacity_ah: float | None = Field(None, description="The cloud's estimate, or else what the edge assumes.")
    resistance_ohm: float | None = None
    capacity_std_ah: float | None = None
    soh: float | None = None
    resistance_growth: float | None = Field(None, description="Since tracking began, as a fraction.")


class PackNow(BaseModel):
    """The `pack` event of a stream that follows one pack."""

    pack: PackBody
    cells: list[CellBody]
    alerts: list[AlertBody]
    truth: TrueFigures | None


class CycleBody(CycleFigures):
    """The figures of one stored charge or discharge."""

    received_at: float
    note: str | None = Field(description="Why a source of SOH had nothing to say of this cycle.")


class HealthBody(BaseModel):
    """A pack's health at one capacity revision. `soh` is the weakest cell's."""

    revision: int
    time_s: float | None
    issued_at: float
    superseded: bool = Field(description="It has been computed again, or is of an earlier battery.")
    soh: float
    soh_std: float
    resistance_growth: float | None
    model_version: str | None
    sources: list[str]
    cells: CapacityCells


class ForecastBody(BaseModel):
    """The remaining life of a pack's weakest cell."""

    end_of_life: float = Field(description="The SOH that the weakest cell is to reach.")
    soh: float | None = None
    soh_std: float | None = None
    time_s: float | None = Field(None, description="Of the last cycle, in the pack's own clock.")
    cycles_left: Span | None = Field(description="Equivalent full cycles.")
    time_left_s: Span | None = Field(description="From time_s, if the pack is used as it lately was.")
    fade_per_cycle: float | None
    siblings: int = Field(description="How many other packs of its make the forecast rests on.")
    note: str | None = Field(description="Why a figure is missing.")


class ModelBody(BaseModel):
    """A SOH model in the registry, with its card."""

    version: str
    cell_type: str
    status: str = Field(description="active, inactive or refused.")
    reason: str
    registered_at: float
    card: Card


class Recomputation(BaseModel):
    """An accepted recomputation. Revisions up to `superseded_revision` will be replaced."""

    superseded_revision: int


class Readiness(BaseModel):
    """Whether each server works. Null for a server that this replica does not need."""

    database: bool
    broker: bool | None = None
    live_state: bool | None = None


class RefusalBody(BaseModel):
    """A message that could not be used, and why."""

    id: int
    pack_id: str
    received_at: float
    reason: str
