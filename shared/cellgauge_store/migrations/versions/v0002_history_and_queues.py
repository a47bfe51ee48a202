"""Packs' history, and what lets several workers share the queues."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.add_column("packs", sa.Column("owed", sa.Boolean, nullable=False, server_default=sa.false()))
    op.create_index("packs_owed", "packs", ["owed"])
    op.create_index("cycles_of_pack_to_process", "cycles", ["pack_id", "processed", "id"])
    op.create_index("capacity_tests_to_process", "capacity_tests", ["processed", "id"])
    figures = ("time_s", "soc", "soc_std", "soe", "current_a", "voltage_v", "temperature_c")
    op.create_table(
        "history",
        sa.Column("pack_id", sa.String(64), primary_key=True),
        sa.Column("at", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("hourly", sa.Boolean, nullable=False),
        *(sa.Column(name, sa.Double) for name in figures),
    )
    op.create_index("history_by_age", "history", ["hourly", "at"])
