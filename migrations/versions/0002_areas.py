"""Area bookings."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

SEQUENCE = sa.BigInteger().with_variant(sa.Integer, "sqlite")


def upgrade() -> None:
    op.create_table(
        "areas",
        sa.Column("first_sequence", SEQUENCE, primary_key=True, autoincrement=False),
        sa.Column("operator", sa.Text, nullable=False),
        sa.Column("id", sa.Text, nullable=False),
        sa.Column("state", sa.Text, nullable=False),
        sa.Column("sequence", sa.BigInteger, nullable=False),
    )
    op.create_index("areas_by_id", "areas", ["operator", "id"], unique=True)
    op.create_index("areas_by_state", "areas", ["state", "first_sequence"])
