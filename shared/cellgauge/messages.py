"""Every MQTT topic and payload, defined once. docs/mqtt.md describes them.

A field's name ends in its unit. SOC, SOE and SOH are fractions, and current is positive when charging.
"""

import hashlib
from typing import Annotated, Literal, NamedTuple, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from cellgauge.cell.schema import Cell, family_named
from cellgauge.errors import CellgaugeError, explain
from cellgauge.pack_spec import Corrections, Name, PackSpec
from cellgauge.signals.samples import MAX_CELLS, Sensed

ROOT = "cellgauge/v1/packs"
"""The prefix of every pack's topics."""
DISCOVERY_PREFIX = "homeassistant"
"""The default prefix of Home Assistant's MQTT discovery topics."""
MAX_MESSAGE_BYTES = 1_000_000
"""The largest payload that is decoded."""
TRACE_POINTS = 64
"""The number of points in each curve of a `Trace`."""
MAX_BINS = 400
"""The most time bins in one `Record`."""
MAX_POINTS = 500
"""The most points in one `HistoryPoints` message."""
TRANSIT_S = 30.0
"""The time that a message may spend in transit. A smaller error of an agent's clock is taken as none."""
LAGS_S = (10.0, 60.0, 400.0, 2500.0)
"""The time constants of the lagged currents in a `Record`."""
PLAUSIBLE_SOH = (0.2, 1.5)
"""The lowest and highest capacity that is believed, as fractions of the rating."""
END_OF_LIFE = 0.8
"""The SOH at which a battery is conventionally counted as worn out."""
KEY_PATTERN = r"^[A-Za-z0-9_-]{1,64}$"
"""The form of a message's key, and of an alert's id and name."""
PACK_ID_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$"
"""The form of a pack id: no MQTT wildcard, no slash, and no dot, which NATS takes for a separator."""

