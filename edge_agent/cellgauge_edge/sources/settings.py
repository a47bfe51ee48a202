"""The `[source]` table of a pack file. docs/pack.md describes it."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from cellgauge.logs.hints import Hints
from cellgauge_service.settings import MqttUrl, Positive

Names = Annotated[
    list[Annotated[str, Field(min_length=1, max_length=200)]],
    BeforeValidator(lambda given: [given] if isinstance(given, str) else given),
]


def _no_wildcard(root: str) -> str:
    if {"+", "#", "\0"} & set(root):
        raise ValueError("must not hold a wildcard")
    return root.rstrip("/")


class SourceSettings(BaseModel):
    """The keys that every kind of source has. `units` is by role too."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    kind: str
    map: dict[str, Names] = {}
    """By role, the names of its topics, keys, signals or columns."""
    units: dict[str, str] = {}


class LogSettings(SourceSettings):
    """A finished log, which is replayed."""

    path: Path
    date_order: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    skip_bad: bool = False
    only: str | None = None
    """The pack whose rows are read, of a file that holds several."""

    def hints(self, discharge_positive: bool | None, series: int | None, rated_ah: float | None = None) -> Hints:
        """These settings as the log reader's hints."""
        others = self.date_order, self.decimal, self.sheet, self.skip_bad, self.only, rated_ah
        return Hints(self.map, self.units, discharge_positive, series, *others)


class LiveSettings(SourceSettings):
    """The keys that every live source has. JSON lines on standard input need no others."""

    period_s: Annotated[float, Field(ge=0.1, le=3600)] = 1.0
    """The time between two samples."""
    holds_s: Annotated[float, Field(ge=0)] = 0.0
    """Seconds for which the gateway does not resend an unchanged value."""
    cells_period_s: Annotated[float, Field(ge=0, le=3600)] = 0.0
    """Where the cells' voltages come less often than the string's: the time between them."""
    settles_sign: bool = False
    """Unless `discharge_positive` is given, the voltage decides it."""
    stale_s: Positive | None = None
    """The age at which a value is stale. By default it follows from the value's own pace."""
    first_number: Literal[0, 1] | None = None
    """The number of the first cell, where names or an index count them."""


class CsvSettings(LiveSettings, LogSettings):
    """A CSV file that is still being written."""


class MqttSettings(LiveSettings):
    """A BMS or gateway that publishes under the topic `root`. `keepalive` is for Victron's devices."""

    url: MqttUrl | None = None
    ca_file: Path | None = None
    preset: str | None = None
    root: Annotated[str, Field(max_length=500), AfterValidator(_no_wildcard)] = ""
    keepalive: bool = False


class CanSettings(LiveSettings):
    """A CAN bus or its recording, and the DBC file that decodes it."""

    dbc: Path
    path: Path | None = None
    """A recorded log, in place of a bus."""
    interface: str = "socketcan"
    channel: str | int = "can0"
    options: dict[str, Any] = {}
    """For python-can, such as `bitrate`."""


KINDS: dict[str, type[SourceSettings]] = {
    "mqtt": MqttSettings,
    "can": CanSettings,
    "stdin": LiveSettings,
    "csv": CsvSettings,
    "log": LogSettings,
}
"""The settings for each value of `source.kind`."""
