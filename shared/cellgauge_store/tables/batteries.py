"""Packs, their records, and the health that follows from those."""

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    String,
    Table,
    Text,
    UniqueConstraint,
    false,
)

from cellgauge_store.tables.base import Serial, metadata

packs = Table(
    "packs",
    metadata,
    Column("id", String(64), primary_key=True),
    Column("first_seen_at", Double, nullable=False),
    Column("spec", JSON(none_as_null=True)),  # null until a cycle has given it
    Column("cell_type", String(64)),  # these three are the spec's, or until then the first state's
    Column("rated_ah", Double),
    Column("cells", Integer),
    Column("rerated_s", Double),  # when a state corrected the rating, until a cycle agrees
    Column("model_type", String(64)),  # whose networks it shares; null for none
    Column("revision", BigInteger, nullable=False, server_default="0"),  # the newest in `health`
    Column("superseded_revision", BigInteger, nullable=False, server_default="0"),  # superseded up to this one
    Column("capacity", JSON(none_as_null=True)),  # the capacity message in force; null while SOH is not known
    Column("owed", Boolean, nullable=False, server_default=false()),  # a retained message has yet to be published
    Column("name", String(100)),
    Column("retired_at", Double),
    Column("amendments", JSON(none_as_null=True)),  # the message in force; null until there is something to amend
    Index("packs_owed", "owed"),
)

tags = Table(
    "tags",
    metadata,
    Column("pack_id", ForeignKey("packs.id"), primary_key=True),
    Column("tag", String(64), primary_key=True),
    Index("tags_by_name", "tag", "pack_id"),
)

events = Table(
    "events",
    metadata,
    Column("id", Serial, primary_key=True),
    Column("pack_id", String(64), nullable=False),  # that of an erasure outlasts its pack
    Column("at", Double, nullable=False),
    Column("kind", String(32), nullable=False),
    Column("detail", JSON, nullable=False),
    Index("events_of_pack", "pack_id", "id"),
)

# The battery that is in a pack. All of it can be computed again from the pack's cycles and interventions.
installations = Table(
    "installations",
    metadata,
    Column("pack_id", ForeignKey("packs.id"), primary_key=True),
    Column("version", BigInteger, nullable=False, server_default="0"),  # rises with each change
    Column("place", JSON(none_as_null=True)),  # in the record, of the last cycle or test that was weighed
    Column("tracker", JSON(none_as_null=True)),
    Column("learnt", LargeBinary),
    Column("cycles", Double, nullable=False, server_default="0"),  # equivalent full ones, as last shown
    Column("basis", JSON(none_as_null=True)),
    Column("make", String(129)),  # as `cell type/make`
    Column("make_curve", JSON(none_as_null=True)),
    Column("make_curve_std", Double),
    Column("recomputing_at", Double),  # since when it is being computed again
    Column("reissuing", Boolean, nullable=False, server_default=false()),  # and each revision is issued anew
    Column("earlier_tracker", JSON(none_as_null=True)),  # shown during a recomputation
    Column("capacity_so_far", JSON(none_as_null=True)),  # a recomputation's newest, put in force at its end
    Index("installations_of_make", "make", "make_curve_std"),
    Index("installations_recomputing", "recomputing_at"),
)

learnt_cells = Table(
    "learnt_cells",
    metadata,
    Column("pack_id", ForeignKey("packs.id"), primary_key=True),
    Column("revision", BigInteger, nullable=False),
    Column("message", JSON(none_as_null=True)),  # the newest cell message; null once withdrawn
    Column("owed", Boolean, nullable=False),
)

cycles = Table(
    "cycles",
    metadata,
    Column("id", Serial, primary_key=True),
    Column("pack_id", ForeignKey("packs.id"), nullable=False),
    Column("key", String(64), nullable=False),
    Column("cell_type", String(64), nullable=False),
    Column("received_at", Double, nullable=False),
    Column("era", Integer, nullable=False, server_default="0"),  # how often the pack's clock had been set back
    Column("end_s", Double, nullable=False, server_default="0"),
    Column("measured", Boolean, nullable=False),  # it holds a capacity between anchors on its own cell's curve
    Column("fitted_ah", JSON(none_as_null=True)),  # capacities and their stds, if its OCV fit counted nearly all
    Column("processed", Boolean, nullable=False),  # it has been weighed at least once
    Column("note", Text),
    Column("figures", JSON, nullable=False),
    Column("summary", LargeBinary, nullable=False),  # the message as it came, deflated
    UniqueConstraint("pack_id", "key", name="cycles_once"),
    Index("cycles_of_pack", "pack_id", "id"),
    Index("cycles_in_time", "pack_id", "era", "end_s", "id"),
    Index("cycles_to_process", "processed", "id"),
    Index("cycles_of_pack_to_process", "pack_id", "processed", "id"),
)
is_labelled = cycles.c.measured | cycles.c.fitted_ah.is_not(None)
Index("cycles_labelled", cycles.c.pack_id, postgresql_where=is_labelled, sqlite_where=is_labelled)

# What the owner has done to the battery: capacity tests, and replacements of it or of some of its cells.
interventions = Table(
    "interventions",
    metadata,
    Column("id", Serial, primary_key=True),
    Column("pack_id", ForeignKey("packs.id"), nullable=False),
    Column("kind", String(16), nullable=False, server_default="test"),  # test, battery or cells
    Column("status", String(16), nullable=False, server_default="applied"),  # or else queried or withdrawn
    Column("cell_type", String(64), nullable=False),
    Column("received_at", Double, nullable=False),
    Column("withdrawn_at", Double),
    Column("era", Integer, nullable=False, server_default="0"),  # these two are its place in the record
    Column("end_s", Double, nullable=False, server_default="0"),
    Column("capacity_ah", JSON(none_as_null=True)),  # these three are a test's
    Column("std_ah", Double),
    Column("doubt", Text),
    Column("cells", JSON(none_as_null=True)),  # from 1: those that were replaced, or tested one by one
    Column("processed", Boolean, nullable=False),
    Index("interventions_of_pack", "pack_id", "id"),
    Index("interventions_to_process", "processed", "id"),
)

# Erased packs whose retained messages the broker still has.
erasures = Table("erasures", metadata, Column("id", String(64), primary_key=True))

health = Table(
    "health",
    metadata,
    Column("pack_id", ForeignKey("packs.id"), primary_key=True),
    Column("revision", BigInteger, primary_key=True, autoincrement=False),
    Column("issued_at", Double, nullable=False),
    Column("capacity", JSON, nullable=False),
)

refusals = Table(
    "refusals",
    metadata,
    Column("id", Serial, primary_key=True),
    Column("pack_id", String(64), nullable=False),
    Column("received_at", Double, nullable=False),
    Column("reason", Text, nullable=False),
    Column("payload", LargeBinary, nullable=False),
)
