"""Every MQTT topic and payload, defined once. docs/mqtt.md describes them."""

from typing import Annotated, Literal, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from cellgauge.cell.schema import NAME_PATTERN
from cellgauge.errors import CellgaugeError, explain
from cellgauge.samples import MAX_CELLS

ROOT = "cellgauge/v1/packs"
MAX_MESSAGE_BYTES = 1_000_000
TRACE_POINTS = 64
PLAUSIBLE_SOH = (0.2, 1.5)
END_OF_LIFE = 0.8
KEY_PATTERN = r"^[A-Za-z0-9_-]{1,64}$"
PACK_ID_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$"
"""No wildcard, no path, and no dot, which NATS takes for a separator."""

Item = TypeVar("Item")
PerCell = Annotated[list[Item], Field(min_length=1, max_length=MAX_CELLS)]
Number = Annotated[float, Field(ge=-1e15, le=1e15)]
Amount = Annotated[float, Field(ge=0, le=1e15)]
Size = Annotated[float, Field(ge=1e-9, le=1e7)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Revision = Annotated[int, Field(ge=0, lt=2**53)]
Points = Annotated[list[Number], Field(min_length=TRACE_POINTS, max_length=TRACE_POINTS)]
Name = Annotated[str, Field(pattern=NAME_PATTERN)]
Key = Annotated[str, Field(pattern=KEY_PATTERN)]


def topic(pack_id: str, kind: str) -> str:
    return f"{ROOT}/{pack_id}/{kind}"


def simulated_id(number: int) -> str:
    return f"pack-{number:02}"


class Message(BaseModel):
    """Fields that a later release adds are ignored."""

    model_config = ConfigDict(allow_inf_nan=False, frozen=True)

    def encode(self) -> bytes:
        return self.model_dump_json().encode()

    @classmethod
    def decode(cls, payload: bytes | str) -> Self:
        if len(payload) > MAX_MESSAGE_BYTES:
            raise CellgaugeError(f"the message has {len(payload)} bytes, over the limit of {MAX_MESSAGE_BYTES}")
        try:
            return cls.model_validate_json(payload)
        except ValidationError as error:
            raise CellgaugeError(explain(error)) from None


class _Cells(Message):
    """Arrays with an entry for each cell, in the order of the string."""

    @model_validator(mode="after")
    def _are_equally_long(self) -> Self:
        if len({len(values) for values in self.__dict__.values() if values is not None}) > 1:
            raise ValueError("the arrays must have one entry for each cell")
        return self


class StateCells(_Cells):
    voltage_v: PerCell[Number | None]
    temperature_c: PerCell[Number | None]
    temperature_estimated: PerCell[bool] | None = None
    """True where no sensor gave it."""
    soc: PerCell[Fraction]
    soc_std: PerCell[Fraction] | None = None
    soe: PerCell[Fraction]
    capacity_ah: PerCell[Size]
    resistance_ohm: PerCell[Amount] | None = None


class PowerLimit(Message):
    horizon_s: Amount
    discharge_a: Amount
    discharge_w: Amount
    charge_a: Amount
    charge_w: Amount


class PackFigures(Message):
    """What `state` and the REST routes both say of a pack, besides its SOC and SOE."""

    cell_type: Name | None = None
    rated_ah: Size | None = None
    usable_ah: Amount | None = None
    usable_wh: Amount | None = None
    imbalance: Fraction | None = None
    limiting_cell: Annotated[int, Field(ge=1, le=MAX_CELLS)] | None = None
    limiting_cell_charging: Annotated[int, Field(ge=1, le=MAX_CELLS)] | None = None
    time_to_empty_s: Amount | None = None
    time_to_full_s: Amount | None = None
    power_limits: Annotated[list[PowerLimit], Field(max_length=16)] = []
    bad_samples: Revision = 0
    outbox: Revision = 0
    """Cycles that wait for the cloud."""
    dropped_cycles: Revision = 0
    """Ever, because the outbox was full."""
    alerts: Annotated[list[Key], Field(max_length=64)] = []
    stale: Annotated[list[Annotated[str, Field(max_length=32)]], Field(max_length=4 * MAX_CELLS)] = []
    """What has no fresh reading: `current`, `cell 3`, `sensor 2`."""


class State(PackFigures):
    time_s: Number
    soc: Fraction
    soc_std: Fraction
    soe: Fraction
    current_a: Number
    voltage_v: Number | None
    capacity_revision: Revision
    cells: StateCells


class Status(Message):
    status: Literal["online", "offline"]


class Presence(Message):
    agent: Key
    """One run of an agent. That of an earlier start sorts first."""


class Trace(Message):
    """Means over TRACE_POINTS equal spans of time, from the cycle's start to its deepest point."""

    duration_s: Annotated[float, Field(gt=0, le=1e9)]
    current_a: Points
    voltage_v: PerCell[Points]
    temperature_c: PerCell[Points]


class CycleCells(_Cells):
    start_voltage_v: PerCell[Number]
    end_voltage_v: PerCell[Number]
    heard_share: PerCell[Fraction]
    """Of the cycle's time, for how much the cell's voltage was known."""
    measured_ah: PerCell[Size | None]
    """The capacity between two SOC anchors, where the cycle ended at one."""
    measured_std_ah: PerCell[Size | None]
    resistance_ratio: PerCell[Size | None] | None = None
    """Of the voltage's answer to steps of current, over the cell model's."""


class CycleFigures(Message):
    """A cycle summary without its arrays."""

    key: Key
    """A digest of the samples, so the same cycle has the same key whatever the edge has forgotten."""
    cell_type: Name
    rated_ah: Size
    kind: Literal["charge", "discharge"]
    ended_by: Literal["rest", "reversal", "gap", "length", "end"]
    start_s: Number
    end_s: Number
    charge_ah: Amount
    discharge_ah: Amount
    charge_wh: Amount
    discharge_wh: Amount
    min_voltage_v: Number
    max_voltage_v: Number
    min_temperature_c: Number
    max_temperature_c: Number
    min_current_a: Number
    max_current_a: Number
    rest_before_s: Amount
    rest_after_s: Amount

    @property
    def moved_cycles(self) -> float:
        """The throughput in equivalent full cycles."""
        return (self.charge_ah + self.discharge_ah) / self.rated_ah / 2


class CycleSummary(CycleFigures):
    capacity_revision: Revision = 0
    """The edge's, so that a cloud which has lost its store can still issue a newer one."""
    cells: CycleCells
    trace: Trace

    @property
    def cell_count(self) -> int:
        return len(self.trace.voltage_v)

    @model_validator(mode="after")
    def _has_a_trace_for_each_cell(self) -> Self:
        if not len(self.cells.heard_share) == len(self.trace.voltage_v) == len(self.trace.temperature_c):
            raise ValueError("trace.voltage_v and trace.temperature_c must have a row for each cell")
        return self


class Refusal(Message):
    key: Key | None
    """None where the message was too broken to have one."""
    reason: str


class Acks(Message):
    committed: list[Key] = []
    refused: list[Refusal] = []


class CapacityCells(_Cells):
    capacity_ah: PerCell[Size]
    capacity_std_ah: PerCell[Amount]
    soh: PerCell[Amount]
    resistance_growth: PerCell[Number | None] | None = None
    """As a fraction, since the pack's first cycles."""


class Capacity(Message):
    revision: Annotated[Revision, Field(ge=1)]
    time_s: Number | None = None
    """Of the newest sample that it rests on."""
    model_version: str | None = None
    sources: list[str] = []
    cells: CapacityCells


class Alert(Message):
    name: Key
    active: bool
    time_s: Number
    message: Annotated[str, Field(max_length=500)]


class TruthCells(_Cells):
    soc: PerCell[Number]
    capacity_ah: PerCell[Size]


class Truth(Message):
    time_s: Number
    cells: TruthCells
