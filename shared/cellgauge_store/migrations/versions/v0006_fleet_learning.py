"""Labels from the OCV fit, which cell each model type stands for, and what the trainers are doing.

Cycles that were weighed before this have no fitted label until their pack's health is computed again.
"""

import sqlalchemy as sa
from alembic import op

revision = "0006"
down_revision = "0005"

FAMILIES = ("lfp", "nmc", "nca", "lco", "lmo", "auto")
GENERAL = ("general-lfp", "general-oxide")


def upgrade() -> None:
    op.add_column("cycles", sa.Column("fitted_ah", sa.JSON))
    op.drop_index("cycles_with_labels", "cycles")
    is_labelled = sa.or_(sa.column("measured", sa.Boolean), sa.column("fitted_ah").is_not(None))
    op.create_index("cycles_labelled", "cycles", ["pack_id"], postgresql_where=is_labelled, sqlite_where=is_labelled)
    op.add_column("trainings", sa.Column("ended_at", sa.Double))
    op.add_column("trainings", sa.Column("outcome", sa.String(16)))
    op.add_column("trainings", sa.Column("reason", sa.Text))
    op.add_column("trainings", sa.Column("version", sa.String(100)))
    op.create_table(
        "trainers",
        sa.Column("id", sa.String(32), primary_key=True),
        sa.Column("seen_at", sa.Double, nullable=False),
        sa.Column("stopped", sa.Boolean, nullable=False),
        sa.Column("min_labels", sa.BigInteger, nullable=False),
        sa.Column("model_type", sa.String(64)),
        sa.Column("started_at", sa.Double),
        sa.Column("progress", sa.Double),
    )
    model_types = op.create_table(
        "model_types",
        sa.Column("name", sa.String(64), primary_key=True),
        *(sa.Column(name, sa.String(64), nullable=False) for name in ("cell_type", "make", "cell_digest")),
    )
    _name_model_types(op.get_bind(), model_types)
    models = sa.table("models", sa.column("cell_type"), sa.column("status"), sa.column("reason"))
    refused = {"status": "refused", "reason": "its cell type has the name of a general model"}
    op.execute(models.update().where(models.c.cell_type.in_(GENERAL)).values(refused))


def _name_model_types(connection: sa.Connection, model_types: sa.Table) -> None:
    """A pack that may share its name with another make loses it, and gets its own with its next cycle."""
    packs = sa.table("packs", *map(sa.column, ("id", "first_seen_at", "cell_type", "model_type")))
    named = sa.select(packs, sa.column("spec", sa.JSON)).where(packs.c.model_type.is_not(None))
    owners: dict[str, dict[str, str]] = {}
    for pack in connection.execute(named.order_by(packs.c.first_seen_at)).all():
        make, digest = ((pack.spec or {}).get(field) or "" for field in ("make", "cell_digest"))
        cell = {"cell_type": pack.cell_type, "make": make, "cell_digest": "" if make else digest}
        keeps = pack.model_type not in GENERAL and (not make or pack.cell_type in FAMILIES)
        owner = owners.setdefault(pack.model_type, cell) if keeps else None
        if owner and (owner["cell_type"], owner["make"]) == (pack.cell_type, make):
            owner["cell_digest"] = owner["cell_digest"] or cell["cell_digest"]
        else:
            connection.execute(packs.update().where(packs.c.id == pack.id).values(model_type=None))
    op.bulk_insert(model_types, [{"name": name} | cell for name, cell in owners.items()])
