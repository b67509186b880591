"""The tables, as the newest migration leaves them."""

from sqlalchemy import BigInteger, Boolean, Column, Double, Index, Integer, LargeBinary, MetaData, Table, Text

REVISION = "0003"
"""The newest migration. A database that has it opens without importing Alembic."""

metadata = MetaData()
Sequence = BigInteger().with_variant(Integer, "sqlite")
"""SQLite keys a table by its row id only if the key's type is spelled INTEGER."""

head = Table(
    "head",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("map_fingerprint", Text, nullable=False),
    Column("revision", BigInteger, nullable=False),
    Column("sequence", BigInteger, nullable=False),
    Column("hash", LargeBinary, nullable=False),
    Column("time_s", Double, nullable=False),
)
"""One row: the end of the history. Every replica's commit raises `revision`."""

operators = Table(
    "operators",
    metadata,
    Column("name", Text, primary_key=True),
    Column("role", Text, nullable=False),
    Column("max_priority", Integer, nullable=False),
    Column("rate_per_s", Double),
    Column("max_open_flights", Integer),
    Column("approved", BigInteger, nullable=False),
    Column("rejected", BigInteger, nullable=False),
)

tokens = Table(
    "tokens",
    metadata,
    Column("hash", LargeBinary, primary_key=True),
    Column("operator", Text, nullable=False),
    Column("created_s", Double, nullable=False),
    Column("expires_s", Double),
)

events = Table(
    "events",
    metadata,
    Column("sequence", Sequence, primary_key=True, autoincrement=False),
    Column("time_s", Double, nullable=False),
    Column("kind", Text, nullable=False),
    Column("operator", Text, nullable=False),
    Column("flight_id", Text, nullable=False),
    Column("version", Integer, nullable=False),
    Column("digest", Text, nullable=False),
    Column("attempt", Text, nullable=False),
    Column("plan_sequence", BigInteger, nullable=False),
    Column("body", LargeBinary, nullable=False),
    Column("hash", LargeBinary, nullable=False),
    Index("events_by_flight", "flight_id", "operator"),
    Index("events_by_operator", "operator", "sequence"),
)
"""Append only, but for archiving. Every version of a flight is one row; see `history.EventRow`."""

plans = Table(
    "plans",
    metadata,
    Column("sequence", Sequence, primary_key=True, autoincrement=False),
    Column("plan", LargeBinary, nullable=False),
)
"""As `events`. An airlane.v1.Plan, under the event that brought it. Versions that keep a plan share its row."""

flights = Table(
    "flights",
    metadata,
    Column("first_sequence", Sequence, primary_key=True, autoincrement=False),
    Column("operator", Text, nullable=False),
    Column("id", Text, nullable=False),
    Column("state", Text, nullable=False),
    Column("sequence", BigInteger, nullable=False),
    Index("flights_by_id", "operator", "id", unique=True),
    Index("flights_by_operator", "operator", "first_sequence"),
    Index("flights_by_state", "state", "first_sequence"),
)
"""Points at each flight's first and latest event."""

areas = Table(
    "areas",
    metadata,
    Column("first_sequence", Sequence, primary_key=True, autoincrement=False),
    Column("operator", Text, nullable=False),
    Column("id", Text, nullable=False),
    Column("state", Text, nullable=False),
    Column("sequence", BigInteger, nullable=False),
    Index("areas_by_id", "operator", "id", unique=True),
    Index("areas_by_state", "state", "first_sequence"),
)
"""Points at each area booking's first and latest event. Those have the area's id as `flight_id`, and version 0."""

zones = Table(
    "zones",
    metadata,
    Column("id", Text, primary_key=True),
    Column("sequence", BigInteger, nullable=False),
)
"""Points at the event that added each current zone."""

reports = Table(
    "reports",
    metadata,
    Column("operator", Text, primary_key=True),
    Column("id", Text, primary_key=True),
    Column("revision", BigInteger, nullable=False),
    Column("telemetry", LargeBinary, nullable=False),
)
"""Each open flight's latest airlane.v1.Telemetry, which replicas share outside the history."""

archives = Table(
    "archives",
    metadata,
    Column("number", Integer, primary_key=True, autoincrement=False),
    Column("path", Text, nullable=False),
    Column("sha256", Text, nullable=False),
    Column("size_bytes", BigInteger, nullable=False),
    Column("events", BigInteger, nullable=False),
    Column("flights", BigInteger, nullable=False),
    Column("rejections", BigInteger, nullable=False),
    Column("last_sequence", BigInteger, nullable=False),
    Column("until_s", Double, nullable=False),
    Column("finished", Boolean, nullable=False),
)
"""One row for each archive file. `archive.records` describes this table's rows, and those of the next two."""

archived_ranges = Table(
    "archived_ranges",
    metadata,
    Column("first_sequence", Sequence, primary_key=True, autoincrement=False),
    Column("last_sequence", BigInteger, nullable=False),
    Column("archive", Integer, nullable=False),
    Column("previous_hash", LargeBinary, nullable=False),
    Column("hash", LargeBinary, nullable=False),
)
"""Append only. Events and plans can be deleted within these ranges alone."""

archived_answers = Table(
    "archived_answers",
    metadata,
    Column("sequence", Sequence, primary_key=True, autoincrement=False),
    Column("archive", Integer, nullable=False),
    Column("kind", Text, nullable=False),
    Column("operator", Text, nullable=False),
    Column("flight_id", Text, nullable=False),
    Column("digest", Text, nullable=False),
    Column("attempt", Text, nullable=False),
    Column("body", LargeBinary, nullable=False),
    Index("archived_answers_by_flight", "flight_id", "operator"),
)
"""Append only. It keeps an archived id from being booked again."""

probes = Table("probes", metadata, Column("filler", LargeBinary, nullable=False))
"""Written and emptied again to learn whether a database that failed has room for a batch."""
