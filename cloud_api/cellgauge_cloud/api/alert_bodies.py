"""The bodies of alerts, and of their notifications."""

import time
from typing import Annotated, Any

from pydantic import AfterValidator, AwareDatetime, BaseModel, BeforeValidator, ConfigDict, Field, TypeAdapter

from cellgauge_store.database import AnyRow

LONGEST_SILENCE_S = 10 * 365.25 * 86400
_DATE = TypeAdapter(AwareDatetime)


class AlertBody(BaseModel):
    """One alert on one pack, from its raising to its clearing."""

    id: int
    pack_id: str
    pack_name: str | None = None
    name: str
    severity: str
    active: bool
    message: str
    cells: list[int]
    since_s: float = Field(description="When it was raised: in the pack's clock, or the server's if the cloud did it.")
    raised_at: float = Field(description="When the cloud learnt of it.")
    cleared_at: float | None
    acknowledged_at: float | None = None
    silenced_at: float | None = Field(None, description="When the silence that is in force was set.")
    silenced_until: float | None = Field(None, description="Until then, nobody is told of this alert on this pack.")


def alert_body(row: AnyRow) -> AlertBody:
    """The reply for a stored alert."""
    return AlertBody(**row._asdict(), active=row.cleared_at is None)


def _unix(given: Any) -> Any:
    try:
        return _DATE.validate_python(given).timestamp() if isinstance(given, str) else given
    except (ValueError, OverflowError):
        raise ValueError("must be Unix time, or a time with its zone such as 2031-05-01T08:00:00Z") from None


def _ahead(at: float) -> float:
    if not 0 < at - time.time() <= LONGEST_SILENCE_S:
        raise ValueError("must be in the future, by at most 10 years. Unix time is in seconds")
    return at


class Acknowledgement(BaseModel):
    """The options of acknowledging an alert."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    until: Annotated[float, BeforeValidator(_unix, float | AwareDatetime), AfterValidator(_ahead)] | None = Field(
        None, description="Silence this alert on this pack until then: Unix time, or ISO 8601 with a zone."
    )


class RuleBody(BaseModel):
    """One rule that selects the alerts an address gets."""

    severity: str = Field(description="The minimum severity.")
    tags: list[str] = Field(description="The pack must have one of these, if there are any.")


class AddressBody(BaseModel):
    """A notification address, and the state of sending to it."""

    label: str = Field(description="Its name in the settings, or else its service and its place there.")
    rules: list[RuleBody]
    waiting: int = Field(description="Raisings and clearings not yet sent to it.")
    sent_at: float | None = Field(description="When a message was last delivered.")
    failures: int = Field(description="Consecutive failed tries.")
    problem: str | None = Field(description="Why the last try failed.")
    retry_at: float | None = Field(description="The earliest next try, after a failure.")
