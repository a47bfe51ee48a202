"""When each pack was last heard. Until it is heard again, its newest point of history tells."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.create_table(
        "sightings",
        sa.Column("pack_id", sa.String(64), primary_key=True),
        sa.Column("heard_at", sa.Double, nullable=False),
    )
    op.execute("INSERT INTO sightings SELECT pack_id, max(at) FROM history GROUP BY pack_id")
