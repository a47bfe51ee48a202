"""Alerts."""

from sqlalchemy import JSON, Column, Double, ForeignKey, Index, String, Table, Text, UniqueConstraint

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
    UniqueConstraint("pack_id", "key", name="alerts_once"),
    Index("alerts_of_pack", "pack_id", "id"),
    Index("alerts_active", "cleared_at", "pack_id"),
)
