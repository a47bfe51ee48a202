"""A pack's life: its name and tags, its replacements, retirement and erasure, and what was done to it."""

import sqlalchemy as sa
from alembic import op

revision = "0007"
down_revision = "0006"


def upgrade() -> None:
    serial = sa.BigInteger().with_variant(sa.Integer, "sqlite")
    op.add_column("packs", sa.Column("name", sa.String(100)))
    op.add_column("packs", sa.Column("retired_at", sa.Double))
    op.add_column("packs", sa.Column("amendments", sa.JSON))
    op.add_column("installations", sa.Column("cycles", sa.Double, nullable=False, server_default="0"))
    installations = sa.table("installations", sa.column("cycles"), sa.column("tracker", sa.JSON))
    op.execute(installations.update().values(cycles=sa.func.coalesce(installations.c.tracker["cycles"].as_float(), 0)))
    _widen_tests_to_interventions()
    op.create_table("erasures", sa.Column("id", sa.String(64), primary_key=True))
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


def _widen_tests_to_interventions() -> None:
    op.drop_index("capacity_tests_of_pack", "capacity_tests")
    op.drop_index("capacity_tests_to_process", "capacity_tests")
    op.rename_table("capacity_tests", "interventions")
    with op.batch_alter_table("interventions") as table:
        table.add_column(sa.Column("kind", sa.String(16), nullable=False, server_default="test"))
        table.add_column(sa.Column("status", sa.String(16), nullable=False, server_default="applied"))
        table.add_column(sa.Column("withdrawn_at", sa.Double))
        table.add_column(sa.Column("doubt", sa.Text))
        table.add_column(sa.Column("cells", sa.JSON))
        table.alter_column("capacity_ah", nullable=True)
        table.alter_column("std_ah", nullable=True)
    op.create_index("interventions_of_pack", "interventions", ["pack_id", "id"])
    op.create_index("interventions_to_process", "interventions", ["processed", "id"])
