"""What packs' states have been."""

from sqlalchemy import BigInteger, Boolean, Column, Double, Index, LargeBinary, String, Table

from cellgauge_store.tables.base import metadata

RANGED = ("soc", "current_a", "voltage_v", "temperature_c")
"""The figures whose lowest and highest value in an hour are kept when the hour is thinned to one point."""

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
    Column("cells", LargeBinary),  # packed by `cell_readings`; null unless the point came from a state
    *(Column(f"{end}_{name}", Double) for name in RANGED for end in ("min", "max")),  # null until it is thinned
    Index("history_by_age", "hourly", "at"),
)
