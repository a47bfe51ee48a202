"""Acknowledging, silences and notifications. The alerts that exist have no `news`, so nobody is told of them."""

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"


def upgrade() -> None:
    serial = sa.BigInteger().with_variant(sa.Integer, "sqlite")
    op.add_column("alerts", sa.Column("acknowledged_at", sa.Double))
    op.add_column("alerts", sa.Column("news", sa.String(8)))
    op.create_index("alerts_news", "alerts", ["news"])
    op.create_table(
        "silences",
        sa.Column("pack_id", sa.String(64), sa.ForeignKey("packs.id"), primary_key=True),
        sa.Column("name", sa.String(64), primary_key=True),
        sa.Column("silenced_at", sa.Double, nullable=False),
        sa.Column("until_at", sa.Double, nullable=False),
    )
    op.create_table(
        "addresses",
        sa.Column("id", sa.String(32), primary_key=True),
        sa.Column("label", sa.String(100), nullable=False),
        sa.Column("rules", sa.JSON, nullable=False),
        sa.Column("dropped_at", sa.Double),
        sa.Column("claimed_until_at", sa.Double, nullable=False, server_default="0"),
        sa.Column("retry_at", sa.Double, nullable=False, server_default="0"),
        sa.Column("failures", sa.Integer, nullable=False, server_default="0"),
        sa.Column("problem", sa.String(200)),
        sa.Column("sent_at", sa.Double),
    )
    op.create_table(
        "notices",
        sa.Column("address_id", sa.String(32), primary_key=True),
        sa.Column("pack_id", sa.String(64), primary_key=True),
        sa.Column("name", sa.String(64), primary_key=True),
        sa.Column("alert_id", serial, nullable=False),
        sa.Column("raisings", sa.Integer, nullable=False),
        sa.Column("ends_at", sa.Double),
        sa.Column("told_active", sa.Boolean, nullable=False),
        sa.Column("due_at", sa.Double),
        sa.Index("notices_due", "address_id", "due_at"),
    )
