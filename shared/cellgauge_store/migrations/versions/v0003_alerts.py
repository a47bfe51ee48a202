"""Alerts, and what the dashboard draws beside a pack's history."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.add_column("history", sa.Column("capacity_revision", sa.BigInteger))
    op.add_column("history", sa.Column("true_soc", sa.Double))
    op.add_column("history", sa.Column("true_soh", sa.Double))
    op.create_table(
        "alerts",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
        sa.Column("pack_id", sa.String(64), sa.ForeignKey("packs.id"), nullable=False),
        sa.Column("key", sa.String(64), nullable=False),
        sa.Column("name", sa.String(64), nullable=False),
        sa.Column("severity", sa.String(16), nullable=False),
        sa.Column("message", sa.Text, nullable=False),
        sa.Column("cells", sa.JSON, nullable=False),
        sa.Column("since_s", sa.Double, nullable=False),
        sa.Column("raised_at", sa.Double, nullable=False),
        sa.Column("cleared_at", sa.Double),
        sa.UniqueConstraint("pack_id", "key", name="alerts_once"),
    )
    op.create_index("alerts_of_pack", "alerts", ["pack_id", "id"])
    op.create_index("alerts_active", "alerts", ["cleared_at", "pack_id"])
