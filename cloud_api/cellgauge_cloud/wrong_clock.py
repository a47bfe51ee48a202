"""The alert `cycles-refused`: a pack's cycles do not count, because its clock shows days that are already covered."""

from sqlalchemy import Connection

from cellgauge.messages import Alert
from cellgauge_cloud import own_alerts
from cellgauge_store import alerts, cycles, placing
from cellgauge_store.alerts import CYCLES_REFUSED

MESSAGE = (
    "Its cycles are refused, and do not count for SOH: they are dated over a day ago, at times that already have"
    " cycles. If the pack is live, set its clock."
)


def on_refused(connection: Connection, pack_id: str, payload: bytes) -> Alert | None:
    """Raise the alert for a cycle whose time is covered, and return any change. Call it before the refusal is kept.

    An agent offers its refused cycles again at each start, and those say nothing of its clock now.
    """
    if cycles.was_refused(connection, pack_id, payload):
        return None
    return own_alerts.record(connection, CYCLES_REFUSED, {pack_id: MESSAGE}).get(pack_id)


def on_stored(connection: Connection, pack_id: str, key: str) -> Alert | None:
    """Clear the alert if the cycle that has just been added is the pack's newest, and return any change."""
    is_raised = alerts.raised_by_the_cloud(connection, CYCLES_REFUSED, [pack_id])
    if is_raised and (newest := placing.newest(connection, pack_id)) and newest.key == key:
        return own_alerts.record(connection, CYCLES_REFUSED, {pack_id: None}).get(pack_id)
    return None
