"""What packs' states have been."""

from sqlalchemy import BigInteger, Boolean, Column, Double, Index, String, Table

from cellgauge_store.tables.base import metadata

history = Table(
    "history",
    metadata,
    Column("pack_id", String(64), primary_key=True),
    Column("at", BigInteger, primary_key=True, autoincrement=False),
    Column("hourly", Boolean, nullable=False),  # the first of its hour, which outlasts the others
    *(Column(name, Double) for name in ("time_s", "soc", "soc_std", "soe", "current_a", "voltage_v", "temperature_c")),
    Column("capacity_revision", BigInteger),
    Column("true_soc", Double),  # a simulator's, for drawing
    Column("true_soh", Double),
    Index("history_by_age", "hourly", "at"),
)
