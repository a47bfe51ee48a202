"""Imports of old logs, and the cycles that each has added."""

import sqlalchemy as sa
from alembic import op

revision = "0009"
down_revision = "0008"


def upgrade() -> None:
    serial = sa.BigInteger().with_variant(sa.Integer, "sqlite")
    op.create_table(
        "imports",
        sa.Column("id", serial, primary_key=True),
        sa.Column("pack_id", sa.String(64), nullable=False),
        sa.Column("files", sa.JSON, nullable=False),
        sa.Column("state", sa.String(16), nullable=False),
        sa.Column("progress", sa.Double, nullable=False),
        sa.Column("spool", sa.String(64), nullable=False),
        sa.Column("began_at", sa.Double, nullable=False),
        sa.Column("changed_at", sa.Double, nullable=False),
        sa.Column("outcome", sa.JSON(none_as_null=True)),
        sa.Index("imports_of_pack", "pack_id", "id"),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "imported_cycles",
        sa.Column("pack_id", sa.String(64), primary_key=True),
        sa.Column("key", sa.String(64), primary_key=True),
        sa.Column("import_id", serial, sa.ForeignKey("imports.id"), nullable=False),
        sa.Index("imported_cycles_of_import", "import_id"),
    )
