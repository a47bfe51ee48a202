"""SOH models and their trainers."""

from sqlalchemy import JSON, BigInteger, Boolean, Column, Double, ForeignKey, LargeBinary, String, Table, Text

from cellgauge_store.tables.base import metadata

models = Table(
    "models",
    metadata,
    Column("version", String(100), primary_key=True),
    Column("cell_type", String(64), nullable=False),
    Column("registered_at", Double, nullable=False),
    Column("status", String(16), nullable=False),  # active, inactive or refused
    Column("reason", Text, nullable=False),
    Column("card", JSON, nullable=False),
)

model_files = Table(
    "model_files",
    metadata,
    Column("version", ForeignKey("models.version"), primary_key=True),
    Column("arch", String(32), primary_key=True),
    Column("content", LargeBinary, nullable=False),
)

model_types = Table(
    "model_types",
    metadata,
    Column("name", String(64), primary_key=True),
    *(Column(name, String(64), nullable=False) for name in ("cell_type", "make", "cell_digest")),  # empty if not given
)

trainings = Table(
    "trainings",
    metadata,
    Column("cell_type", String(64), primary_key=True),
    Column("labels", BigInteger, nullable=False),  # how many there were at the last training
    Column("ended_at", Double),  # these four are of the last attempt
    Column("outcome", String(16)),  # promoted, refused or failed
    Column("reason", Text),
    Column("version", String(100)),
)

trainers = Table(
    "trainers",
    metadata,
    Column("id", String(32), primary_key=True),  # new at each start
    Column("seen_at", Double, nullable=False),
    Column("stopped", Boolean, nullable=False),
    Column("min_labels", BigInteger, nullable=False),
    Column("model_type", String(64)),  # these three are of the training in hand
    Column("started_at", Double),
    Column("progress", Double),
)
