"""What the views of the whole fleet read."""

from sqlalchemy import Column, Double, String, Table

from cellgauge_store.tables.base import metadata

sightings = Table(
    "sightings",
    metadata,
    Column("pack_id", String(64), primary_key=True),
    Column("heard_at", Double, nullable=False),  # of its last state, as far as that has been written down
)