Item = TypeVar("Item")
PerCell = Annotated[list[Item], Field(min_length=1, max_length=MAX_CELLS)]
Number = Annotated[float, Field(ge=-1e15, le=1e15)]
Amount = Annotated[float, Field(ge=0, le=1e15)]
Size = Annotated[float, Field(ge=1e-9, le=1e7)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Revision = Annotated[int, Field(ge=0, lt=2**53)]
Points = Annotated[list[Number], Field(min_length=TRACE_POINTS, max_length=TRACE_POINTS)]
PerBin = Annotated[list[Item], Field(min_length=1, max_length=MAX_BINS)]
PerPoint = Annotated[list[Item], Field(min_length=1, max_length=MAX_POINTS)]
CellNumber = Annotated[int, Field(ge=1, le=MAX_CELLS)]
Key = Annotated[str, Field(pattern=KEY_PATTERN)]


def topic(pack_id: str, kind: str) -> str:
    """The MQTT topic on which a pack's messages of one kind travel. `kind` is a key of `TOPICS`."""
    return f"{ROOT}/{pack_id}/{kind}"


def simulated_id(number: int) -> str:
    """The id of a simulated fleet's pack by its number, such as `pack-01`."""
    return f"pack-{number:02}"


class Message(BaseModel):
    """The base of every payload: immutable, with finite numbers only. Fields that a later release adds are ignored."""

    model_config = ConfigDict(allow_inf_nan=False, frozen=True)

    def encode(self) -> bytes:
        """The payload as JSON in UTF-8."""
        return self.model_dump_json().encode()

    @classmethod
    def decode(cls, payload: bytes | str) -> Self:
        """Parse and validate a JSON payload. Raises `CellgaugeError` if it is too large or invalid."""
        if len(payload) > MAX_MESSAGE_BYTES:
            raise CellgaugeError(f"the message has {len(payload)} bytes, over the limit of {MAX_MESSAGE_BYTES}")
        try:
            return cls.model_validate_json(payload)
        except ValidationError as error:
            raise CellgaugeError(explain(error)) from None


class _Cells(Message):
    """Arrays of equal length, with one entry per cell in string order, or as the pack's `sensed` says."""

    @model_validator(mode="after")
    def _are_equally_long(self) -> Self:
        if len({len(values) for values in self.__dict__.values() if values is not None}) > 1:
            raise ValueError("the arrays must have one entry for each cell")
        return self


class StateCells(_Cells):
    """The newest readings and estimates of each cell."""

    voltage_v: PerCell[Number | None]
    temperature_c: PerCell[Number | None]
    temperature_estimated: PerCell[bool] | None = Field(None, description="True where no sensor gave the temperature.")
    soc: PerCell[Fraction]
    soc_std: PerCell[Fraction] | None = None
    soe: PerCell[Fraction]
    capacity_ah: PerCell[Size]
    resistance_ohm: PerCell[Amount] | None = None


class PowerLimit(Message):
    """The largest current and power that the pack can give and take for `horizon_s` seconds."""

    horizon_s: Amount
    discharge_a: Amount
    discharge_w: Amount
    charge_a: Amount
    charge_w: Amount


class Alert(Message):
    """A change in an alert: it was raised, it spread to another cell, or it cleared."""

    id: Key = Field(description="Stays the same from the alert's raising to its clearing.")
    name: Key
    severity: Literal["warning", "critical"] = "warning"
    active: bool
    time_s: Number = Field(description="The time of this change.")
    since_s: Number = Field(description="The time at which the alert was raised.")
    cells: Annotated[list[CellNumber], Field(max_length=MAX_CELLS)] = []
    message: Annotated[str, Field(max_length=500)]


class PackFigures(Message):
    """The figures of a pack that the `state` topic and the REST routes share, besides its SOC and SOE."""

    cell_type: Name | None = None
    rated_ah: Size | None = None
    series: CellNumber | None = Field(None, description="The cells in series, however many are sensed.")
    sensed: Sensed | None = Field(
        None,
        description="What the cells' entries are: each of the `cells`; for `extremes` the mean, the lowest and the"
        " highest cell; for `string` the mean cell alone.",
    )
    bms_soc: Fraction | None = Field(None, description="The BMS's own SOC. It is shown, and never estimated from.")
    usable_ah: Amount | None = None
    usable_wh: Amount | None = None
    imbalance: Fraction | None = None
    limiting_cell: CellNumber | None = Field(
        None, description="The cell that will be empty first. Null for `extremes`."
    )
    limiting_cell_charging: CellNumber | None = Field(
        None, description="The cell that will be full first. Null for `extremes`."
    )
    time_to_empty_s: Amount | None = None
    time_to_full_s: Amount | None = None
    power_limits: Annotated[list[PowerLimit], Field(max_length=16)] = []
    bad_samples: Revision = 0
    outbox: Revision = Field(0, description="Cycles that wait for the cloud.")
    dropped_cycles: Revision = Field(0, description="All cycles ever dropped because the outbox was full.")
    self_discharge_per_day: Amount | None = Field(None, description="The worst cell's loss of SOC beyond the median's.")
    alerts: Annotated[list[Key], Field(max_length=64)] = []
    stale: list[Annotated[str, Field(max_length=32)]] = Field(
        [],
        max_length=4 * MAX_CELLS,
        description="What has no fresh reading: `current`, `cell 3`, `sensor 2`, `string`, `lowest cell`,"
        " `highest cell`.",
    )


class Headline(PackFigures):
    """A `State` without the per-cell arrays, which is quicker to parse."""

    time_s: Number
    soc: Fraction
    soc_std: Fraction
    soe: Fraction
    soh: Amount | None = Field(None, description="The weakest cell's SOH, once a capacity has been applied.")
    current_a: Number
    voltage_v: Number | None
    capacity_revision: Revision = Field(description="The revision of the capacity in use; 0 until one is applied.")
    cell_revision: Revision = Field(0, description="The revision of the learnt cell in use; 0 for the configured cell.")
    next_within_s: Amount | None = Field(None, description="The longest that the agent waits between two states.")


class State(Headline):
    """The newest estimate of a pack and each of its cells."""

    alert_details: list[Alert] = Field([], max_length=64, description="Each of `alerts`, in full.")
    cells: StateCells

    @property
    def warmest_c(self) -> float | None:
        """The temperature of the warmest cell, or None if no cell has one."""
        return max((each for each in self.cells.temperature_c if each is not None), default=None)


class Status(Message):
    """Whether the agent is connected. The broker sends `offline` for one that is lost."""

    status: Literal["online", "offline"]


class Presence(Message):
    """A sign of life each minute, by which two agents with one pack id also notice each other."""

    agent: Key = Field(description="The id of one run of an agent. An earlier run's id sorts first.")


class HistoryPoints(Message):
    """Points of history that the agent kept. They fill the gaps where the cloud received no states."""

    key: Key
    sent_at: Number = Field(description="The agent's Unix time.")
    clock_error_s: Number | None = Field(
        None, description="How far the agent's clock is ahead of the cloud's, once measured."
    )
    at: PerPoint[Number] = Field(description="The agent's Unix time at each point.")
    time_s: PerPoint[Number]
    soc: PerPoint[Fraction]
    soc_std: PerPoint[Fraction]
    soe: PerPoint[Fraction]
    current_a: PerPoint[Number]
    voltage_v: PerPoint[Number | None]
    temperature_c: PerPoint[Number | None] = Field(description="The warmest cell's temperature.")
    capacity_revision: PerPoint[Revision]

    @model_validator(mode="after")
    def _is_a_table(self) -> Self:
        if len({len(values) for values in self.__dict__.values() if isinstance(values, list)}) > 1:
            raise ValueError("the arrays must have one entry for each point")
        return self


class Trace(Message):
    """Means over TRACE_POINTS equal spans of time, from the cycle's start to its deepest point."""

    duration_s: Annotated[float, Field(gt=0, le=1e9)]
    current_a: Points
    voltage_v: PerCell[Points]
    temperature_c: PerCell[Points]

    def key(self, start_s: float, end_s: float, *, with_voltage: bool = True) -> str:
        """The key of this trace's cycle: a digest of its start and end times, current and voltage.

        `with_voltage=False` gives the key of release 0.1, under which a test repeated on a restarted clock collided.
        """
        text = f"{start_s:.3f} {end_s:.3f} {self.current_a}" + (f" {self.voltage_v}" if with_voltage else "")
        return hashlib.sha256(text.encode()).hexdigest()[:24]


class Record(Message):
    """All samples since the last cycle summary, rests and short trips included, as means over time bins.

    The cell model is learnt from these records. Voltage and temperature are those of the mean cell.
    """

    end_s: Number = Field(description="The time at which the last bin ends.")
    gap_s: PerBin[Amount] = Field(description="The time before the bin in which nothing was logged.")
    span_s: PerBin[Amount]
    samples: PerBin[Annotated[int, Field(ge=1, lt=2**53)]]
    charge_ah: PerBin[Number] = Field(description="The bin's net charge, positive when charging.")
    charge_std_ah: PerBin[Amount] = Field(
        description="The charge's uncertainty from the unknown current between samples."
    )
    mean_charge_ah: PerBin[Number] = Field(description="The mean of the charge counted since the bin's start.")
    voltage_v: PerBin[Number | None]
    temperature_c: PerBin[Number]
    current_a: PerBin[Number]
    lagged_a: list[PerBin[Number]] = Field(
        min_length=len(LAGS_S), max_length=len(LAGS_S), description="The current after lags of 10, 60, 400 and 2,500 s."
    )
    step_a: PerBin[Amount] = Field(description="The root sum of squares of the current's steps between samples.")
    step_ohm: PerBin[Number] = Field(description="The least-squares slope of voltage steps against current steps.")

    @model_validator(mode="after")
    def _is_a_table(self) -> Self:
        columns = [values for name, values in self.__dict__.items() if name not in ("end_s", "lagged_a")]
        if len({len(values) for values in (*columns, *self.lagged_a)}) > 1:
            raise ValueError("the arrays must have one entry for each bin")
        return self


class CycleCells(_Cells):
    """What one cycle showed of each cell."""

    start_voltage_v: PerCell[Number]
    end_voltage_v: PerCell[Number]
    heard_share: PerCell[Fraction] = Field(description="The share of the cycle's time with a known voltage.")
    measured_ah: PerCell[Size | None] = Field(
        description="The capacity between two SOC anchors, if the cycle ended at one."
    )
    measured_std_ah: PerCell[Size | None]
    resistance_ratio: PerCell[Size | None] | None = Field(
        None, description="The resistance measured at steps of current, divided by the cell model's."
    )


class CycleFigures(Message):
    """A cycle summary without its arrays."""

    key: Key = Field(description="A digest of the samples, so it is the same whatever the edge has forgotten.")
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
        """The charge throughput in equivalent full cycles of the rated capacity."""
        return (self.charge_ah + self.discharge_ah) / self.rated_ah / 2


class CycleSummary(CycleFigures):
    """A charge or discharge that has ended. It is sent until it is acked."""

    capacity_revision: Revision = Field(
        0, description="The agent's capacity revision, so that a new cloud can issue a newer one."
    )
    cell_revision: Revision = Field(0, description="The newest revision of a learnt cell that the agent was offered.")
    spec: PackSpec | None = Field(None, description="Null from an agent of release 0.1.")
    cells: CycleCells
    weakest_ah: tuple[Size, Size] | None = Field(
        None, description="For `extremes`: the least and the most that the weakest cell holds, by two SOC anchors."
    )
    trace: Trace
    record: Record | None = Field(None, description="Null from an agent of release 0.1, and where no cell is learnt.")

    @property
    def pack_spec(self) -> PackSpec:
        """The pack's spec. For an agent that sends none, a spec made from the summary, with learning off."""
        family = family_named(self.cell_type)
        return self.spec or PackSpec(
            cell_type=self.cell_type, family=family, rated_ah=self.rated_ah, series=self.cell_count
        )

    @property
    def cell_count(self) -> int:
        """The number of cells in the trace."""
        return len(self.trace.voltage_v)

    @model_validator(mode="after")
    def _has_a_trace_for_each_cell(self) -> Self:
        if not len(self.cells.heard_share) == len(self.trace.voltage_v) == len(self.trace.temperature_c):
            raise ValueError("trace.voltage_v and trace.temperature_c must have a row for each cell")
        if self.spec and self.spec.cells != self.cell_count:
            raise ValueError(f"spec is of {self.spec.cells} sensed cells, and the trace of {self.cell_count}")
        return self


class Refusal(Message):
    """A cycle summary that the cloud will not store, and the reason."""

    key: Key | None = Field(description="Null where the message was too broken to have one.")
    reason: str


class CloudTime(Message):
    """The answer to a `history` message that was not stored, because it is late or its agent's clock is wrong."""

    key: Key
    at: Number = Field(description="The cloud's Unix time.")


class Acks(Message):
    """The cloud's acknowledgements: the messages that it has committed, and the summaries that it refused."""

    committed: list[Key] = []
    refused: list[Refusal] = []
    history: list[Key] = Field([], description="The `history` messages that are committed. Left out if there are none.")
    clock: CloudTime | None = Field(None, description="Left out if the agent need not measure its clock's error.")

    def encode(self) -> bytes:
        """The payload as JSON, without `history` and `clock` when they are empty."""
        return self.model_dump_json(exclude={name for name in ("history", "clock") if not getattr(self, name)}).encode()


class CapacityCells(_Cells):
    """The estimated capacity and health of each cell."""

    capacity_ah: PerCell[Size]
    capacity_std_ah: PerCell[Amount]
    soh: PerCell[Amount]
    resistance_growth: PerCell[Number | None] | None = Field(
        None, description="The fractional rise in resistance since the cell's first cycles."
    )


class Capacity(Message):
    """Each cell's estimated capacity, for the agent's coulomb counting."""

    revision: Annotated[Revision, Field(ge=1)]
    time_s: Number | None = Field(None, description="The time of the newest sample that was used.")
    model_version: str | None = None
    sources: list[str] = []
    cells: CapacityCells
    pack_std_ah: Amount | None = Field(
        None,
        description="The standard deviation of the least capacity as the pack's, after a test of the string or where"
        " the BMS hides the weakest cell.",
    )


class HealthBasis(Message):
    """The evidence behind a pack's SOH, or what is still missing for one."""

    known: bool = Field(
        description="Whether the capacity is a result. Until then it is only a prior, and is not shown."
    )
    note: str = Field(description="For the owner: what it rests on, or why it is not known and what would settle it.")
    family: str | None = Field(None, description="The chemistry that the learnt curve is most like.")
    cycles: Amount = Field(0, description="The equivalent full cycles in the newest fit.")
    soc_seen: tuple[Fraction, Fraction] | None = Field(None, description="The SOC range that those cycles covered.")
    full_v: Number | None = Field(None, description="A cell's voltage at rest at the pack's own full point.")
    voltage_rmse_v: Amount | None = Field(None, description="The voltage RMSE of the newest fit.")
    curve_from: Literal["prior", "memory", "make", "cell-file"] | None = Field(
        None, description="The source of the OCV curve outside `soc_seen`. `memory` is this pack's own past."
    )
    network_weight: Fraction | None = Field(None, description="The networks' weight in SOH, against the OCV fit's.")


class LearntCell(Message):
    """The cell model that has been learnt from the pack's cycles, for the agent to use."""

    revision: Annotated[Revision, Field(ge=1)]
    time_s: Number | None = Field(None, description="The time of the newest sample that was used.")
    cell: Cell


class Amendments(Message):
    """The replacements and corrections that the pack's owner has recorded in the cloud, for the agent to apply."""

    replaced_at: Number | None = Field(None, description="When the last new battery or cell was recorded.")
    void_capacity_revision: Revision = Field(0, description="Capacities up to this revision no longer hold.")
    void_cell_revision: Revision = Field(0, description="Learnt cells up to this revision no longer hold.")
    corrections: Corrections = Field({}, max_length=32, description="The owner's corrections to the spec, by field.")


class TruthCells(_Cells):
    """The true SOC and capacity of each simulated cell."""

    soc: PerCell[Number]
    capacity_ah: PerCell[Size]


class Truth(Message):
    """What a simulated pack really holds, sent with each state. It is for drawing: no estimator reads it."""

    time_s: Number
    cells: TruthCells


class Topic(NamedTuple):
    """One kind of MQTT topic: its payload type, its sender in words, its QoS, and whether it is retained."""

    payload: type[Message]
    sender: str
    qos: int = 0
    retained: bool = False


TOPICS = {
    "state": Topic(State, "the agent", retained=True),
    "status": Topic(Status, "the agent, or its last will", 1, retained=True),
    "presence": Topic(Presence, "the agent"),
    "cycles": Topic(CycleSummary, "the agent", 1),
    "history": Topic(HistoryPoints, "the agent", 1),
    "acks": Topic(Acks, "the cloud", 1),
    "capacity": Topic(Capacity, "the cloud", 1, retained=True),
    "cell": Topic(LearntCell, "the cloud", 1, retained=True),
    "amendments": Topic(Amendments, "the cloud", 1, retained=True),
    "alerts": Topic(Alert, "the agent, or for `offline`, `low-soh` and `cycles-refused` the cloud", 1),
    "truth": Topic(Truth, "the simulator"),
}
"""Every kind of topic, by the last level of its name."""
