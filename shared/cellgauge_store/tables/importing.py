"""Imports of old logs."""

from sqlalchemy import JSON, Column, Double, ForeignKey, Index, String, Table

from cellgauge_store.tables.base import Serial, metadata

imports = Table(
    "imports",
    metadata,
    Column("id", Serial, primary_key=True),
    Column("pack_id", String(64), nullable=False),  # a new pack exists only once its import has succeeded
    Column("files", JSON, nullable=False),
    Column("state", String(16), nullable=False),
    Column("progress", Double, nullable=False),
    Column("spool", String(64), nullable=False),  # the folder of the process that reads it
    Column("began_at", Double, nullable=False),
    Column("changed_at", Double, nullable=False),  # while it is unfinished, that process's last sign of life
    Column("outcome", JSON(none_as_null=True)),
    Index("imports_of_pack", "pack_id", "id"),
    sqlite_autoincrement=True,  # so that a reader never takes a later import for its own
)

imported_cycles = Table(
    "imported_cycles",
    metadata,
    Column("pack_id", String(64), primary_key=True),
    Column("key", String(64), primary_key=True),
    Column("import_id", Serial, ForeignKey("imports.id"), nullable=False),
    Index("imported_cycles_of_import", "import_id"),
)
