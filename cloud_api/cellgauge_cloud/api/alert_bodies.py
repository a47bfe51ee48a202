"""The bodies of alerts."""

from pydantic import BaseModel, Field

from cellgauge_store.database import AnyRow


class AlertBody(BaseModel):
    id: int
    pack_id: str
    name: str
    severity: str
    active: bool
    message: str
    cells: list[int]
    since_s: float = Field(description="When it was raised, in the pack's clock; for `offline`, in the server's.")
    raised_at: float = Field(description="When the cloud learnt of it.")
    cleared_at: float | None


def alert_body(row: AnyRow) -> AlertBody:
    return AlertBody(**row._asdict(), active=row.cleared_at is None)
