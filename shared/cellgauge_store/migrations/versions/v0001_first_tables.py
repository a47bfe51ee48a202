"""The first tables. A released migration is never changed."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    serial = sa.BigInteger().with_variant(sa.Integer, "sqlite")
    op.create_table(
        "packs",
        sa.Column("id", sa.String(64), primary_key=True),
        sa.Column("first_seen_at", sa.Double, nullable=False),
        sa.Column("cell_type", sa.String(64)),
        sa.Column("rated_ah", sa.Double),
        sa.Column("cells", sa.Integer),
        sa.Column("tracker", sa.JSON),
        sa.Column("capacity", sa.JSON),
    )
    op.create_table(
        "cycles",
        sa.Column("id", serial, primary_key=True),
        sa.Column("pack_id", sa.String(64), sa.ForeignKey("packs.id"), nullable=False),
        sa.Column("key", sa.String(64), nullable=False),
        sa.Column("cell_type", sa.String(64), nullable=False),
        sa.Column("received_at", sa.Double, nullable=False),
        sa.Column("measured", sa.Boolean, nullable=False),
        sa.Column("processed", sa.Boolean, nullable=False),
        sa.Column("note", sa.Text),
        sa.Column("figures", sa.JSON, nullable=False),
        sa.Column("summary", sa.LargeBinary, nullable=False),
        sa.UniqueConstraint("pack_id", "key", name="cycles_once"),
    )
    op.create_index("cycles_of_pack", "cycles", ["pack_id", "id"])
    op.create_index("cycles_to_process", "cycles", ["processed", "id"])
    op.create_index("cycles_with_labels", "cycles", ["cell_type", "measured", "id"])
    op.create_table(
        "capacity_tests",
        sa.Column("id", serial, primary_key=True),
        sa.Column("pack_id", sa.String(64), sa.ForeignKey("packs.id"), nullable=False),
        sa.Column("cell_type", sa.String(64), nullable=False),
        sa.Column("received_at", sa.Double, nullable=False),
        sa.Column("after_cycle_id", sa.BigInteger, nullable=False),
        sa.Column("capacity_ah", sa.JSON, nullable=False),
        sa.Column("std_ah", sa.Double, nullable=False),
        sa.Column("processed", sa.Boolean, nullable=False),
    )
    op.create_index("capacity_tests_of_pack", "capacity_tests", ["pack_id", "id"])
    op.create_table(
        "health",
        sa.Column("pack_id", sa.String(64), sa.ForeignKey("packs.id"), primary_key=True),
        sa.Column("revision", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("issued_at", sa.Double, nullable=False),
        sa.Column("capacity", sa.JSON, nullable=False),
    )
    op.create_table(
        "models",
        sa.Column("version", sa.String(100), primary_key=True),
        sa.Column("cell_type", sa.String(64), nullable=False),
        sa.Column("registered_at", sa.Double, nullable=False),
        sa.Column("status", sa.String(16), nullable=False),
        sa.Column("reason", sa.Text, nullable=False),
        sa.Column("card", sa.JSON, nullable=False),
    )
    op.create_table(
        "model_files",
        sa.Column("version", sa.String(100), sa.ForeignKey("models.version"), primary_key=True),
        sa.Column("arch", sa.String(32), primary_key=True),
        sa.Column("content", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "trainings",
        sa.Column("cell_type", sa.String(64), primary_key=True),
        sa.Column("labels", sa.BigInteger, nullable=False),
    )
    op.create_table(
        "refusals",
        sa.Column("id", serial, primary_key=True),
        sa.Column("pack_id", sa.String(64), nullable=False),
        sa.Column("received_at", sa.Double, nullable=False),
        sa.Column("reason", sa.Text, nullable=False),
        sa.Column("payload", sa.LargeBinary, nullable=False),
    )
