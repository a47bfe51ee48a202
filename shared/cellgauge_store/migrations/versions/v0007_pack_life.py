"""A pack's life: its name, tags and retirement, and what was done to it."""

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"


def upgrade() -> None:
    serial = sa.BigInteger().with_variant(sa.Integer, "sqlite")
    op.add_column("packs", sa.Column("name", sa.String(100)))
    op.add_column("packs", sa.Column("retired_at", sa.Double))
    op.create_table(
        "tags",
        sa.Column("pack_id", sa.String(64), sa.ForeignKey("packs.id"), primary_key=True),
        sa.Column("tag", sa.String(64), primary_key=True),
        sa.Index("tags_by_name", "tag", "pack_id"),
    )
    op.create_table(
        "events",
        sa.Column("id", serial, primary_key=True),
        sa.Column("pack_id", sa.String(64), nullable=False),
        sa.Column("at", sa.Double, nullable=False),
        sa.Column("kind", sa.String(32), nullable=False),
        sa.Column("detail", sa.JSON, nullable=False),
        sa.Index("events_of_pack", "pack_id", "id"),
    )
