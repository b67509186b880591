"""Format version 1."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

SEQUENCE = sa.BigInteger().with_variant(sa.Integer, "sqlite")
APPEND_ONLY = ("events", "plans")


def upgrade() -> None:
    head = op.create_table(
        "head",
        sa.Column("id", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("map_fingerprint", sa.Text, nullable=False),
        sa.Column("revision", sa.BigInteger, nullable=False),
        sa.Column("sequence", sa.BigInteger, nullable=False),
        sa.Column("hash", sa.LargeBinary, nullable=False),
        sa.Column("time_s", sa.Double, nullable=False),
    )
    op.bulk_insert(
        head, [{"id": 1, "map_fingerprint": "", "revision": 0, "sequence": 0, "hash": bytes(32), "time_s": 0.0}]
    )
    _create_access()
    _create_history()
    _create_current_state()
    _forbid_edits()


def _create_access() -> None:
    op.create_table(
        "operators",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("role", sa.Text, nullable=False),
        sa.Column("max_priority", sa.Integer, nullable=False),
        sa.Column("rate_per_s", sa.Double),
        sa.Column("max_open_flights", sa.Integer),
        sa.Column("approved", sa.BigInteger, nullable=False),
        sa.Column("rejected", sa.BigInteger, nullable=False),
    )
    op.create_table(
        "tokens",
        sa.Column("hash", sa.LargeBinary, primary_key=True),
        sa.Column("operator", sa.Text, nullable=False),
        sa.Column("created_s", sa.Double, nullable=False),
        sa.Column("expires_s", sa.Double),
    )


def _create_history() -> None:
    op.create_table(
        "events",
        sa.Column("sequence", SEQUENCE, primary_key=True, autoincrement=False),
        sa.Column("time_s", sa.Double, nullable=False),
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("operator", sa.Text, nullable=False),
        sa.Column("flight_id", sa.Text, nullable=False),
        sa.Column("version", sa.Integer, nullable=False),
        sa.Column("digest", sa.Text, nullable=False),
        sa.Column("attempt", sa.Text, nullable=False),
        sa.Column("plan_sequence", sa.BigInteger, nullable=False),
        sa.Column("body", sa.LargeBinary, nullable=False),
        sa.Column("hash", sa.LargeBinary, nullable=False),
    )
    op.create_index("events_by_flight", "events", ["flight_id", "operator"])
    op.create_index("events_by_operator", "events", ["operator", "sequence"])
    op.create_table(
        "plans",
        sa.Column("sequence", SEQUENCE, primary_key=True, autoincrement=False),
        sa.Column("plan", sa.LargeBinary, nullable=False),
    )


def _create_current_state() -> None:
    op.create_table(
        "flights",
        sa.Column("first_sequence", SEQUENCE, primary_key=True, autoincrement=False),
        sa.Column("operator", sa.Text, nullable=False),
        sa.Column("id", sa.Text, nullable=False),
        sa.Column("state", sa.Text, nullable=False),
        sa.Column("sequence", sa.BigInteger, nullable=False),
    )
    op.create_index("flights_by_id", "flights", ["operator", "id"], unique=True)
    op.create_index("flights_by_operator", "flights", ["operator", "first_sequence"])
    op.create_index("flights_by_state", "flights", ["state", "first_sequence"])
    op.create_table(
        "zones", sa.Column("id", sa.Text, primary_key=True), sa.Column("sequence", sa.BigInteger, nullable=False)
    )
    op.create_table(
        "reports",
        sa.Column("operator", sa.Text, primary_key=True),
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("revision", sa.BigInteger, nullable=False),
        sa.Column("telemetry", sa.LargeBinary, nullable=False),
    )
    op.create_table("probes", sa.Column("filler", sa.LargeBinary, nullable=False))


def _forbid_edits() -> None:
    if op.get_bind().dialect.name == "sqlite":
        for table in APPEND_ONLY:
            for action in ("UPDATE", "DELETE"):
                op.execute(
                    f"CREATE TRIGGER {table}_no_{action.lower()} BEFORE {action} ON {table} "
                    "BEGIN SELECT RAISE(ABORT, 'the audit history is append-only'); END"
                )
        return
    op.execute(
        "CREATE FUNCTION refuse_edit() RETURNS trigger LANGUAGE plpgsql AS "
        "$$ BEGIN RAISE EXCEPTION 'the audit history is append-only'; END $$"
    )
    for table in APPEND_ONLY:
        op.execute(
            f"CREATE TRIGGER {table}_no_edit BEFORE UPDATE OR DELETE OR TRUNCATE ON {table} "
            "FOR EACH STATEMENT EXECUTE FUNCTION refuse_edit()"
        )
    # Plans are floating-point numbers: compressing them costs time and saves little.
    op.execute("ALTER TABLE plans ALTER COLUMN plan SET STORAGE EXTERNAL")
