"""Alerts, their silences, and what each address is yet to be told of them."""

from sqlalchemy import JSON, Boolean, Column, Double, ForeignKey, Index, Integer, String, Table, Text, UniqueConstraint

from cellgauge_store.tables.base import Serial, metadata

alerts = Table(
    "alerts",
    metadata,
    Column("id", Serial, primary_key=True),
    Column("pack_id", ForeignKey("packs.id"), nullable=False),
    Column("key", String(64), nullable=False),  # the message's id
    Column("name", String(64), nullable=False),
    Column("severity", String(16), nullable=False),
    Column("message", Text, nullable=False),
    Column("cells", JSON, nullable=False),
    Column("since_s", Double, nullable=False),
    Column("raised_at", Double, nullable=False),
    Column("cleared_at", Double),
    Column("acknowledged_at", Double),
    Column("news", String(8)),  # "raised" or "cleared", until that has been put into `notices`
    UniqueConstraint("pack_id", "key", name="alerts_once"),
    Index("alerts_of_pack", "pack_id", "id"),
    Index("alerts_active", "cleared_at", "pack_id"),
    Index("alerts_news", "news"),
)

silences = Table(
    "silences",
    metadata,
    Column("pack_id", ForeignKey("packs.id"), primary_key=True),
    Column("name", String(64), primary_key=True),
    Column("silenced_at", Double, nullable=False),
    Column("until_at", Double, nullable=False),
)

addresses = Table(
    "addresses",
    metadata,
    Column("id", String(32), primary_key=True),  # a digest: the URL is a secret, and stays in the settings
    Column("label", String(100), nullable=False),
    Column("rules", JSON, nullable=False),  # each a minimum severity and a list of tags
    Column("dropped_at", Double),  # when it was found to be gone from the settings
    Column("claimed_until_at", Double, nullable=False, server_default="0"),  # by the replica that is sending
    Column("retry_at", Double, nullable=False, server_default="0"),
    Column("failures", Integer, nullable=False, server_default="0"),  # consecutive failed tries
    Column("problem", String(200)),
    Column("sent_at", Double),
)

notices = Table(  # no foreign keys, so that a pack can be erased while it is being told of
    "notices",
    metadata,
    Column("address_id", String(32), primary_key=True),
    Column("pack_id", String(64), primary_key=True),
    Column("name", String(64), primary_key=True),
    Column("alert_id", Serial, nullable=False),  # the latest of this name
    Column("raisings", Integer, nullable=False),  # how many in a row came soon after a clearing
    Column("ends_at", Double),  # its clearing; or if it flaps, when it will have been quiet for long enough
    Column("told_active", Boolean, nullable=False),  # whether the address was last told that it is active
    Column("due_at", Double),  # since when there is something to tell
    Index("notices_due", "address_id", "due_at"),
)
