"""Archives. An event may now be deleted, once an archive is recorded as holding it."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

SEQUENCE = sa.BigInteger().with_variant(sa.Integer, "sqlite")
ARCHIVABLE = ("events", "plans")
APPEND_ONLY = ("archived_ranges", "archived_answers")
NOT_ARCHIVED = """OLD.sequence > coalesce(
    (SELECT last_sequence FROM archived_ranges WHERE first_sequence <= OLD.sequence
     ORDER BY first_sequence DESC LIMIT 1), 0)"""


def upgrade() -> None:
    op.create_table(
        "archives",
        sa.Column("number", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("path", sa.Text, nullable=False),
        sa.Column("sha256", sa.Text, nullable=False),
        sa.Column("size_bytes", sa.BigInteger, nullable=False),
        sa.Column("events", sa.BigInteger, nullable=False),
        sa.Column("flights", sa.BigInteger, nullable=False),
        sa.Column("rejections", sa.BigInteger, nullable=False),
        sa.Column("last_sequence", sa.BigInteger, nullable=False),
        sa.Column("until_s", sa.Double, nullable=False),
        sa.Column("finished", sa.Boolean, nullable=False),
    )
    op.create_table(
        "archived_ranges",
        sa.Column("first_sequence", SEQUENCE, primary_key=True, autoincrement=False),
        sa.Column("last_sequence", sa.BigInteger, nullable=False),
        sa.Column("archive", sa.Integer, nullable=False),
        sa.Column("previous_hash", sa.LargeBinary, nullable=False),
        sa.Column("hash", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "archived_answers",
        sa.Column("sequence", SEQUENCE, primary_key=True, autoincrement=False),
        sa.Column("archive", sa.Integer, nullable=False),
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("operator", sa.Text, nullable=False),
        sa.Column("flight_id", sa.Text, nullable=False),
        sa.Column("digest", sa.Text, nullable=False),
        sa.Column("attempt", sa.Text, nullable=False),
        sa.Column("body", sa.LargeBinary, nullable=False),
    )
    op.create_index("archived_answers_by_flight", "archived_answers", ["flight_id", "operator"])
    if op.get_bind().dialect.name == "sqlite":
        _guard_sqlite()
    else:
        _guard_postgres()


def _guard_sqlite() -> None:
    refuse = "BEGIN SELECT RAISE(ABORT, 'the audit history is append-only'); END"
    for table in ARCHIVABLE:
        op.execute(f"DROP TRIGGER IF EXISTS {table}_no_delete")
        op.execute(f"CREATE TRIGGER {table}_no_delete BEFORE DELETE ON {table} WHEN {NOT_ARCHIVED} {refuse}")
    for table in APPEND_ONLY:
        for action in ("UPDATE", "DELETE"):
            op.execute(f"CREATE TRIGGER {table}_no_{action.lower()} BEFORE {action} ON {table} {refuse}")


def _guard_postgres() -> None:
    op.execute(
        "CREATE FUNCTION refuse_unless_archived() RETURNS trigger LANGUAGE plpgsql AS "
        f"$$ BEGIN IF {NOT_ARCHIVED} THEN RAISE EXCEPTION 'the audit history is append-only'; END IF; "
        "RETURN OLD; END $$"
    )
    refuse = "FOR EACH STATEMENT EXECUTE FUNCTION refuse_edit()"
    for table in ARCHIVABLE:
        op.execute(f"DROP TRIGGER IF EXISTS {table}_no_edit ON {table}")
        op.execute(f"CREATE TRIGGER {table}_no_edit BEFORE UPDATE OR TRUNCATE ON {table} {refuse}")
        op.execute(
            f"CREATE TRIGGER {table}_no_delete BEFORE DELETE ON {table} "
            "FOR EACH ROW EXECUTE FUNCTION refuse_unless_archived()"
        )
    for table in APPEND_ONLY:
        op.execute(f"CREATE TRIGGER {table}_no_edit BEFORE UPDATE OR DELETE OR TRUNCATE ON {table} {refuse}")
