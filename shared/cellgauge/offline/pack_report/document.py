"""The report as data. Its JSON is this document, and the page shows nothing that is not in it.

Times are in the log's own seconds. Shares, SOC and SOH are fractions. What is not known is null.
"""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from cellgauge.cell.schema import family_named
from cellgauge.messages import Alert, HealthBasis
from cellgauge.signals.samples import Sensed

Series = list[float | None]
"""Values over bins or cells, with None for what is not known."""
Tone = Literal["good", "unknown", "warning", "critical"]
"""How good or bad a finding is."""


class Part(BaseModel):
    """The base of the report's models: frozen, and with no NaN or infinity, which JSON lacks."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Finding(Part):
    """One conclusion, on capacity, cells or alerts."""

    topic: str
    tone: Tone
    text: str


class Verdict(Part):
    """The report's headline, its overall tone, and the findings behind them."""

    headline: str
    tone: Tone
    findings: list[Finding]


class Pack(Part):
    """What the owner stated, and what the log senses."""

    cell_type: str
    rated_ah: float
    series: int
    sensed: Sensed
    full_v: float | None
    empty_v: float | None

    @property
    def cell_name(self) -> str:
        """The chemistry or the cell type, as the page's header gives it."""
        if self.cell_type == "auto":
            return "Chemistry not given"
        return self.cell_type.upper() if family_named(self.cell_type) else f"Cell type {self.cell_type}"


class Period(Part):
    """The time that the logs span, and its bins."""

    start_s: float
    end_s: float
    zero_s: float | None = Field(description="The Unix time at which the log's time is 0, if it has dates.")
    bin_s: float = Field(description="The width of each bin of `time_s`.")
    time_s: list[float] = Field(description="The middle of each bin, for every series with no `time_s` of its own.")


class SohHistory(Part):
    """What was known of the weakest cell after each cycle, from no later sample."""

    time_s: list[float]
    soh: list[float]
    soh_std: list[float]


class Resistance(Part):
    """The median cell's response to steps of current in each cycle, over that in the first cycles."""

    time_s: list[float]
    relative: list[float]
    smoothed: list[float]
    growth: float | None = Field(description="Of the last cycles over the first. Null until the two do not overlap.")


class Curve(Part):
    """The mean cell's open-circuit voltage. It was fitted within `basis.soc_seen`, and is assumed beyond."""

    soc: list[float]
    ocv_v: list[float]
    ocv_std_v: list[float]


class SuspectCell(Part):
    """A cell, numbered from 1, that stands out from the others."""

    cell: int
    cause: str
    score: float = Field(description="How far it stands out. 1 is the threshold.")
    reason: str


class CellsNow(Part):
    """An entry for each cell, in the string's order. All but `soh` and `soh_std` are relative to the median cell."""

    voltage_v: Series
    soc: Series
    resistance: Series
    offset_v: Series
    soh: Series | None
    soh_std: Series | None


class Cells(Part):
    """How the cells compare with each other, over the logs and at their end."""

    now: CellsNow | None = Field(description="Null without the voltages of three cells.")
    deviation_v: list[Series] = Field(description="Each cell's voltage less the median cell's: (cells, bins), or none.")
    lowest_v: Series = Field(
        description="The lowest cell's voltage less the median cell's, or for extremes the mean's."
    )
    highest_v: Series
    spread_v: float | None = Field(description="The highest cell less the lowest, averaged over the log.")


class Episode(Part):
    """One alert, from its raising to its clearing."""

    since_s: float
    until_s: float | None = Field(description="Null if it still held when the log ended.")
    cells: list[int] = Field(description="All that it named.")
    message: str = Field(description="As it was raised.")
    last_message: str


class AlertGroup(Part):
    """All the episodes of one alert, oldest first."""

    name: str
    severity: Literal["warning", "critical"]
    episodes: list[Episode]

    @property
    def is_active(self) -> bool:
        """Whether the alert still held when the log ended."""
        return self.episodes[-1].until_s is None


class AlertLimits(Part):
    """The limits of a cell by which the alerts were judged."""

    min_voltage_v: float
    max_voltage_v: float
    min_temperature_c: float
    max_temperature_c: float
    max_imbalance: float


class Peak(Part):
    """An extreme value, and its time."""

    value: float
    time_s: float


class Histogram(Part):
    """The time that was spent in each class of a quantity."""

    edges: list[float] = Field(description="Between the classes, so there is one fewer. The outer classes are open.")
    seconds: list[float]


class Trend(Part):
    """The least, mean and greatest value in each bin of the period."""

    low: Series
    mean: Series
    high: Series


class BmsSoc(Part):
    """The BMS's own SOC. Nothing is estimated from it."""

    mean: Series
    mean_difference: float = Field(description="The BMS's less ours.")
    rms_difference: float


class Usage(Part):
    """How the pack was used, in the logged time only."""

    charge_ah: float
    discharge_ah: float
    charge_wh: float | None
    discharge_wh: float | None
    full_cycles: float = Field(description="The larger of the two throughputs, over the rating.")
    peak_charge_a: Peak | None
    peak_discharge_a: Peak | None
    min_cell_v: Peak | None
    max_cell_v: Peak | None
    min_temperature_c: Peak | None
    max_temperature_c: Peak | None
    by_soc: Histogram | None = Field(description="Null where SOC was too uncertain to be put into tenths.")
    by_temperature_c: Histogram | None = Field(description="Of the warmest sensor.")
    by_c_rate: Histogram | None = Field(description="Positive when charging.")
    soc: Trend | None
    soc_std: Series | None
    bms_soc: BmsSoc | None
    temperature_c: Trend | None


class Quality(Part):
    """How complete and sound the logs are."""

    files: list[str]
    rows: int
    unusable_rows: int = Field(description="With an impossible time or current.")
    missing_voltage_share: float = Field(description="Of the readings in the other rows: absent or impossible.")
    missing_temperature_share: float
    doubted_voltages: int = Field(description="Readings that the sensor checks set aside. `usage` leaves them out.")
    min_doubted_v: Peak | None
    max_doubted_v: Peak | None
    max_doubted_c: Peak | None
    step_s: float | None = Field(description="The mean time between rows, without the gaps.")
    logged_s: float
    logged_share: float
    gap_s: float = Field(description="A longer step is a gap.")
    gaps: int
    longest_gap_s: Peak | None = Field(description="With the time at which it began.")
    logged: list[float] = Field(description="The share of each bin that lies in no gap.")
    bin_rows: list[int] = Field(description="The usable rows in each bin.")
    notes: list[str]


class Report(Part):
    """The whole report on one pack."""

    format: Literal["cellgauge-report"] = "cellgauge-report"
    format_version: Literal[1] = 1
    cellgauge_version: str
    title: str
    verdict: Verdict
    soh: float | None = Field(description="Of the weakest cell. `basis.note` says what it rests on, or why it is null.")
    soh_std: float | None
    capacity_ah: float | None
    full_wh: float | None = Field(description="What the whole pack stores when it is full and balanced.")
    basis: HealthBasis
    suspect_cells: list[int] = Field(description="The worst first.")
    suspects: list[SuspectCell]
    alerts: list[Alert] = Field(description="Every raising, spreading and clearing, as on MQTT.")
    alert_groups: list[AlertGroup]
    alert_limits: AlertLimits
    pack: Pack
    period: Period
    soh_history: SohHistory | None
    resistance: Resistance | None
    curve: Curve | None
    cells: Cells | None = Field(description="Null where only one voltage is sensed.")
    usage: Usage
    quality: Quality
    caveats: list[str]
