"""Cells' readings in the history, and the extremes of each hour that is thinned."""

import sqlalchemy as sa
from alembic import op

revision = "0010"
down_revision = "0009"


def upgrade() -> None:
    op.add_column("history", sa.Column("cells", sa.LargeBinary))
    for name in ("soc", "current_a", "voltage_v", "temperature_c"):
        for end in ("min", "max"):
            op.add_column("history", sa.Column(f"{end}_{name}", sa.Double))
